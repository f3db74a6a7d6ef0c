"""Results as files, and how to know such a file again."""

import csv
import io
import json

from lpclust_dask import lpc
from lpclust_dask.api.assignment import Assignment
from lpclust_dask.api.curve import Curve
from lpclust_dask.cli.flags import in_flags
from lpclust_dask.records import Record
from lpclust_dask.store.files import OpenFile
from lpclust_dask.store.results import json_object
from lpclust_dask.store.urls import base_name
from lpclust_dask.store.writing import OutputKind

_END_BYTES = 64 << 10  # of each end of a file, which tell what it is


def _is_curve(file: OpenFile) -> bool:
    head = bytes(file.read(0, _END_BYTES))
    if b'"summary_bytes"' in head:
        return {"curve", "suggested_k"} <= json_object(bytes(file.read(0, file.size))).keys()
    return head.startswith(b"k,cost,low,high,")


def _is_summary(file: OpenFile) -> bool:
    return file.read(0, len(lpc.MAGIC)) == lpc.MAGIC


def _picture(name: str) -> OutputKind:
    def recognises(file: OpenFile) -> bool:
        ends = file.read(0, _END_BYTES), file.read(max(file.size - _END_BYTES, 0), file.size)
        return any(_creator(name).encode() in bytes(end) for end in ends)

    return OutputKind(name, ("png", "svg", "pdf"), recognises)


def _creator(name: str) -> str:
    return f"lpclust-dask, {name}"


CURVE = OutputKind("a curve", ("json", "csv"), _is_curve)
SUMMARY = OutputKind("a summary or a sketch", ("lpc",), _is_summary)
CURVE_PICTURE = _picture("a picture of a curve")
CLUSTER_PICTURE = _picture("a picture of clusters")


def ending(url: str) -> str:
    return base_name(url).rpartition(".")[2].lower()


def curve_record(curve: Curve) -> Record:
    """Return the curve as the command shows it, with flags in its warnings."""
    result = curve.to_dict()
    return result | {"warnings": [in_flags(warning) for warning in result["warnings"]]}


def as_json(result: Record) -> str:
    return json.dumps(result, indent=2, allow_nan=False)


def as_table(result: Record, url: str) -> bytes:
    """Return a curve's record in the format that the URL names."""
    if ending(url) == "json":
        return as_json(result).encode() + b"\n"
    return _as_csv(result)


def as_picture(result: Curve | Assignment, url: str) -> bytes:
    from lpclust_dask.display.plot import rendered  # matplotlib is slow to import

    kind = CURVE_PICTURE if isinstance(result, Curve) else CLUSTER_PICTURE
    return rendered(result.figure(), ending(url), _creator(kind.name))


def _as_csv(result: Record) -> bytes:
    """The table holds no text of the user's."""
    rows = [
        point
        | {"sizes": " ".join(map(repr, point["sizes"])), "suggested": point["k"] == result["suggested_k"]}
        for point in result["curve"]
    ]
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue().encode()
