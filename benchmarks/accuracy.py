"""Error and coverage over 30 seeds.

The reference for a curve is the best that the same search finds on all rows and all columns, with no
sampling and no sketch, in two runs. So these tables measure what summarizing costs.
"""

import logging
import multiprocessing
from collections.abc import Callable
from functools import cache, partial, reduce
from multiprocessing.pool import Pool
from pathlib import Path
from typing import TypedDict, Unpack

import dask
import numpy as np

import lpclust_dask as lp
from benchmarks import data
from benchmarks.measure import Table, timed, warm
from lpclust_dask.arrays import Array, Rows
from lpclust_dask.spec import summary_spec

SEEDS = range(30)
KS = range(1, 11)
FEW_KS = range(1, 5)
CORESET_SIZE = summary_spec().coreset_size
WIDTH = summary_spec().width
SHAPES: dict[str, Callable[[], Rows]] = {
    "8 blobs, 100,000 x 8": lambda: data.blobs(100_000, 8, 8, 3),
    "one Gaussian, 50,000 x 64": lambda: data.blobs(50_000, 64, 1, 0),
    "log-normal, 100,000 x 4": lambda: data.heavy_tails(100_000, 4),
    "19 far rows, 100,000 x 16": lambda: data.rare_clusters(100_000),
    "power-law columns, 300 x 10,000": lambda: data.uneven_columns(300, 10_000),
    "one Gaussian, 1,000 x 12,000": lambda: data.blobs(1000, 12_000, 1, 0),
    "sparse words, 1,000 x 100,000": lambda: data.words(1000, 100_000, 5),
}


class Settings(TypedDict, total=False):
    """The arguments of `lp.elbow` that these studies vary."""

    eps: float
    sketch: str
    width: int
    coreset_size: int
    piece_bytes: int


def reference(rows: Rows, p: float, ks: range = KS) -> Array:
    if not isinstance(rows, np.ndarray):
        rows = rows[:, np.unique(rows.indices)].toarray()
    everything: Settings = {"coreset_size": max(len(rows), 256), "width": max(rows.shape[1], 128)}
    curves = [lp.elbow(rows, ks, p, seed=seed, **everything) for seed in (0, 1)]
    return np.min([_columns(curve)[0] for curve in curves], axis=0)


def study(
    rows: Rows, p: float, truth: Array, ks: range = KS, **options: Unpack[Settings]
) -> dict[str, object]:
    return _judged(_for_each_seed(partial(_curve, rows, ks, p, options)), truth)


def _judged(curves: list[lp.Curve], truth: Array) -> dict[str, object]:
    costs, lows, highs = np.stack([_columns(curve) for curve in curves], axis=1)
    return {
        **_quantiles(costs / truth - 1),
        "Covered": f"{np.mean((lows <= truth) & (truth <= highs)):.0%}",
        "Half-width": f"{np.median((highs - lows) / 2 / truth):.1%}",
        "Summary": f"{curves[0].to_dict()['summary_bytes'] / 1e6:.1f} MB",
    }


def uniform(
    rows: Rows, p: float, truth: Array, size: int, ks: range = KS, axis: int = 0
) -> dict[str, object]:
    """Return the errors of the same search on a uniform sample of `size` rows, or columns."""
    curves = _for_each_seed(partial(_sample_curve, rows, ks, p, size, axis))
    costs = np.array([_columns(curve)[0] for curve in curves]) * rows.shape[axis] / size
    errors = _quantiles(costs / truth - 1)
    return {"Uniform: 90%": errors["90%"], "Uniform: worst": errors["Worst"]}


def shapes(_: Path) -> Table:
    """Default settings, k = 1..10."""
    for name, make in SHAPES.items():
        rows = make()
        for p in 1, 2:
            truth = reference(rows, p)
            if rows.shape[1] > WIDTH:
                sampled = uniform(rows, p, truth, WIDTH, axis=1)
            else:
                sampled = uniform(rows, p, truth, CORESET_SIZE)
            yield {"Data": name, "p": p, **study(rows, p, truth), **sampled}


def eps(_: Path) -> Table:
    """Log-normal, 100,000 x 4, p=1, k = 1..4."""
    rows = data.heavy_tails(100_000, 4)
    truth = reference(rows, 1, FEW_KS)
    for value in 0.2, 0.1, 0.05, 0.025:
        size = summary_spec(eps=value).coreset_size
        yield {
            "eps": value,
            "Rows": size,
            **study(rows, 1, truth, FEW_KS, eps=value),
            **uniform(rows, 1, truth, size, FEW_KS),
        }


def depth(_: Path) -> Table:
    """8 blobs, 262,144 x 8, sorted by one column, p=2, eps=0.1, k = 1..4."""
    rows = data.blobs(2**18, 8, 8, 3)
    rows = rows[rows[:, 0].argsort()]
    truth = reference(rows, 2, FEW_KS)
    sampled = uniform(rows, 2, truth, summary_spec(eps=0.1).coreset_size, FEW_KS)
    for levels in range(5):
        found = study(rows, 2, truth, FEW_KS, eps=0.1, piece_bytes=rows.nbytes // 4**levels)
        yield {"Pieces": 4**levels, "Depth": levels, **found, **sampled}


def chains(_: Path) -> Table:
    """total = total + day: 6 clusters with Student's t(3) noise, 1,200 x 8 a day, p=2, eps=0.1, k = 1..6."""
    rng = np.random.default_rng(0)
    ks = range(1, 7)
    centres = 10 * rng.standard_normal((6, 8))
    labels = rng.integers(6, size=(365, 1200))
    year = centres[labels] + rng.standard_t(3, (365, 1200, 8))
    for days in year[:30].astype(np.float32), year.astype(np.float32):
        truth = reference(days.reshape(-1, 8), 2, ks)
        yield {"Days": len(days), **_judged(_for_each_seed(partial(_chain, days, ks)), truth)}


def many_centres(_: Path) -> Table:
    """k = 200, p=2, with few rows a centre in the coreset. The reference is the same search on all rows."""
    sets = {
        "one Gaussian, 60,000 x 32": data.blobs(60_000, 32, 1, 0),
        "500 blobs that touch, 60,000 x 32": data.blobs(60_000, 32, 500, 0.7),
        "log-normal, 60,000 x 4": data.heavy_tails(60_000, 4),
    }
    ks = range(200, 201)
    for name, rows in sets.items():
        truth = reference(rows, 2, ks)
        for each in 32, 100:
            yield {"Data": name, "Rows a centre": each, **study(rows, 2, truth, ks, coreset_size=200 * each)}


def columns(_: Path) -> Table:
    """200 rows of power-law columns, p=1, k = 1..4."""
    for d in 4_000, 30_000, 200_000:
        rows = data.uneven_columns(200, d)
        ks = FEW_KS
        truth = reference(rows, 1, ks)
        yield {"d": f"{d:,}", **study(rows, 1, truth, ks), **uniform(rows, 1, truth, WIDTH, ks, axis=1)}


def constructions(_: Path) -> Table:
    """300 x 10,000 power-law columns, eps=0.1, k = 1..4."""
    rows = data.uneven_columns(300, 10_000)
    ks = FEW_KS
    for p in 1, 1.5, 2:
        truth = reference(rows, p, ks)
        for sketch in "fold", "paper":
            options: Settings = {"eps": 0.1, "sketch": sketch}
            seconds = warm(partial(lp.elbow, rows, ks, p, **options), 1)[0]
            yield {
                "p": p,
                "Sketch": sketch,
                **study(rows, p, truth, ks, **options),
                "Time": f"{seconds:.2f} s",
            }


def medians(_: Path) -> Table:
    """The linear median sketch at p=1 and eps=0.2, against the exact cost."""
    sets = {
        "log-normal, 20,000 x 4": data.heavy_tails(20_000, 4),
        "power-law columns, 300 x 10,000": data.uneven_columns(300, 10_000),
        "sparse words, 1,000 x 100,000": data.words(1000, 100_000, 5),
    }
    for name, rows in sets.items():
        (truth,) = reference(rows, 1, range(1, 2))
        for sketch in "fold", "paper":
            make = partial(lp.median_sketch, rows, 1, 0.2, sketch=sketch)
            seconds, found = timed(partial(_estimates, make))
            costs, lows, highs = found.T
            yield {
                "Data": name,
                "Sketch": sketch,
                **_quantiles(costs / truth - 1),
                "Covered": f"{np.mean((lows <= truth) & (truth <= highs)):.0%}",
                "Size": f"{make().nbytes / 1e6:.1f} MB",
                "Time": f"{seconds / len(SEEDS):.2f} s",
            }


@cache
def _processes() -> Pool:
    """Unlike an executor's, these processes end with this one, also on Ctrl-C."""
    return multiprocessing.get_context("spawn").Pool()


def _for_each_seed(run: Callable[[int], lp.Curve]) -> list[lp.Curve]:
    return _processes().map(run, SEEDS, chunksize=5)


def _curve(rows: Rows, ks: range, p: float, options: Settings, seed: int) -> lp.Curve:
    logging.getLogger("lpclust_dask").setLevel(logging.ERROR)
    with dask.config.set(num_workers=1):  # the other cores have seeds of their own
        return lp.elbow(rows, ks, p, seed=seed, **options)


def _chain(days: Array, ks: range, seed: int) -> lp.Curve:
    def summary(rows: Array) -> lp.Summary:
        stream = lp.Stream(max(ks), eps=0.1, seed=seed)
        stream.update(rows)
        return stream.summary()

    with dask.config.set(num_workers=1):
        return lp.elbow(reduce(lp.Summary.merge, map(summary, days)), ks)


def _sample_curve(rows: Rows, ks: range, p: float, size: int, axis: int, seed: int) -> lp.Curve:
    chosen = np.random.default_rng(seed).choice(rows.shape[axis], size, replace=False)
    sample = rows[:, chosen] if axis else rows[chosen]
    return _curve(sample, ks, p, {"coreset_size": max(sample.shape[0], 256)}, seed)


def _estimates(make: Callable[..., lp.MedianSketch]) -> Array:
    return np.array([list(make(seed=seed).estimate().values()) for seed in SEEDS])


def _columns(curve: lp.Curve) -> Array:
    return np.array([[point[key] for point in curve.to_dict()["curve"]] for key in ("cost", "low", "high")])


def _quantiles(errors: Array) -> dict[str, str]:
    median, most, worst = np.quantile(np.abs(errors), [0.5, 0.9, 1])
    return {
        "Bias": f"{errors.mean():+.1%}",
        "Median": f"{median:.2%}",
        "90%": f"{most:.1%}",
        "Worst": f"{worst:.1%}",
    }
