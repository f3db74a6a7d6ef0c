"""A model's files in a result folder: centres.npy or .npz, and clusters.json.

clusters.json is a stored format. Keys may be added; any other change needs a new VERSION.
"""

from __future__ import annotations

import hashlib
import io
import json
import zlib
from collections.abc import Sequence
from dataclasses import replace
from zipfile import BadZipFile, ZipFile

import numpy as np

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.errors import InputError
from lpclust_dask.geometry.objective import Objective
from lpclust_dask.model.centres import checked_centres
from lpclust_dask.model.model import Model
from lpclust_dask.records import Record
from lpclust_dask.sources.formats.npy import read_header
from lpclust_dask.spec import COSINE, LP
from lpclust_dask.store.access import Location, StorageOptions, one_line, read_bytes, shown
from lpclust_dask.store.publishing import INCOMPLETE, Publication
from lpclust_dask.store.results import CENTRES, RECORD, RECORD_FORMAT
from lpclust_dask.store.tree import tree_of
from lpclust_dask.store.urls import base_name, for_workers, join, parent
from lpclust_dask.summary.schema import (
    Schema,
    checked_categories,
    stored_categories,
    stored_readings,
    with_readings,
)

VERSION = 4
_MAX_UNPACKED_BYTES = 8 << 30
_SCALINGS = "none", "normalize", "standardize"
_FIGURES = "k", "p", "metric", "n", "d", "cost", "cost_per_row", "fitted_cost_per_row"


def publish(
    folder: Publication, model: Model, result: Record, made_by: Record, label_files: Sequence[str]
) -> None:
    """Add the centres and clusters.json to a draft that has the label files, and put it all in place."""
    name, content = _centres_file(model._centres)
    schema = model._schema
    record = {
        "format": RECORD_FORMAT,
        "version": VERSION,
        "made_by": made_by,
        **{key: result[key] for key in _FIGURES},
        "columns": schema.columns,
        "vector": schema.vector,
        "weights": schema.weights,
        "scaling": schema.scaling,
        "factors": _as_list(schema.factors),
        "categories": stored_categories(schema.categories),
        "fills": _as_list(schema.fills),
        "ranges": _as_list(schema.ranges),
        **stored_readings(schema),
        "warnings": result["warnings"],
        "clusters": result["clusters"],
        "centres_sha256": hashlib.sha256(content).hexdigest(),
        "files": [name, *label_files],
    }
    text = json.dumps(record, indent=1, allow_nan=False, default=np.generic.item)  # settings may be NumPy's
    folder.add(RECORD, text.encode() + b"\n")
    folder.add(name, content)
    folder.publish([*label_files, RECORD, name], seals=CENTRES)


def _as_list(values: Array | None) -> object:
    return None if values is None else values.tolist()


def _centres_file(centres: Rows) -> tuple[str, bytes]:
    dense_name, sparse_name = CENTRES
    file = io.BytesIO()
    if isinstance(centres, np.ndarray):
        np.save(file, centres)
        return dense_name, file.getvalue()
    from scipy.sparse import save_npz  # slow to import, here and below, and dense data does without

    save_npz(file, centres)
    return sparse_name, file.getvalue()


def is_result(url: Location, storage_options: StorageOptions) -> bool:
    """Whether this is a folder, or one of the files that `publish` writes."""
    if base_name(url) in (*CENTRES, RECORD):
        return True
    entry = tree_of(for_workers(url), storage_options).named()
    return entry is not None and entry.is_folder


def is_array_file(url: Location) -> bool:
    return base_name(url).lower().endswith((".npy", ".npz"))


def locate(url: str, storage_options: StorageOptions) -> tuple[str, str | None]:
    """Return the URLs of the centres and of their record, given a result's folder or one of its files."""
    folder = parent(for_workers(url))
    name = base_name(url)
    if name not in (*CENTRES, RECORD):
        if is_array_file(url):
            return url, None
        folder = for_workers(url)
        name = RECORD
    tree = tree_of(folder, storage_options)
    present = {entry.name for entry in tree.children(tree.path)}
    if INCOMPLETE in present:
        raise InputError(
            f"{shown(folder)} is incomplete; its file {INCOMPLETE} says where the whole result is"
        )
    found = present.intersection(CENTRES if name == RECORD else [name])
    if not found:
        raise InputError(f"{shown(folder)} has no centres; give the output folder of an earlier `lp.assign`")
    record = join(folder, RECORD) if RECORD in present else None
    return join(folder, min(found)), record


def load(centres_url: str, record_url: str | None, storage_options: StorageOptions) -> Model | Rows:
    """Return the model, or the bare centres if they have no record."""
    content = read_bytes(centres_url, storage_options)
    try:
        matrix = _array(content, shown(centres_url))
    except InputError:
        raise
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
        raise InputError(f"{shown(record_url)} is damaged, or was not written by `lp.assign`") from None


def _array(content: bytes, name: str) -> Rows:
    """Each header is checked against the size first, since NumPy allocates whatever a header claims."""
    if not content.startswith(b"PK"):
        read_header(io.BytesIO(content), len(content), name)
        return np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
    from scipy.sparse import load_npz

    with ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED_BYTES:
            raise InputError(f"{name} unpacks to over {_MAX_UNPACKED_BYTES >> 30} GiB, too much for centres")
        for member in archive.infolist():
            with archive.open(member) as stream:
                read_header(stream, member.file_size, name)
    return load_npz(io.BytesIO(content))


def _model(record: Record, matrix: Rows) -> Model:
    d = matrix.shape[1]
    scaling = record["scaling"]
    cost_per_row = record["fitted_cost_per_row"]
    columns = None if record["columns"] is None else tuple(record["columns"])
    factors = _numbers(record["factors"], (d,))
    categories = checked_categories(record.get("categories", []), columns)
    _require(1 <= record["p"] <= 2)
    _require(scaling in _SCALINGS)
    _require((factors is not None) == (scaling == "standardize" or bool(categories)))
    _require(factors is None or factors.all())
    _require(columns is None or len(columns) == d)
    _require(cost_per_row is None or 0 <= cost_per_row < np.inf)
    _require(all(isinstance(x, str | None) for x in (*(columns or ()), record["vector"], record["weights"])))
    metric = record.get("metric", LP)
    _require(metric == LP or (metric, record["p"], scaling) == (COSINE, 2, "normalize"))
    schema = Schema(d, columns, record["vector"], record["weights"], scaling, factors, categories=categories)
    fills = _numbers(record.get("fills"), (d,))
    schema = replace(schema, fills=fills, ranges=_numbers(record.get("ranges"), (2, schema.numeric)))
    return Model._of(
        matrix, Objective(float(record["p"]), metric), with_readings(schema, record), cost_per_row
    )


def _numbers(stored: object, shape: tuple[int, ...]) -> Array | None:
    if stored is None:
        return None
    values = np.array(stored, np.float64)
    _require(values.shape == shape and np.isfinite(values).all())
    return values


def _require(holds: object) -> None:
    if not holds:
        raise ValueError
