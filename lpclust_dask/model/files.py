"""A model's files in a result folder: centres.npy or .npz, and clusters.json.

clusters.json is a stored format. Keys may be added; any other change needs a new VERSION.
"""

from __future__ import annotations

import hashlib
import io
import json
import zlib
from collections.abc import Sequence
from operator import methodcaller
from zipfile import BadZipFile, ZipFile

import numpy as np

from lpclust_dask.arrays import Rows
from lpclust_dask.errors import InputError
from lpclust_dask.model.centres import checked_centres
from lpclust_dask.model.model import Model
from lpclust_dask.records import Record
from lpclust_dask.sources.formats.npy import read_header
from lpclust_dask.store.access import Location, StorageOptions, one_line, read_bytes, shown
from lpclust_dask.store.publishing import Publication
from lpclust_dask.store.results import CENTRES, RECORD, RECORD_FORMAT, refuse_incomplete
from lpclust_dask.store.tree import tree_of
from lpclust_dask.store.urls import base_name, for_workers, join, parent

VERSION = 5
_MAX_UNPACKED_BYTES = 8 << 30
_FIGURES = "k", "n", "dropped", "cost", "cost_per_row", "shift"


def publish(
    folder: Publication, model: Model, result: Record, made_by: Record, label_files: Sequence[str]
) -> None:
    """Add the centres and clusters.json to a draft that has the label files, and put it all in place."""
    name, content = _centres_file(model.centres)
    record = {
        "format": RECORD_FORMAT,
        "version": VERSION,
        "made_by": made_by,
        **{key: result[key] for key in _FIGURES},
        **model.to_record(),
        "warnings": result["warnings"],
        "clusters": result["clusters"],
        "centres_sha256": hashlib.sha256(content).hexdigest(),
        "files": [name, *label_files],
    }
    text = json.dumps(record, indent=1, allow_nan=False, default=methodcaller("tolist"))  # of NumPy's values
    folder.add(RECORD, text.encode() + b"\n")
    folder.add(name, content)
    folder.publish([*label_files, RECORD, name], seals=CENTRES)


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
    refuse_incomplete(folder, present)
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
        is_ours = record["format"] == RECORD_FORMAT
        is_newer = record["version"] > VERSION
        if is_ours and not is_newer and record["centres_sha256"] == hashlib.sha256(content).hexdigest():
            return Model.from_record(matrix, _with_shares(record))
    except (ValueError, KeyError, TypeError, RecursionError):
        is_ours = False
    if not is_ours:
        raise InputError(f"{shown(record_url)} is damaged, or was not written by `lp.assign`")
    if is_newer:
        raise InputError(
            f"{shown(record_url)} has format version {record['version']}, and this release reads "
            f"{VERSION}; upgrade lpclust-dask"
        )
    raise InputError(
        f"{shown(centres_url)} is not the file that its {RECORD} describes; to use centres of your "
        "own, save them under another name and give that file and the settings"
    )


def _with_shares(record: Record) -> Record:
    """Before version 5, the sizes of a fit stood for its shares. Those of new data did not."""
    if "fitted_shares" in record or record.get("cost_per_row") != record["fitted_cost_per_row"]:
        return record
    sizes = np.array([cluster["size"] for cluster in record.get("clusters", ())], np.float64)
    return record | {"fitted_shares": sizes / sizes.sum() if sizes.any() else None}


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
