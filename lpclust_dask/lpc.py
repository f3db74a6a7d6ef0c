"""The .lpc format: a summary as bytes. docs/summaries.md describes it.

Nothing in a file is executed, and no array is allocated before its size has been checked.
"""

import hashlib
import json
import math
import struct
from dataclasses import asdict
from typing import Any

import numpy as np

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.errors import InputError
from lpclust_dask.sketch import linear_scheme, row_sketch
from lpclust_dask.sketch.row_fold import MAX_LEVELS, FoldedRows
from lpclust_dask.spec import Spec, whole
from lpclust_dask.summary.builder import check_sizes
from lpclust_dask.summary.coreset import Coreset
from lpclust_dask.summary.manifest import Manifest
from lpclust_dask.summary.schema import Schema
from lpclust_dask.summary.state import SummaryState

VERSION = 2
_MAGIC = b"\x89LPC\r\n\x1a\n"  # as in PNG, a transfer in text mode spoils it
_PREFIX = struct.Struct("<8sII")  # magic, version, bytes of header
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_COUNTS = "rows", "dropped", "bytes_read", "by_id"
_TYPES = {  # in the order of the file
    "slots": ("<f4", "<f8"),
    "weights": ("<f8",),
    "variances": ("<f8",),
    "ids": ("<u8",),
    "table": ("<f8",),
    "totals": ("<f8",),
    "mixed": ("<f8",),
    "origins": ("<u8",),
    "factors": ("<f8",),
    "checksums": ("<f8",),
    "turns": ("<i8",),
    "entry_columns": ("<i4",),
    "row_starts": ("<i8",),
}
_ARRAYS_IN = {1: 9, 2: 13}  # each version has this many of them


def dumps(summary: SummaryState) -> bytes:
    schema = vars(summary.schema).copy()
    factors = schema.pop("factors")
    found = vars(summary) | vars(summary.coreset) | vars(summary.folded) | summary.manifest._asdict()
    found["slots"] = summary.coreset.points
    found["origins"] = summary.manifest.source_ids
    rows, columns, starts = summary.coreset.points, np.empty(0), np.empty(0)
    if summary.coreset.is_sparse:
        found["slots"], columns, starts = rows.data, rows.indices, rows.indptr
    found["entry_columns"], found["row_starts"] = columns.astype(np.int32), starts.astype(np.int64)
    found["factors"] = np.empty(0) if factors is None else factors
    arrays = {name: np.ascontiguousarray(found[name], found[name].dtype.newbyteorder("<")) for name in _TYPES}
    counts = {name: int(found[name]) for name in _COUNTS}
    if summary.zeros:
        counts["zeros"] = summary.zeros
    header = {
        "spec": asdict(summary.spec),
        "schema": schema,
        "counts": counts,
        "arrays": {name: {"dtype": array.dtype.str, "shape": array.shape} for name, array in arrays.items()},
    }
    text = json.dumps(header).encode()
    body = b"".join([_PREFIX.pack(_MAGIC, VERSION, len(text)), text, *(a.tobytes() for a in arrays.values())])
    return body + hashlib.sha256(body).digest()


def loads(content: bytes, name: str) -> SummaryState:
    """Return the summary in a file's bytes. `name` is for messages."""
    if not content or not _MAGIC.startswith(content[: len(_MAGIC)]):
        raise InputError(f"{name} is not a saved summary; `lpclust sketch` makes one")
    if len(content) < _PREFIX.size + _CHECKSUM_BYTES:
        raise InputError(f"{name} is truncated; copy it again, or sketch its data again")
    _, version, header_bytes = _PREFIX.unpack_from(content)
    if version > VERSION:
        raise InputError(
            f"{name} has format version {version}, which is newer than this lpclust-dask reads "
            f"({VERSION}); upgrade it"
        )
    body = memoryview(content)[:-_CHECKSUM_BYTES]
    if hashlib.sha256(body).digest() != content[-_CHECKSUM_BYTES:]:
        raise InputError(
            f"{name} is damaged or truncated (its checksum is wrong); copy it again, or sketch its data again"
        )
    try:
        _require(version in _ARRAYS_IN, "its version is unknown")
        header = json.loads(bytes(body[_PREFIX.size : _PREFIX.size + header_bytes]))
        arrays = _arrays(header["arrays"], body[_PREFIX.size + header_bytes :], version)
        return _summary(header, _from_version_1(arrays) if version == 1 else arrays)
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError) as error:
        reason = error if isinstance(error, InputError) else "its header is malformed"
        raise InputError(f"{name} is not a valid summary: {reason}; sketch its data again") from None


def _arrays(entries: dict[str, Any], data: memoryview, version: int) -> dict[str, Array]:
    arrays, start = {}, 0
    for name, allowed in list(_TYPES.items())[: _ARRAYS_IN[version]]:
        _require(entries[name]["dtype"] in allowed, f"{name} has the wrong type")
        dtype = np.dtype(entries[name]["dtype"])
        shape = [whole(f"the size of {name}", n, 0, 2**40) for n in entries[name]["shape"]]
        stop = start + math.prod(shape) * dtype.itemsize
        _require(stop <= len(data), f"its header claims more {name} than the file holds")
        arrays[name] = np.frombuffer(data[start:stop], dtype).reshape(shape).astype(dtype.newbyteorder("="))
        _require(np.isfinite(arrays[name]).all(), f"{name} holds values that are not finite")
        start = stop
    _require(start == len(data), "it holds more bytes than its header describes")
    return arrays


def _from_version_1(arrays: dict[str, Array]) -> dict[str, Array]:
    """Its rows are all sketched, and its source ids have no checksums."""
    count = arrays["origins"].size
    added = {"checksums": np.full((count, 2), -1.0), "turns": np.zeros(count, np.int64)}
    return arrays | added | dict.fromkeys(["entry_columns", "row_starts"], np.empty(0))


def _summary(header: dict[str, Any], arrays: dict[str, Array]) -> SummaryState:
    """Check everything that the compiled kernels take on trust."""
    spec, schema = Spec(**header["spec"]), _schema(header["schema"], arrays["factors"])
    check_sizes(spec, schema.d)
    rows, dropped, bytes_read, by_id = (whole(name, header["counts"][name], 0, 2**63) for name in _COUNTS)
    zeros = whole("zeros", header["counts"].get("zeros", 0), 0, 2**63)
    scheme, kept = linear_scheme(spec, schema.d), len(arrays["ids"])
    levels = whole("the number of levels", len(arrays["table"]), 1, MAX_LEVELS)
    sparse, entries, source_ids = arrays["row_starts"].size > 0, arrays["slots"].size, arrays["origins"]
    shapes = dict.fromkeys(["weights", "variances", "ids"], (kept,)) | {
        "slots": (entries,) if sparse else (kept, row_sketch(spec, schema.d).width),
        "entry_columns": (entries if sparse else 0,),
        "row_starts": (kept + 1 if sparse else 0,),
        "checksums": (source_ids.size, 2),
        "turns": (source_ids.size,),
        "table": (levels, spec.linear_trees, scheme.columns.width + 1),
        "totals": (scheme.columns.width + 1,),
        "mixed": scheme.mixed_shape,
        "origins": (source_ids.size,),
        "factors": (schema.d if schema.scaling == "standardize" else 0,),
    }
    for name, shape in shapes.items():
        _require(arrays[name].shape == shape, f"the shape of {name} does not fit its settings")
    _require(not sparse or (spec.sketch == "fold" and schema.d > spec.width), "its rows cannot be sparse")
    _require((source_ids[1:] >= source_ids[:-1]).all(), "its source ids are out of order")
    slots = _sparse_rows(arrays, schema.d) if sparse else arrays["slots"]
    coreset = Coreset(slots, arrays["weights"], arrays["variances"], arrays["ids"])
    _require(kept <= rows and (kept > 0) == (rows > 0 and spec.coreset_size > 0), "its row counts disagree")
    in_range = (coreset.weights > 0) & (coreset.variances >= 0) & (coreset.variances <= 1)
    _require(in_range.all() and (arrays["factors"] > 0).all(), "its weights are out of range")
    folded = FoldedRows(arrays["table"], arrays["totals"], rows)
    manifest = Manifest(source_ids, arrays["checksums"], arrays["turns"] % spec.linear_trees)
    return SummaryState(
        spec, schema, coreset, folded, arrays["mixed"], manifest, dropped, bytes_read, by_id, zeros
    )


def _sparse_rows(arrays: dict[str, Array], d: int) -> Rows:
    from scipy.sparse import csr_array

    columns, starts = arrays["entry_columns"], arrays["row_starts"]
    in_order = starts[0] == 0 and starts[-1] == len(columns) and (starts[1:] >= starts[:-1]).all()
    _require(in_order and ((columns >= 0) & (columns < d)).all(), "its sparse rows are out of range")
    rows = csr_array((arrays["slots"], columns, starts.astype(np.int32)), (len(starts) - 1, d))
    _require(rows.has_canonical_format, "its sparse rows are out of order")
    return rows


def _schema(entry: dict[str, Any], factors: Array) -> Schema:
    d, columns, scaling = whole("d", entry["d"], 1, 2**30), entry["columns"], entry["scaling"]
    names = [name for name in (entry["vector"], entry["weights"]) if name is not None] + (columns or [])
    _require(all(isinstance(name, str) for name in names), "a column's name is not text")
    _require(columns is None or len(columns) == d, "its column names do not match d")
    _require(scaling in ("none", "normalize", "standardize"), "its scaling is unknown")
    piece_bytes = (
        None if entry["piece_bytes"] is None else whole("piece_bytes", entry["piece_bytes"], 1, 2**63)
    )
    scaled_by = factors if scaling == "standardize" else None
    return Schema(
        d, columns and tuple(columns), entry["vector"], entry["weights"], scaling, scaled_by, piece_bytes
    )


def _require(holds: object, otherwise: str) -> None:
    if not holds:
        raise InputError(otherwise)
