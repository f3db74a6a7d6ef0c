"""What deduplicate.py and build_index.py share: a table's vectors, beside their clusters."""

import argparse
import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, NamedTuple

import dask
import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from distributed import Client
from numpy.typing import NDArray

import lpclust_dask as lp
from lpclust_dask.store import access, disk
from lpclust_dask.store.audience import Audience
from lpclust_dask.store.listing import audience_of
from lpclust_dask.store.signals import Terminated, stopping_cleanly
from lpclust_dask.store.writing import require_writable


class Clustered(NamedTuple):
    result: lp.Assignment
    scratch: str  # a folder that is removed when the job ends
    column: str  # of the vectors
    audience: Audience  # who may read them

    @property
    def labels(self) -> str:
        """A folder of Parquet files with row, cluster, distance, the vectors and the ids."""
        return f"{self.scratch}/labels"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", nargs="+", help="files, folders, globs or a table, with a column of vectors")
    parser.add_argument("--k", type=int, required=True, help="the number of clusters")
    parser.add_argument("--column", help="of the vectors; without it, a pass over the data finds it")
    parser.add_argument("--id", help="the column that names a row; default: its position in the data")
    parser.add_argument(
        "--missing", choices=["error", "drop"], help="rows with NaN, or of zeros under cosine"
    )
    address = os.environ.get("DASK_SCHEDULER_ADDRESS")
    parser.add_argument("--scheduler", default=address, help="a cluster's address, in place of threads")
    parser.add_argument("--scratch", help="a folder with room for the vectors, which every worker can reach")


@contextmanager
def explained(parser: argparse.ArgumentParser) -> Iterator[None]:
    """End a fault, Ctrl-C or SIGTERM as the lpclust command does: tidily, with one line and its status."""
    with stopping_cleanly():
        try:
            yield
        except (lp.InputError, lp.ClusterError, OSError) as error:
            message = (
                str(error).replace('`missing="drop"`', "--missing drop").replace("`columns`", "--column")
            )
            parser.exit(75 if getattr(error, "may_pass", False) else 2, f"Error: {message}\n")
        except KeyboardInterrupt as stop:
            parser.exit(128 + stop.number if isinstance(stop, Terminated) else 130, "Cancelled.\n")


@contextmanager
def clustered(args: argparse.Namespace, k: int, metric: str) -> Iterator[Clustered]:
    """Inside this block the labels exist, and the cluster is Dask's default."""
    if args.scheduler and not args.scratch:
        raise lp.InputError("with --scheduler, give a --scratch folder that every worker can reach")
    with ExitStack() as stack:
        if args.scheduler:
            stack.enter_context(_client(args.scheduler))
        column = args.column or _vector_column(args)
        folder = stack.enter_context(_scratch_folder(args.scratch, is_shared=bool(args.scheduler)))
        if not args.scheduler:  # Dask's shuffle makes a second copy, which must go when ours does
            spill = folder if access.is_local(folder) else stack.enter_context(_scratch_folder(None))
            stack.enter_context(dask.config.set(temporary_directory=spill))
        keep = [args.id, column] if args.id else [column]
        result = lp.assign(
            args.data, k, folder, metric=metric, columns=[column], keep=keep, missing=args.missing
        )
        yield Clustered(result, folder, column, audience_of(args.data))


def _client(address: str) -> Client:
    try:
        return Client(address)
    except OSError as error:
        raise lp.ClusterError(f"cannot reach the scheduler: {error}", may_pass=True) from None


@contextmanager
def _scratch_folder(inside: str | None, is_shared: bool = False) -> Iterator[str]:
    """Yield a new folder, and remove it afterwards. A cluster's workers may run as another user."""
    url = f"{(inside or tempfile.gettempdir()).rstrip('/')}/lpclust-{uuid.uuid4().hex}"
    fs, path = access.filesystem(url)
    with access.folders_for(url):
        try:
            if access.is_local(url):
                os.mkdir(path, 0o777 if is_shared else 0o700)
            yield path if access.is_local(url) else url
        finally:
            if access.is_local(url):
                disk.remove_folder(path)
            elif fs.exists(path):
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


def check_output(url: str) -> None:
    require_writable(url, None)
    fs, path = fsspec.url_to_fs(url)
    if fs.exists(path):
        raise lp.InputError(f"{url} exists; remove it, or give another --output")


@contextmanager
def new_file(url: str, audience: Audience) -> Iterator[IO[bytes]]:
    """Open a file that appears, with its folder, only when the block has ended well."""
    with access.folders_for(url), access.writing(url, None, audience) as file:
        yield file
