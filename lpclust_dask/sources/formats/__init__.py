"""The table of file formats. Each has one module, which is imported when it is needed."""

from typing import NamedTuple


class Format(NamedTuple):
    reader: str  # the module in this package, and its subclass of `Reader`
    suffixes: tuple[str, ...] = ()
    is_sidecar: bool = False  # often notes beside the data, so in a folder it yields to the others


# A file whose name does not tell is offered to each reader's `recognises`, in this order.
FILE_FORMATS = {
    "parquet": Format("parquet.ParquetReader", (".parquet", ".parq", ".pq")),
    "arrow": Format("arrow.ArrowReader", (".arrow", ".arrows", ".feather", ".ipc"), is_sidecar=True),
    "npy": Format("npy.NpyReader", (".npy",)),
    "npy-rows": Format("npy.NpyRowReader"),
    "npz": Format("npz.NpzReader", (".npz",)),
    "hdf5": Format("hdf5.Hdf5Reader", (".h5", ".hdf5", ".h5ad"), is_sidecar=True),
    "jsonl": Format("jsonl.JsonLinesReader", (".jsonl", ".ndjson"), is_sidecar=True),
    "svmlight": Format("svmlight.SvmlightReader", (".svm", ".svmlight", ".libsvm")),
    "words": Format("words.WordsReader", (".vec",), is_sidecar=True),
    "csv": Format("delimited.CsvReader", (".csv", ".tsv", ".tab", ".psv", ".txt", ".dat", ".data")),
}


FORMATS = (*FILE_FORMATS, "zarr")
