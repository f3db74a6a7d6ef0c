"""Our sweep beside scikit-learn, faiss and dask-ml, in one run. These need the `bench` extra.

Each peer is imported only where it is run. The cost of every method's centres is measured again on all
rows, outside its time.
"""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np

import lpclust_dask as lp
from benchmarks import data
from benchmarks.measure import Table, cluster, in_turns, timed, warm
from lpclust_dask.arrays import Array, Rows

Centres = dict[int, Array]
KS = range(1, 21)
FEW_KS = range(1, 11)


def kmeans_cost(rows: Rows, centres: Rows) -> float:
    """Return the cost on all rows in float64, by plain NumPy."""
    centres = np.asarray(centres if isinstance(centres, np.ndarray) else centres.toarray(), float)
    transposed = centres.T.copy()
    norms = (centres**2).sum(axis=1)
    total = 0.0
    step = max(1, 2**24 * rows.shape[0] // rows.size)
    for start in range(0, rows.shape[0], step):
        block = rows[start : start + step].astype(float)
        values = block.ravel() if isinstance(block, np.ndarray) else block.data
        total += values @ values + (norms - 2 * (block @ transposed)).min(axis=1).sum()
    return total


def scikit_learn(rows: Rows, ks: range, n_init: int = 1, max_iter: int = 300) -> Centres:
    from sklearn.cluster import KMeans

    return {
        k: KMeans(k, n_init=n_init, max_iter=max_iter, random_state=0).fit(rows).cluster_centers_ for k in ks
    }


def faiss_sweep(rows: Array, ks: Sequence[int]) -> Centres:
    """faiss trains on a sample, so a curve needs one more pass for each k."""
    import faiss

    centres: Centres = {}
    for k in ks:
        model = faiss.Kmeans(rows.shape[1], k, seed=0)
        model.train(rows)
        model.index.search(rows, 1)[0].sum()
        centres[k] = np.asarray(model.centroids)
    return centres


def sweep(_: Path) -> Table:
    """1,000,000 x 128 float32 in memory, 12 planted clusters, k = 1..20."""
    rows = data.blobs(1_000_000, 128, 12, 1)
    sample = rows[np.random.default_rng(0).choice(len(rows), 8192, replace=False)]
    ours, curve = warm(lambda: lp.elbow(rows, KS))
    at_p = {p: warm(partial(lp.elbow, rows, KS, p))[0] for p in (1, 1.5)}
    runs = {
        "lpclust, p=2": (ours, {k: curve.centres(k) for k in KS}),
        "faiss, once per k": warm(lambda: faiss_sweep(rows, KS), 3),
        "scikit-learn, once per k": timed(lambda: scikit_learn(rows, KS)),
        "scikit-learn (n_init=3) on 8,192 rows": warm(lambda: scikit_learn(sample, KS, 3), 3),
    }
    costs = {name: np.array([kmeans_cost(rows, found[k]) for k in KS]) for name, (_, found) in runs.items()}
    best = np.min(list(costs.values()), axis=0)

    def row(name: str, seconds: float, curve_costs: Array | None) -> dict[str, object]:
        cells = ["", "", ""]
        if curve_costs is not None:
            errors = curve_costs / best - 1
            rises = "yes" if (np.diff(curve_costs) > 0).any() else "no"
            cells = [f"{errors[11]:+.1%}", f"{errors[np.abs(errors).argmax()]:+.1%}", rises]
        quality = dict(zip(["Cost at k=12", "Worst k", "Curve rises"], cells, strict=True))
        return {
            "Method": name,
            "Time": f"{seconds:.2f} s",
            "Against our p=2": f"{seconds / ours:.1f}x",
            **quality,
        }

    yield row("lpclust, p=2, as reported", ours, np.array(list(curve.costs.values())))
    for name, (seconds, _centres) in runs.items():
        yield row(name, seconds, costs[name])
    for p, seconds in at_p.items():
        yield row(f"lpclust, p={p}", seconds, None)


def tall(_: Path) -> Table:
    """10,000,000 x 8 float32: summarizing, against one labelling pass at k=20."""
    from sklearn.cluster import KMeans

    rows = data.blobs(10_000_000, 8, 12, 5)
    model = KMeans(20, random_state=0).fit(rows[:10_000])
    ours, theirs = in_turns(lambda: lp.summarize(rows), lambda: model.predict(rows), repeats=11)
    yield {
        "summarize": f"{ours:.2f} s",
        "KMeans.predict": f"{theirs:.2f} s",
        "Ratio": f"{ours / theirs:.1f}x",
        "The whole sweep, k = 1..20": f"{warm(lambda: lp.elbow(rows))[0]:.2f} s",
    }


def wide(_: Path) -> Table:
    """20,000 x 20,000 dense float32, 6 planted clusters, k = 1..10."""
    yield from _against_scikit_learn(data.blobs(20_000, 20_000, 6, 0.3), planted=6)


def sparse(_: Path) -> Table:
    """1,000,000 sparse rows of 100 entries in 2^20 columns, 6 planted topics, k = 1..10.

    scikit-learn is stopped after 2 iterations for each k, because seeding alone takes it minutes.
    """
    yield from _against_scikit_learn(data.topics(1_000_000, 2**20, 100, 6), planted=6, max_iter=2)


def _against_scikit_learn(rows: Rows, planted: int, max_iter: int = 300) -> Table:
    ours, curve = warm(lambda: lp.elbow(rows, FEW_KS), 3)
    at_one = warm(lambda: lp.elbow(rows, FEW_KS, p=1), 3)[0]
    theirs, centres = timed(lambda: scikit_learn(rows, FEW_KS, max_iter=max_iter))
    their_cost = kmeans_cost(rows, centres[planted])
    best = min(their_cost, kmeans_cost(rows, lp.assign(rows, planted).centres))
    for name, seconds, cost in (
        ("lpclust, p=2, as reported", ours, curve.costs[planted]),
        ("lpclust, p=1", at_one, None),
        ("scikit-learn, once per k", theirs, their_cost),
    ):
        error = None if cost is None else cost / best - 1
        yield _row(name, seconds, ours, planted, error)


def dask_ml(_: Path) -> Table:
    """100,000 x 128 float32 persisted on two workers, 12 planted clusters, k = 4, 8, 12, 16, 20."""
    from dask_ml.cluster import KMeans

    rows = data.blobs(100_000, 128, 12, 1)
    ks = range(4, 21, 4)
    with cluster(2) as client:
        held = da.concatenate(
            [da.from_delayed(client.scatter(part), part.shape, part.dtype) for part in np.split(rows, 4)]
        ).persist()
        ours, curve = warm(lambda: lp.elbow(held, ks), 3)
        theirs, centres = timed(lambda: {k: KMeans(k, random_state=0).fit(held).cluster_centers_ for k in ks})
    their_cost = kmeans_cost(rows, centres[12])
    best = min(their_cost, kmeans_cost(rows, lp.assign(rows, 12, refine=1).centres))
    yield _row("lpclust, p=2, as reported", ours, ours, 12, curve.costs[12] / best - 1)
    yield _row("dask-ml, once per k", theirs, ours, 12, their_cost / best - 1)


def _row(name: str, seconds: float, ours: float, k: int, error: float | None) -> dict[str, object]:
    quality = {f"Cost at k={k}": "" if error is None else f"{error:+.1%}"}
    return {
        "Method": name,
        "Time": f"{seconds:.1f} s",
        "Against our p=2": f"{seconds / ours:.1f}x",
        **quality,
    }
