"""Centres with all that labelling by them needs, and the files that hold them.

clusters.json is a stored format. Keys may be added; any other change needs a new VERSION.
"""

from __future__ import annotations

import hashlib
import io
import json
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from zipfile import BadZipFile

import numpy as np

from lpclust_dask.arrays import Rows
from lpclust_dask.errors import InputError
from lpclust_dask.solve.centres import Centres
from lpclust_dask.sources.cleaning import MAX_VALUE
from lpclust_dask.store.access import Location, StorageOptions, one_line, read_bytes, shown
from lpclust_dask.store.publishing import INCOMPLETE, Publication
from lpclust_dask.store.results import CENTRES, RECORD, RECORD_FORMAT
from lpclust_dask.store.tree import tree_of
from lpclust_dask.store.urls import base_name, for_workers, join, parent
from lpclust_dask.summary.schema import Schema

VERSION = 1
_SCALINGS = "none", "normalize", "standardize"


@dataclass(frozen=True, eq=False)
class Model:
    centres: Rows  # in the data's own units
    p: float
    schema: Schema
    cost_per_row: float | None = None  # when the centres were fitted, if that is known

    def scaled(self, sparse_data: bool) -> Centres:
        """Return the centres in the units of the rows as they are read."""
        matrix, factors = self.centres, self.schema.factors
        if factors is not None:
            matrix = matrix * factors if isinstance(matrix, np.ndarray) else matrix.multiply(factors)
        return Centres.given(matrix, self.p, sparse_data)


def publish(folder: Publication, model: Model, result: dict[str, Any], parts: Sequence[str]) -> None:
    """Add the centres and clusters.json to a draft that has the label files, and put it all in place."""
    sink, dense = io.BytesIO(), isinstance(model.centres, np.ndarray)
    if dense:
        np.save(sink, model.centres)
    else:
        from scipy.sparse import save_npz

        save_npz(sink, model.centres)
    name, schema = CENTRES[not dense], model.schema
    record = {
        "format": RECORD_FORMAT,
        "version": VERSION,
        **{key: result[key] for key in ("k", "p", "n", "d", "cost", "cost_per_row", "fitted_cost_per_row")},
        **{key: getattr(schema, key) for key in ("columns", "vector", "weights", "scaling")},
        "factors": None if schema.factors is None else schema.factors.tolist(),
        "clusters": result["clusters"],
        "centres_sha256": hashlib.sha256(sink.getvalue()).hexdigest(),
        "files": [name, *parts],
    }
    folder.add(RECORD, json.dumps(record, indent=1, allow_nan=False).encode() + b"\n")
    folder.add(name, sink.getvalue())
    folder.publish([*parts, RECORD, name], seals=CENTRES)


def is_array_file(url: Location) -> bool:
    return base_name(url).lower().endswith((".npy", ".npz"))


def locate(url: str, storage_options: StorageOptions) -> tuple[str, str | None]:
    """Return the URLs of the centres and of their record, given a result's folder or one of its files."""
    folder, name = parent(for_workers(url)), base_name(url)
    if name not in (*CENTRES, RECORD):
        if is_array_file(url):
            return url, None
        folder, name = for_workers(url), RECORD
    tree = tree_of(folder, storage_options)
    present = {entry.name for entry in tree.children(tree.path)}
    if INCOMPLETE in present:
        raise InputError(
            f"{shown(folder)} is incomplete; its file {INCOMPLETE} says where the whole result is"
        )
    for found in present.intersection(CENTRES if name == RECORD else [name]):
        return join(folder, found), join(folder, RECORD) if RECORD in present else None
    raise InputError(f"{shown(folder)} has no centres; give the output folder of an earlier `lpclust assign`")


def load(centres_url: str, record_url: str | None, storage_options: StorageOptions) -> Model | Rows:
    """Return the model, or the bare centres if they have no record."""
    content = read_bytes(centres_url, storage_options)
    try:
        matrix = _array(content)
    except (ValueError, OSError, EOFError, KeyError, NotImplementedError, BadZipFile, zlib.error) as error:
        raise InputError(
            f"{shown(centres_url)} is not a saved array of numbers ({one_line(error)})"
        ) from None
    matrix = checked_centres(matrix, shown(centres_url))
    if record_url is None:
        return matrix
    text = read_bytes(record_url, storage_options)
    try:
        record = json.loads(text)
        _require(record["format"] == RECORD_FORMAT)
        if record["version"] > VERSION:
            raise InputError(
                f"{shown(record_url)} has format version {record['version']}, and this release reads "
                f"{VERSION}; upgrade lpclust-dask"
            )
        if record["centres_sha256"] != hashlib.sha256(content).hexdigest():
            raise InputError(
                f"{shown(centres_url)} is not the file that its {RECORD} describes; to use centres of your "
                "own, save them under another name and give that file and the settings"
            )
        return _model(record, matrix)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{shown(record_url)} is damaged, or was not written by `lpclust assign`") from None


def checked_centres(centres: Any, name: str) -> Rows:
    """Return a copy in float64, dense or CSR."""
    try:
        if hasattr(centres, "nnz"):
            from scipy.sparse import csr_array

            if hasattr(centres, "check_format"):
                centres.check_format(full_check=True)
            matrix = csr_array(centres).astype(np.float64, casting="same_kind")
            matrix.sum_duplicates()
            values = matrix.data
        else:
            values = np.asarray(centres)
            matrix = values = values.astype(
                np.float64, casting="unsafe" if values.dtype == object else "same_kind"
            )
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a table of numbers: {one_line(error)}") from None
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise InputError(f"{name} must have a row for each centre; got the shape {matrix.shape}")
    if not (np.abs(values) <= MAX_VALUE).all():
        raise InputError(f"{name} must hold finite numbers, below {MAX_VALUE:g}")
    return matrix


def _array(content: bytes) -> Any:
    if content.startswith(b"PK"):
        from scipy.sparse import load_npz

        return load_npz(io.BytesIO(content))
    return np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)


def _model(record: dict[str, Any], matrix: Rows) -> Model:
    d, p, scaling, fitted = matrix.shape[1], record["p"], record["scaling"], record["fitted_cost_per_row"]
    columns = None if record["columns"] is None else tuple(record["columns"])
    factors = None if record["factors"] is None else np.array(record["factors"], np.float64)
    _require(1 <= p <= 2 and scaling in _SCALINGS and (factors is not None) == (scaling == "standardize"))
    _require(factors is None or (factors.shape == (d,) and np.isfinite(factors).all() and factors.all()))
    _require((columns is None or len(columns) == d) and (fitted is None or 0 <= fitted < np.inf))
    _require(all(isinstance(x, str | None) for x in (*(columns or ()), record["vector"], record["weights"])))
    return Model(
        matrix, float(p), Schema(d, columns, record["vector"], record["weights"], scaling, factors), fitted
    )


def _require(holds: Any) -> None:
    if not holds:
        raise ValueError
