"""What deduplicate.py and build_index.py share: a table's vectors, beside their clusters."""

import argparse
import os
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import IO, NamedTuple

import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from distributed import Client
from numpy.typing import NDArray

import lpclust_dask as lp


class Clustered(NamedTuple):
    result: lp.Assignment
    labels: str  # a folder of Parquet files with row, cluster, distance, the vectors and the kept columns
    column: str  # of the vectors


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", nargs="+", help="files, folders, globs or a table, with a column of vectors")
    parser.add_argument("--k", type=int, required=True, help="the number of clusters")
    parser.add_argument("--column", help="of the vectors; without it, a pass over the data finds it")
    parser.add_argument(
        "--missing", choices=["error", "drop"], help="rows with NaN, or of zeros under cosine"
    )
    address = os.environ.get("DASK_SCHEDULER_ADDRESS")
    parser.add_argument("--scheduler", default=address, help="a cluster's address, in place of threads")
    parser.add_argument("--scratch", help="a folder with room for the vectors, which every worker can reach")


@contextmanager
def explained(parser: argparse.ArgumentParser) -> Iterator[None]:
    """End with one line, and not a traceback, on a fault that the user can mend."""
    try:
        yield
    except (lp.InputError, lp.ClusterError, OSError) as error:
        message = str(error).replace('`missing="drop"`', "--missing drop").replace("`columns`", "--column")
        parser.exit(2, f"Error: {message}\n")


@contextmanager
def clustered(args: argparse.Namespace, k: int, metric: str, keep: Sequence[str] = ()) -> Iterator[Clustered]:
    """Inside this block the labels exist, and the cluster is Dask's default."""
    if args.scheduler and not args.scratch:
        raise lp.InputError("with --scheduler, give a --scratch folder that every worker can reach")
    folder = f"{(args.scratch or tempfile.gettempdir()).rstrip('/')}/lpclust-{uuid.uuid4().hex}"
    fs, path = fsspec.url_to_fs(folder, use_listings_cache=False)
    with Client(args.scheduler) if args.scheduler else nullcontext():
        column = args.column or _vector_column(args)
        try:
            result = lp.assign(
                args.data,
                k,
                folder,
                metric=metric,
                columns=[column],
                keep=[*keep, column],
                missing=args.missing,
            )
            yield Clustered(result, f"{folder}/labels", column)
        finally:
            if fs.exists(path):
                fs.rm(path, recursive=True)


def _vector_column(args: argparse.Namespace) -> str:
    names = lp.median_sketch(args.data, eps=0.5, missing=args.missing).to_dict()["columns"] or []
    if len(names) != 1:
        raise lp.InputError("the data must be a table with a column of vectors; name it with --column")
    return str(names[0])


def vectors_of(column: pa.Array | pa.ChunkedArray, unit: bool) -> NDArray[np.float32]:
    if not isinstance(column.type, pa.ListType | pa.LargeListType | pa.FixedSizeListType):
        raise lp.InputError(f"the vectors must be stored as lists of numbers, and not as {column.type}")
    vectors = np.asarray(pc.list_flatten(column)).reshape(len(column), -1)
    if unit:
        vectors = vectors / np.sqrt(np.einsum("ij,ij->i", vectors, vectors, dtype=np.float64))[:, None]
    return vectors.astype(np.float32, copy=False)


def refuse_existing(url: str) -> None:
    fs, path = fsspec.url_to_fs(url)
    if fs.exists(path):
        raise lp.InputError(f"{url} exists; remove it, or give another --output")


@contextmanager
def new_file(url: str) -> Iterator[IO[bytes]]:
    """Open a file that appears only when the block has ended well."""
    fs, path = fsspec.url_to_fs(url, skip_instance_cache=True)
    if "file" in fs.protocol:
        fs.makedirs(path.rpartition("/")[0], exist_ok=True)
    with fs.transaction, fs.open(path, "wb") as file:
        yield file
