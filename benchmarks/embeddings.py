"""Large k on real text embeddings, beside faiss, SuperKMeans and QGKMeans, which the `bench` extra has.

Each peer is imported only where it is run, and pays one pass for each k to get its cost. The cost of every
method's centres is measured again on all rows, outside its time. The rows are dictionary.npy and
phrases.npy, in the folder given with --data.
"""

import logging
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from unittest.mock import patch

import click
import numpy as np

import lpclust_dask as lp
from benchmarks.measure import Table, in_turns, timed, warm
from benchmarks.peers import Centres, faiss_sweep, kmeans_cost
from lpclust_dask.arrays import Array
from lpclust_dask.geometry.distances import own_costs

GRID = 10, 30, 100, 300, 1000
_PRICED_ROWS = 50_000
_LABELLED_PAIRS = 2**30  # rows x centres


def real_file(name: str) -> Path:
    folder = click.get_current_context().params["data"]
    if folder is None:
        raise click.UsageError(f"give the folder that holds {name} with --data")
    logging.getLogger("lpclust_dask").setLevel(logging.ERROR)
    return Path(folder) / name


def real_rows(name: str = "dictionary") -> Array:
    return np.load(real_file(f"{name}.npy"))


def super_sweep(rows: Array, ks: Sequence[int], hierarchical: bool) -> Centres:
    """Left to itself, it is hierarchical above 100,000 rows."""
    from superkmeans import SuperKMeans

    centres = {}
    for k in ks:
        model = SuperKMeans(k, rows.shape[1], hierarchical=hierarchical)
        centres[k] = model.train(rows)
        model.assign(rows, centres[k])
    return centres


def grid(_: Path) -> Table:
    """k = 10, 30, 100, 300 and 1,000."""
    rows = real_rows()
    ours, curve = warm(partial(lp.elbow, rows, GRID), 3)
    runs = {
        "lpclust, its centres": (ours, {k: curve.centres(k) for k in GRID}),
        "faiss": timed(partial(faiss_sweep, rows, GRID)),
        "SuperKMeans, hierarchical": timed(partial(super_sweep, rows, GRID, hierarchical=True)),
        "SuperKMeans, flat": timed(partial(super_sweep, rows, GRID, hierarchical=False)),
    }
    costs = {name: np.array([kmeans_cost(rows, found[k]) for k in GRID]) for name, (_, found) in runs.items()}
    best = np.min(list(costs.values()), axis=0)

    def row(name: str, seconds: float, found: Array | None) -> dict[str, object]:
        errors = [""] * len(GRID) if found is None else [f"{error:+.1%}" for error in found / best - 1]
        times = {"Time": f"{seconds:.1f} s", "Against our p=2": f"{seconds / ours:.1f}x"}
        return {"Method": name, **times, **{f"k={k:,}": error for k, error in zip(GRID, errors, strict=True)}}

    yield row("lpclust, as reported", ours, np.array(list(curve.costs.values())))
    for name, (seconds, _centres) in runs.items():
        yield row(name, seconds, costs[name])
    yield row("lpclust, p=1", warm(partial(lp.elbow, rows, GRID, 1), 1)[0], None)


def ranges(_: Path) -> Table:
    """Other sets of ks."""
    rows = real_rows()
    for label, ks, repeats in ("10, 30, 100", GRID[:3], 3), ("1..100", range(1, 101), 1):
        ours = warm(partial(lp.elbow, rows, ks), 3)[0]
        theirs = timed(partial(faiss_sweep, rows, ks), repeats)[0]
        yield {
            "k": label,
            "lpclust": f"{ours:.1f} s",
            "faiss": f"{theirs:.1f} s",
            "Ratio": f"{theirs / ours:.1f}x",
        }


def labelling(_: Path) -> Table:
    """`assign` from given centres, with the labels in memory, against an exact faiss search of the same."""
    import faiss

    rows = real_rows("phrases")
    for k in 100, 1000, 10_000, 40_000:
        centres = lp.elbow(rows, k).centres(k)
        some = rows[: max(2**17, _LABELLED_PAIRS // k)]
        theirs, ours = in_turns(
            partial(faiss.knn, some, centres.astype(np.float32), 1),
            partial(lp.assign, some, centres=centres),
            repeats=3,
        )
        yield {
            "k": f"{k:,}",
            "Rows": f"{len(some):,}",
            "lpclust": f"{ours:.2f} s",
            "faiss": f"{theirs:.2f} s",
            "Ratio": f"{theirs / ours:.1f}x",
        }


def whole_job(_: Path) -> Table:
    """Centres and a label for every row, against QGKMeans at 4 iterations. Each pays for its own labels."""
    from rabitqlib import QGKMeans

    rows = real_rows("phrases")
    lp.assign(rows[:300_000], 9000, refine=1)  # loads the kernels

    def row(k: int, name: str, seconds: float, centres: Array, labels: Array) -> dict[str, object]:
        cost = own_costs(rows, centres, labels.astype(np.int32), 2).mean()
        return {"k": f"{k:,}", "Method": name, "Time": f"{seconds:.1f} s", "Cost": f"{cost:.4f}"}

    for k in 10_000, 40_000:
        for refine in 0, 1:
            seconds, done = timed(partial(lp.assign, rows, k, refine=refine))
            yield row(k, f"lpclust, refine={refine}", seconds, done.centres, np.asarray(done.labels))
        peer = QGKMeans(rows.shape[1], k, niter=4, min_points_per_centroid=1)
        seconds, _nothing = timed(partial(peer.train, rows))
        yield row(k, "QGKMeans", seconds, np.asarray(peer.centroids), np.asarray(peer.assignments).ravel())


def phrases(_: Path) -> Table:
    """One large k, against the fit alone of SuperKMeans. Costs are a row's, on the same 50,000 rows."""
    from superkmeans import SuperKMeans

    rows = real_rows("phrases")
    some = rows[np.random.default_rng(0).choice(len(rows), _PRICED_ROWS, replace=False)]
    lp.elbow(rows, 3000)  # loads the kernels

    def row(k: int, name: str, seconds: float, centres: Array) -> dict[str, object]:
        cost = f"{lp.assign(some, centres=centres).cost / len(some):.4f}"
        return {"k": f"{k:,}", "Method": name, "Time": f"{seconds:.1f} s", "Cost": cost}

    for k in 10_000, 40_000, 100_000:
        seconds, curve = timed(partial(lp.elbow, rows, k))
        yield row(k, "lpclust", seconds, curve.centres(k))
        for name in ["hierarchical", "flat"] if k == 10_000 else ["hierarchical"]:
            peer = SuperKMeans(k, rows.shape[1], hierarchical=name == "hierarchical")
            yield row(k, f"SuperKMeans, {name}", *timed(partial(peer.train, rows)))


def two_searches(_: Path) -> Table:
    """`assign` with its k searched in one task and in shards, whichever a job would choose. Two seeds."""

    def run(rows: Array, k: int, large_ks: list[int]) -> tuple[float, float]:
        with patch("lpclust_dask.curve.final_stage.ks_in_shards", return_value=large_ks):
            runs = [timed(partial(lp.assign, rows, k, seed=seed)) for seed in (0, 1)]
        return min(seconds for seconds, _ in runs), sum(result.cost for _, result in runs)

    words = real_rows()
    for name, rows, ks in [
        ("1,000 rows of dictionary", words[:1000], [10, 50]),
        ("dictionary", words, [1000, 4000]),
        ("phrases", real_rows("phrases"), [2000, 10_000]),
    ]:
        for k in ks:
            whole_seconds, whole_cost = run(rows, k, [])
            seconds, cost = run(rows, k, [k])
            yield {
                "Rows": name,
                "k": f"{k:,}",
                "One task": f"{whole_seconds:.2f} s",
                "Shards": f"{seconds:.2f} s",
                "Their cost": f"{cost / whole_cost - 1:+.1%}",
            }
