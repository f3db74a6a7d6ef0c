"""Fill the cache of compiled kernels, by running small jobs of every kind.

A kernel is compiled apart for each type of its arguments: the exponent, the precision of the rows, and
whether they may be written to.
"""

import logging
from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy.sparse import csr_array

from lpclust_dask import lpc
from lpclust_dask.api import Summary, assign, elbow, median_sketch, medoid, summarize
from lpclust_dask.arrays import Rows, read_only
from lpclust_dask.curve.in_shards import ShardedCoreset
from lpclust_dask.executors.dask.executor import DaskExecutor
from lpclust_dask.executors.executor import Held, ignore
from lpclust_dask.geometry.nearest import CentreIndex
from lpclust_dask.geometry.objective import K_MEANS
from lpclust_dask.geometry.sparse_distances import InvertedIndex
from lpclust_dask.notices import log
from lpclust_dask.schema.transposing import by_rows
from lpclust_dask.search.effort import FEWEST_SHARDED_CENTRES
from lpclust_dask.settings import Keywords
from lpclust_dask.sources.formats.parquet import levels

EXPONENTS = 2.0, 1.0, 1.25, 1.75  # all between 1 and 2 share their kernels, but group rows at the nearer end
_SMALL: Keywords = {"width": 128, "coreset_size": 256, "scheduler": "threads"}
_TABLE_SIDE = 512
_INDEXED_K = 10  # enough centres for an index to find the candidates


def warm_up(p: float) -> None:
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        for rows in _samples():
            _run_every_job(rows, p)
        if p == 2:
            _search_in_shards()
            _screen_with_bytes()
        levels.are_regular((memoryview(b""), memoryview(b"")), 0, 0, 1, 1)  # for Parquet
        for dtype in np.float32, np.float64:
            by_rows(np.zeros((_TABLE_SIDE, _TABLE_SIDE), dtype, order="F"))  # for tables
        InvertedIndex(csr_array(np.eye(2)), p).nearest(csr_array(np.eye(2)))  # for wide sparse rows
    finally:
        log.setLevel(level)


def _samples() -> Iterator[Rows]:
    rng = np.random.default_rng(0)
    for d, dtype in product((4, 500), (np.float32, np.float64)):
        rows = rng.standard_normal((600, d)).astype(dtype)
        rows[::2] += 10  # two clusters, so that the test for valleys runs
        yield rows
        yield rows[:6]
        yield read_only(rows)
        yield np.vstack([rows, np.full((1, d), 1e12, dtype)])  # which is searched in float64
        thin = csr_array(rows * (rng.random(rows.shape) < 0.1))
        yield thin
        yield csr_array((read_only(thin.data), read_only(thin.indices), thin.indptr), thin.shape)


def _run_every_job(rows: Rows, p: float) -> None:
    summary = summarize(rows, 3, p, piece_bytes=1000 * rows.shape[1], **_SMALL)  # several pieces to merge
    elbow(Summary.of(lpc.loads(lpc.dumps(summary.state), "a summary")))  # as from a file
    elbow(rows, 3, p, sketch="paper", **_SMALL)
    model = assign(rows, 3, p=p, refine=1, **_SMALL).model
    model.transform(rows)
    assign(rows, 3, p=p, max_size=1, **_SMALL).model.predict(rows)
    assign(rows, 4, init=model, **_SMALL)
    if p == 2:
        assign(rows, 3, metric="cosine", missing="drop", **_SMALL)
    medoid(rows, p, **_SMALL)
    median_sketch(rows, p, 0.5, scheduler="threads").cost()
    elbow(rows, _INDEXED_K, p, **_SMALL)


def _search_in_shards() -> None:
    """A job would take this way only with a far larger coreset."""
    k = FEWEST_SHARDED_CENTRES
    for dtype in np.float32, np.float64:
        rows = np.random.default_rng(0).standard_normal((40 * k, 4))
        summary = summarize(rows.astype(dtype), k, coreset_size=20 * k, scheduler="threads").state
        ShardedCoreset(DaskExecutor(1), [Held(summary)], [summary.facts], 1, [k], K_MEANS).solve(ignore)


def _screen_with_bytes() -> None:
    """A job would do so only with more centres."""
    rows = np.eye(_TABLE_SIDE)
    for of_rows, of_centres in ("f4", "f4"), ("f4", "f8"), ("f8", "f8"):
        CentreIndex(rows.astype(of_centres), 2).nearest(rows.astype(of_rows))
