"""The .lpc format: a summary as bytes. docs/saved-files.md describes it.

Nothing in a file is executed, and no array is allocated before its size has been checked.
"""

import hashlib
import json
import math
import struct
from typing import Any, TypeAlias

import numpy as np
import scipy  # which loads scipy.sparse only on first use

from lpclust_dask.arrays import Array, SparseRows
from lpclust_dask.errors import InputError
from lpclust_dask.schema.schema import Schema
from lpclust_dask.schema.stored import as_record, from_record
from lpclust_dask.sketch import linear_scheme, row_sketch
from lpclust_dask.sketch.row_fold import MAX_LEVELS, FoldedRows
from lpclust_dask.spec import Spec
from lpclust_dask.summary.builder import check_sizes
from lpclust_dask.summary.coreset import Coreset
from lpclust_dask.summary.manifest import Manifest
from lpclust_dask.summary.state import SummaryState

_Json: TypeAlias = dict[str, Any]  # a part of the header, as parsed and not yet checked

VERSION = 4
MAGIC = b"\x89LPC\r\n\x1a\n"  # as in PNG, a transfer in text mode spoils it
_PREFIX = struct.Struct("<8sII")  # magic, version, bytes of header
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_MAX_AXIS = 2**40
_MAX_COUNT = 2**63
_TYPES = {  # in the order of the file
    "slots": ("<f4", "<f8"),  # the coreset's sketch coordinates, or the values of its sparse rows
    "weights": ("<f8",),
    "variances": ("<f8",),
    "ids": ("<u8",),
    "table": ("<f8",),
    "totals": ("<f8",),
    "mixed": ("<f8",),
    "origins": ("<u8",),  # the source ids
    "factors": ("<f8",),
    "checksums": ("<f8",),
    "turns": ("<i8",),
    "entry_columns": ("<i4",),
    "row_starts": ("<i8",),
    "fills": ("<f8",),
}
_OF_SCHEMA = "factors", "fills"  # arrays that are empty where the schema has none
_ARRAYS_IN = {1: 9, 2: 13, 3: 14, 4: 14}  # each version has this many of them


def dumps(summary: SummaryState) -> bytes:
    schema = {
        key: value for key, value in as_record(summary.schema).items() if key not in (*_OF_SCHEMA, "ranges")
    }
    stored = _stored_arrays(summary)
    arrays = {name: _little_endian(stored[name]) for name in _TYPES}
    header = {
        "spec": _stored_spec(summary.spec),
        "schema": schema,
        "counts": _stored_counts(summary),
        "arrays": {name: {"dtype": array.dtype.str, "shape": array.shape} for name, array in arrays.items()},
    }
    text = json.dumps(header).encode()
    prefix = _PREFIX.pack(MAGIC, VERSION, len(text))
    body = b"".join([prefix, text, *(array.tobytes() for array in arrays.values())])
    return body + hashlib.sha256(body).digest()


def _stored_spec(spec: Spec) -> dict[str, object]:
    return {
        "p": spec.p,
        "eps": spec.eps,
        "seed": spec.seed,
        "sketch": spec.sketch,
        "k_max": spec.k_max,
        "width": spec.width,
        "coreset_size": spec.coreset_size,
        "linear_width": spec.linear_width,
        "linear_trees": spec.linear_trees,
    }


def _stored_counts(summary: SummaryState) -> dict[str, int]:
    return {
        "rows": int(summary.rows),
        "dropped": int(summary.dropped),
        "bytes_read": int(summary.bytes_read),
        "by_id": int(summary.by_id),
        "zeros": int(summary.zeros),
    }


def _stored_arrays(summary: SummaryState) -> dict[str, Array]:
    points = summary.coreset.points
    factors = summary.schema.factors
    fills = summary.schema.fills
    arrays = {
        "weights": summary.coreset.weights,
        "variances": summary.coreset.variances,
        "ids": summary.coreset.ids,
        "table": summary.folded.table,
        "totals": summary.folded.totals,
        "mixed": summary.mixed,
        "origins": summary.manifest.source_ids,
        "factors": np.empty(0) if factors is None else factors,
        "fills": np.empty(0) if fills is None else fills,
        "checksums": summary.manifest.checksums,
        "turns": summary.manifest.turns,
    }
    if isinstance(points, np.ndarray):
        arrays["slots"] = points
        arrays["entry_columns"] = np.empty(0, np.int32)
        arrays["row_starts"] = np.empty(0, np.int64)
    else:
        arrays["slots"] = points.data
        arrays["entry_columns"] = points.indices.astype(np.int32)
        arrays["row_starts"] = points.indptr.astype(np.int64)
    return arrays


def _little_endian(array: Array) -> Array:
    return np.ascontiguousarray(array, array.dtype.newbyteorder("<"))


def loads(content: bytes, name: str) -> SummaryState:
    """Return the summary in a file's bytes. `name` is for messages."""
    if not content or not MAGIC.startswith(content[: len(MAGIC)]):
        raise InputError(f"{name} is not a saved summary; `lp.summarize` makes one")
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
        if version == 1:
            arrays = _from_version_1(arrays)
        return _summary(header, {"fills": np.empty(0)} | arrays)
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError) as error:
        reason = error if isinstance(error, InputError) else "its header is malformed"
        raise InputError(f"{name} is not a valid summary: {reason}; sketch its data again") from None


def _arrays(entries: _Json, data: memoryview, version: int) -> dict[str, Array]:
    arrays = {}
    start = 0
    for name, allowed in list(_TYPES.items())[: _ARRAYS_IN[version]]:
        _require(entries[name]["dtype"] in allowed, f"{name} has the wrong type")
        dtype = np.dtype(entries[name]["dtype"])
        shape = [_whole(f"the size of {name}", n, 0, _MAX_AXIS) for n in entries[name]["shape"]]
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
    return arrays | {
        "checksums": np.full((count, 2), -1.0),
        "turns": np.zeros(count, np.int64),
        "entry_columns": np.empty(0),
        "row_starts": np.empty(0),
    }


def _summary(header: _Json, arrays: dict[str, Array]) -> SummaryState:
    """Check everything that the compiled kernels take on trust."""
    spec = Spec(**header["spec"])
    schema = from_record(header["schema"] | {name: arrays[name] for name in _OF_SCHEMA if arrays[name].size})
    check_sizes(spec, schema.d)
    counts = header["counts"]
    rows = _whole("rows", counts["rows"])
    _check_shapes(arrays, spec, schema)
    return SummaryState(
        spec,
        schema,
        _coreset(arrays, spec, schema.d, rows),
        FoldedRows(arrays["table"], arrays["totals"], rows),
        arrays["mixed"],
        _manifest(arrays, spec),
        dropped=_whole("dropped", counts["dropped"]),
        bytes_read=_whole("bytes_read", counts["bytes_read"]),
        by_id=_whole("by_id", counts["by_id"]),
        zeros=_whole("zeros", counts.get("zeros", 0)),
    )


def _check_shapes(arrays: dict[str, Array], spec: Spec, schema: Schema) -> None:
    scheme = linear_scheme(spec, schema.d)
    levels = _whole("the number of levels", len(arrays["table"]), 1, MAX_LEVELS)
    kept = len(arrays["ids"])
    sparse = _is_sparse(arrays)
    entries = arrays["slots"].size
    sources = arrays["origins"].size
    shapes = {
        "weights": (kept,),
        "variances": (kept,),
        "ids": (kept,),
        "slots": (entries,) if sparse else (kept, row_sketch(spec, schema.d).width),
        "entry_columns": (entries if sparse else 0,),
        "row_starts": (kept + 1 if sparse else 0,),
        "checksums": (sources, 2),
        "turns": (sources,),
        "table": (levels, spec.linear_trees, scheme.columns.width + 1),
        "totals": (scheme.columns.width + 1,),
        "mixed": scheme.mixed_shape,
        "origins": (sources,),
    }
    for name, shape in shapes.items():
        _require(arrays[name].shape == shape, f"the shape of {name} does not fit its settings")


def _is_sparse(arrays: dict[str, Array]) -> bool:
    return arrays["row_starts"].size > 0


def _coreset(arrays: dict[str, Array], spec: Spec, d: int, rows: int) -> Coreset:
    if _is_sparse(arrays):
        _require(spec.sketch == "fold" and d > spec.width, "its rows cannot be sparse")
        points = _sparse_rows(arrays, d)
    else:
        points = arrays["slots"]
    coreset = Coreset(points, arrays["weights"], arrays["variances"], arrays["ids"])
    should_hold_rows = rows > 0 and spec.coreset_size > 0
    _require(len(coreset) <= rows and (len(coreset) > 0) == should_hold_rows, "its row counts disagree")
    in_range = (coreset.weights > 0) & (coreset.variances >= 0) & (coreset.variances <= 1)
    _require(in_range.all(), "its weights are out of range")
    return coreset


def _sparse_rows(arrays: dict[str, Array], d: int) -> SparseRows:
    columns = arrays["entry_columns"]
    starts = arrays["row_starts"]
    in_order = starts[0] == 0 and starts[-1] == len(columns) and (starts[1:] >= starts[:-1]).all()
    _require(in_order and ((columns >= 0) & (columns < d)).all(), "its sparse rows are out of range")
    rows = scipy.sparse.csr_array((arrays["slots"], columns, starts.astype(np.int32)), (len(starts) - 1, d))
    _require(rows.has_canonical_format, "its sparse rows are out of order")
    return rows


def _manifest(arrays: dict[str, Array], spec: Spec) -> Manifest:
    source_ids = arrays["origins"]
    _require((source_ids[1:] >= source_ids[:-1]).all(), "its source ids are out of order")
    return Manifest(source_ids, arrays["checksums"], arrays["turns"] % spec.linear_trees)


def _whole(name: str, value: object, low: int = 0, high: int = _MAX_COUNT) -> int:
    """Like `spec.whole`, for a number in the file, which is no argument of the user's."""
    if type(value) is not int or not low <= value <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high:,}; got {value!r}")
    return value


def _require(holds: object, otherwise: str) -> None:
    if not holds:
        raise InputError(otherwise)
