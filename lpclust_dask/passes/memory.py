"""Refuse, before its first pass, a job whose coreset cannot fit the memory that there is."""

from collections.abc import Sequence

from lpclust_dask.errors import ClusterError, InputError
from lpclust_dask.passes.job import Job
from lpclust_dask.search.sharded.layout import ks_in_shards, most_rows_in_a_shard
from lpclust_dask.sources.planning import FileSegment
from lpclust_dask.sources.source import Source
from lpclust_dask.spec import is_large

_VALUE_BYTES = 4  # at least
_COPIES = 2  # of the coreset, while it is merged or dealt into regions
_CENTRE_COPIES = 4  # in the task that combines a round
_GB = 1e9
_SMALLER = "ask for a smaller k, or set a smaller `coreset_size`"


def check_memory(job: Job, ks: Sequence[int] | None) -> None:
    """`ks` are those to solve, or None if the summary is wanted whole.

    The figures are the least that could do, so that no job that would run is refused.
    """
    source = job.source
    spec = job.spec
    d = job.schema.d
    width = min(d, spec.width)
    stored_rows = sum(piece.nbytes for piece in source.pieces) // (_VALUE_BYTES * d)
    rows = min(spec.coreset_size, stored_rows)
    if is_large(rows, width):
        rows = min(rows, _rows_by_a_sample(source) or rows)
    if not is_large(rows, width):
        return
    row_bytes = _VALUE_BYTES * width
    in_all = _COPIES * rows * row_bytes
    in_one = in_all
    if ks and ks_in_shards(spec, d, rows, ks):
        in_one = (_COPIES * most_rows_in_a_shard(width) + _CENTRE_COPIES * max(ks)) * row_bytes
    what = (
        f"the coreset for k={spec.k_max:,} has up to {rows:,} rows of {width:,} numbers, and needs at least"
    )
    limits = job.executor.memory_limits()
    if limits is None:
        check_held_here(in_all, what, f"use a cluster, {_SMALLER}")
    elif limits and all(limits):  # 0 is no limit
        if in_one > max(limits):
            raise ClusterError(
                f"{what} {in_one / _GB:.1f} GB of memory on one worker; the largest has "
                f"{max(limits) / _GB:.1f} GB, so raise its memory limit, {_SMALLER}"
            )
        if in_all > sum(limits):
            lack = f"{what} {in_all / _GB:.1f} GB of memory; the workers have {sum(limits) / _GB:.1f} GB"
            if not job.executor.expects_workers():
                raise ClusterError(f"{lack}, so start more, {_SMALLER}")
            job.warnings.add(f"The cluster must grow: {lack} so far.")


def check_held_here(nbytes: int, needs: str, remedy: str) -> None:
    if nbytes <= _GB:  # which any machine has
        return
    from distributed.system import MEMORY_LIMIT  # distributed takes a second to import

    if nbytes > MEMORY_LIMIT:
        raise InputError(
            f"{needs} {nbytes / _GB:.1f} GB of memory; this machine has {MEMORY_LIMIT / _GB:.1f} GB, "
            f"so {remedy}"
        )


def _rows_by_a_sample(source: Source) -> int | None:
    """Estimate the rows of files from one segment, since most of their bytes may be in unused columns.

    A file that tasks cannot share is no sample, because counting its rows may take a whole pass.
    """
    segments = [segment for piece in source.pieces for segment in piece.segments]
    for segment in segments:
        if not isinstance(segment, FileSegment) or segment.nbytes > segment.reader.options.piece_bytes:
            continue
        if rows := segment.count(None):
            return rows * sum(one.nbytes for one in segments) // segment.held_bytes()
    return None
