"""What people do with clustered embeddings, on dictionary.npy and beside faiss, which is an extra."""

from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np

import lpclust_dask as lp
from benchmarks.embeddings import real_rows
from benchmarks.measure import Table, in_turns
from lpclust_dask.arrays import Array

_SEEDS = 5
_INDEXED_ROWS = 60_000
_QUERIES = 5000
_LISTS = 256
_SCANNED_ROWS = 2000  # for a query; about what 8 lists hold
_NEIGHBOURS = 10


def cosine(_: Path) -> Table:
    """Against faiss's spherical k-means, and against our own time at p=2."""
    import faiss

    rows = real_rows()
    ks = 10, 100, 1000
    plain, seconds = in_turns(partial(lp.elbow, rows, ks), partial(lp.elbow, rows, ks, metric="cosine"))
    curve = lp.elbow(rows, ks, metric="cosine")
    for k in ks:
        peer = faiss.Kmeans(rows.shape[1], k, spherical=True, seed=0)
        peer.train(rows)
        theirs = lp.assign(rows, centres=peer.centroids, metric="cosine").cost
        ours = lp.assign(rows, centres=curve.centres(k), metric="cosine").cost
        yield {
            "k": f"{k:,}",
            "Our centres against faiss's": f"{ours / theirs - 1:+.1%}",
            "With `refine=1`": f"{lp.assign(rows, k, metric='cosine', refine=1).cost / theirs - 1:+.1%}",
            "As reported": f"{curve.costs[k] / theirs - 1:+.1%}",
        }
    print(f"\nThe curve takes {seconds:.1f} s, which is {seconds / plain:.2f} times as long as at p=2.")


def refit(_: Path) -> Table:
    """A fit to one third of the rows, a second to the next, and the labels of the last. Means of 5 splits."""
    rows = real_rows()
    for k in 100, 1000:
        runs = np.mean([_refit(rows, k, seed) for seed in range(_SEEDS)], axis=0)
        for name, (seconds, kept, cost) in zip(["afresh", "`init`"], runs, strict=True):
            yield {
                "k": f"{k:,}",
                "Second fit": name,
                "Time": f"{seconds:.2f} s",
                "Labels kept": f"{kept:.1%}",
                "Cost": f"{cost / runs[0, 2] - 1:+.2%}",
            }


def _refit(rows: Array, k: int, seed: int) -> list[tuple[float, float, float]]:
    old, new, probe = np.array_split(np.random.default_rng(seed).permutation(rows), 3)
    before = lp.assign(old, k)
    labels = before.model.predict(probe)
    fits = partial(lp.assign, new, k), partial(lp.assign, new, init=before)
    results = [fit() for fit in fits]
    return [
        (seconds, float(np.mean(result.model.predict(probe) == labels)), result.cost)
        for seconds, result in zip(in_turns(*fits, repeats=3), results, strict=True)
    ]


def index(_: Path) -> Table:
    """The recall of 10 neighbours at 2,000 rows scanned, among 60,000 in 256 lists. Means of 5 samples."""
    import faiss

    recalls: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for seed in range(_SEEDS):
        shuffled = np.random.default_rng(seed).permutation(real_rows())
        rows = shuffled[:_INDEXED_ROWS]
        queries = shuffled[-_QUERIES:]
        for metric, number in ("l2", faiss.METRIC_L2), ("cosine", faiss.METRIC_INNER_PRODUCT):
            ours = lp.index(rows, _LISTS, metric="lp" if metric == "l2" else metric)
            peer = faiss.index_factory(rows.shape[1], f"IVF{_LISTS},Flat", number)
            peer.train(rows)
            fit = partial(lp.assign, rows, metric="lp" if metric == "l2" else metric, refine=5)
            centres = {
                "faiss's own training": peer.quantizer.reconstruct_n(),
                "`assign` with `refine=5`": fit(_LISTS).centres,
                "The same from random rows": fit(init=rows[:_LISTS]).centres,
                "`lpclust index`": ours.quantizer.reconstruct_n(),
            }
            for name, found in centres.items():
                recalls[name][metric].append(_recall(found, rows, queries))
    for name, by_metric in recalls.items():
        yield {"Centres": name} | {metric: f"{np.mean(values):.1%}" for metric, values in by_metric.items()}


def _recall(centres: Array, rows: Array, queries: Array) -> float:
    """The rows have length 1, and so have the centres for cosine. So L2 serves both metrics."""
    import faiss

    centres = np.asarray(centres, np.float32)
    lists = faiss.knn(rows, centres, 1)[1][:, 0]
    probed = faiss.knn(queries, centres, _LISTS)[1]
    wanted = lists[faiss.knn(queries, rows, _NEIGHBOURS)[1]]
    scanned = np.bincount(lists, minlength=_LISTS)[probed].mean(axis=0).cumsum()
    found = (wanted[:, :, None] == probed[:, None]).mean(axis=(0, 1)).cumsum()
    return float(np.interp(_SCANNED_ROWS, scanned, found))
