"""Name a file that is not what its reader expects, and the way out."""

from __future__ import annotations

import posixpath
import re
from typing import NamedTuple

from lpclust_dask.errors import InputError
from lpclust_dask.store.files import OpenFile

HEAD_BYTES = 1024


class Foreign(NamedTuple):
    what: str
    start: bytes | None  # a pattern for the first bytes
    suffixes: str
    remedy: str


_ARRAY = "load it and save the array with numpy.save"
_TABLE = "export it to Parquet or CSV"
_SHEET = "save it as CSV"
_ZIP = rb"PK\x03\x04.{26}"
_UNSUPPORTED = [
    Foreign("safetensors", rb'.{4}\0{4}\{["}]', ".safetensors", _ARRAY),
    Foreign("a PyTorch file", _ZIP + rb"[^\0]*?data\.pkl", ".pt .pth .ckpt", _ARRAY),
    Foreign("a pickle", rb"\x80[\x02-\x05]", ".pkl .pickle .joblib", f"it could run code, so {_ARRAY}"),
    Foreign(
        "a spreadsheet",
        _ZIP + rb"(\[Content_Types|_rels/|docProps/|xl/|mimetype)",
        ".xlsx .xlsm .xlsb .ods",
        _SHEET,
    ),
    Foreign("an Excel 97 workbook", rb"\xd0\xcf\x11\xe0", ".xls", _SHEET),
    Foreign("a MATLAB file", rb"MATLAB \d\.\d MAT", ".mat", _ARRAY),
    Foreign("R data", rb"RD[XA][23]\n|X\n\0\0\0[\x02\x03]", ".rds .rda .rdata", _TABLE),
    Foreign(
        "SAS, SPSS or Stata data",
        rb"\$FL[23]@|<stata_dta>|HEADER RECORD\*{7}",
        ".sas7bdat .xpt .sav .dta",
        _TABLE,
    ),
    Foreign("ORC", rb"ORC.{0,64}\0", ".orc", _TABLE),
    Foreign("Avro", rb"Obj\x01", ".avro", _TABLE),
    Foreign("Feather version 1", rb"FEA1\0", "", "write it again with a current pyarrow"),
    Foreign("encrypted Parquet", rb"PARE[^ -~]", "", "decrypt it first"),
    Foreign("a SQLite database", rb"SQLite format 3\0", ".sqlite .sqlite3", _TABLE),
    Foreign(
        "a DuckDB database", rb".{8}DUCK.\0", ".duckdb", "pass a DuckDB relation to the Python functions"
    ),
    Foreign("Lance", None, ".lance", _TABLE),
    Foreign("TFRecord", None, ".tfrecord .tfrecords", _TABLE),
    Foreign(
        "a faiss index",
        rb"I[xwH]\w\w..\0\0",
        ".faiss",
        "reconstruct its vectors and save them with numpy.save",
    ),
    Foreign("packed benchmark vectors", None, ".fvecs .ivecs .bvecs .fbin .u8bin .i8bin", _ARRAY),
    Foreign("a fastText model", rb"\xba\x16\x4f\x2f", ".ftz", "use its .vec file"),
    Foreign(
        "binary word2vec", rb"\d+ \d+\n[^ \n]+ [^\n]{0,64}[\x00-\x08\x0e-\x19]", "", "save it in text form"
    ),
    Foreign("a GGUF or ONNX model", rb"GGUF.\0", ".gguf .onnx", _ARRAY),
    Foreign("NetCDF", rb"CDF[\x01\x02\x05]", ".nc", _ARRAY),
    Foreign("Loom", None, ".loom", "save it as .h5ad"),
    Foreign("Matrix Market", rb"%%MatrixMarket", ".mtx", "load it and save it with scipy.sparse.save_npz"),
    Foreign("an image", rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*", "", _ARRAY),
    Foreign("a PDF", rb"%PDF-", "", "save its table as CSV"),
    Foreign("XML or HTML", rb"(?i)\s*<(\?xml|!doctype|html)", "", "save its table as CSV"),
    Foreign(
        "a JSON array", rb'\s*\[\s*\{\s*"|\s*\[\s*\n\s*\[', "", "write one object a line, as jq -c '.[]' does"
    ),
    Foreign(
        "a tar, 7z or RAR archive",
        rb".{257}ustar *\0|7z\xbc\xaf|Rar!\x1a",
        ".tar .tgz .7z .rar",
        "unpack it first",
    ),
    Foreign("a Git LFS pointer", rb"version https://git-lfs", "", "fetch the data with git lfs pull"),
]
_SUFFIXES = {suffix: known for known in _UNSUPPORTED for suffix in known.suffixes.split()}
DATA_SUFFIXES = {  # of files that hold rows, and no model or archive
    *(suffix for suffix, known in _SUFFIXES.items() if known.remedy in (_TABLE, _SHEET)),
    *(".safetensors", ".fvecs", ".fbin", ".faiss"),
}
_OFTEN_TEXT = (".mat", ".dta", ".sav", ".nc")
BINARY_STARTS = {
    "parquet": (b"PAR1",),
    "arrow": (b"ARROW1", b"\xff\xff\xff\xff"),
    "npy": (b"\x93NUMPY",),
    "hdf5": (b"\x89HDF\r\n\x1a\n",),
}


def unsupported(file: OpenFile, head: bytes | None = None) -> InputError | None:
    """Return the error for a file in a format that no reader takes, known by its suffix or its start."""
    if head is None:
        head = bytes(file.read(0, HEAD_BYTES))
    known = _identified(file.base_name, head[:HEAD_BYTES])
    if known is None:
        return None
    return InputError(f"{file.name} is {known.what}, which is not supported; {known.remedy}")


def _identified(name: str, head: bytes) -> Foreign | None:
    for known in _UNSUPPORTED:
        if known.start and re.match(known.start, head, re.DOTALL):
            return known
    suffix = posixpath.splitext(name)[1].lower()
    if suffix in _OFTEN_TEXT and b"\0" not in head:
        return None
    return _SUFFIXES.get(suffix)


def compressed(file: OpenFile, head: bytes) -> InputError | None:
    """Return the error for a binary format inside a compressed file. `head` is decompressed."""
    name = _binary_format(head)
    if name is None or head.startswith(file.read(0, 4)):
        return None
    return InputError(
        f"{file.name} is compressed {name} data, which is read by byte range; decompress it first"
    )


def not_text(file: OpenFile, head: bytes) -> InputError:
    """Return the error for a file that was to be text and has NUL bytes."""
    error = compressed(file, head) or unsupported(file) or unsupported(file, head)
    if error:
        return error
    if name := _binary_format(head):
        return InputError(f'{file.name} is not text but {name} data; pass `format="{name}"`')
    return InputError(
        f"{file.name} is not text, and its format is not supported; save it as Parquet, .npy or CSV, "
        "or if it is text give its `encoding`"
    )


def _binary_format(head: bytes) -> str | None:
    return next((name for name, starts in BINARY_STARTS.items() if head.startswith(starts)), None)
