"""The pictures of a curve."""

import io
from collections.abc import Sequence

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from lpclust_dask.advice.projection import Projection
from lpclust_dask.arrays import Array
from lpclust_dask.display import wording
from lpclust_dask.geometry.objective import Objective
from lpclust_dask.records import Record
from lpclust_dask.spec import STABLE

_LOG_ABOVE = 30  # the ratio of costs beyond which a linear axis would flatten the elbow
_LOG_KS_ABOVE = 8  # the ratio of the largest k to the middle one, likewise
_MANY_KS = 200  # or this many ks, which would press the small ones into a corner
_MARKED_KS = 60  # more markers than this would run together
_PALETTE = 20
_BARS = 60


def new_axes() -> Axes:
    import matplotlib.pyplot as plt  # which picks a backend, and a figure for a file needs none

    return plt.subplots(layout="constrained")[1]


def draw(result: Record, ax: Axes) -> Axes:
    """Draw the costs, their interval and the suggested k."""
    ks = [point["k"] for point in result["curve"]]
    costs = _series(result, "cost")
    lows = _series(result, "low")
    highs = _series(result, "high")
    line = _draw_line(ks, costs, ax, label=Objective(result["p"], result["metric"]).name)
    ax.fill_between(ks, lows, highs, color=line.get_color(), alpha=0.25, linewidth=0, label="90% interval")
    _mark_choices(result, "cost", ax)
    least = min((cost for cost in costs if cost > 0), default=0)
    if max(costs) <= _LOG_ABOVE * least or not least:
        ax.set_yscale("linear")
    elif min(lows) > 0:
        ax.set_yscale("log")
    else:  # a log axis has no place for 0
        ax.set_yscale("symlog", linthresh=least, linscale=0.5)
    _k_axis(ks, ax)
    unclear = ": no clear k" if result["suggested_k"] is None else ""
    ax.set(ylabel="cost", title=wording.shape(result) + unclear)
    ax.legend(frameon=False)
    return ax


def overview(result: Record, projection: Projection | None) -> Figure:
    """Return the curve above the silhouettes and the stabilities, beside the rows if there are any."""
    figure = Figure(figsize=(6.4 if projection is None else 10.5, 5.8), layout="constrained")
    grid = figure.add_gridspec(3, 1 if projection is None else 2, height_ratios=[5, 2, 2])
    curve = draw(result, figure.add_subplot(grid[0, 0]))
    silhouettes = figure.add_subplot(grid[1, 0], sharex=curve)
    _draw_silhouettes(result, silhouettes)
    _draw_stabilities(result, figure.add_subplot(grid[2, 0], sharex=curve))
    for upper in curve, silhouettes:
        upper.set_xlabel("")
        upper.tick_params(labelbottom=False)
    if projection is not None:
        _draw_rows(projection, result, figure.add_subplot(grid[:, 1]))
    return figure


def rendered(figure: Figure, file_format: str, creator: str = "lpclust-dask") -> bytes:
    """Return a PNG, SVG or PDF file's bytes, which name the creator in plain text."""
    file = io.BytesIO()
    figure.savefig(file, format=file_format, dpi=150, metadata={"Creator": creator})
    return file.getvalue()


def _draw_silhouettes(result: Record, ax: Axes) -> None:
    ks = [point["k"] for point in result["curve"]]
    _draw_line(ks, _series(result, "silhouette"), ax)
    _mark_choices(result, "silhouette", ax)
    _k_axis(ks, ax)
    ax.set_ylabel("silhouette")
    ax.margins(y=0.15)


def _draw_stabilities(result: Record, ax: Axes) -> None:
    """Few ks have one, so they are not joined by a line."""
    ks = [point["k"] for point in result["curve"]]
    ax.plot(ks, _series(result, "stability"), "o", markersize=4)
    ax.axhline(STABLE, color="0.4", linewidth=0.8, linestyle="--")
    _mark_choices(result, "stability", ax)
    _k_axis(ks, ax)
    ax.set(ylabel="stability", ylim=(-0.05, 1.2), yticks=[0, 0.4, STABLE])


def _draw_rows(projection: Projection, result: Record, ax: Axes) -> None:
    places, labels, counts, k, share = projection
    colours = _colours(places, labels)
    if places.shape[1] == 1:
        heights, edges = np.histogram(places[:, 0], _BARS, weights=counts)
        middles = (edges[:-1] + edges[1:]) / 2
        nearest_rows = np.abs(places - middles).argmin(axis=0)
        ax.bar(middles, heights, np.diff(edges), color=colours[nearest_rows])
        caption = "a histogram of the values"
    else:
        x, y = places.T
        size = np.clip(15_000 / len(places), 5, 30)
        ax.scatter(x, y, s=size, c=colours, linewidths=0, alpha=0.8, rasterized=True)
        ax.set_aspect("equal", adjustable="datalim")
        caption = f"two main directions, with {share:.0%} of the variance" if result["d"] > 2 else ""
    weak = " (a weak candidate)" if k in result["candidates"] else ""
    title = f"{len(places):,} sampled rows at k = {k:,}{weak}"
    ax.set(title=title, xlabel=caption, xticks=[], yticks=[])
    ax.spines[:].set_color("0.8")


def _colours(places: Array, labels: Array) -> Array:
    """Colour each row by cluster. Where colours must be used again, they go to clusters far apart."""
    paired = matplotlib.colormaps["tab20"](np.arange(_PALETTE))
    palette = np.concatenate([paired[::2], paired[1::2]])
    _, labels, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    centres = np.stack([np.bincount(labels, column) / sizes for column in places.T], axis=1)
    chosen = np.arange(len(sizes))
    for cluster in range(_PALETTE, len(sizes)):
        distances = np.linalg.norm(centres[:cluster] - centres[cluster], axis=1)
        nearest = np.full(_PALETTE, np.inf)  # cluster of each colour
        np.minimum.at(nearest, chosen[:cluster], distances)
        chosen[cluster] = nearest.argmax()
    return np.asarray(palette[chosen[labels]])


def _mark_choices(result: Record, key: str, ax: Axes) -> None:
    """Mark the suggested k, and the runners-up or the weak candidates."""
    values = {point["k"]: point[key] for point in result["curve"]}
    best = result["suggested_k"]
    if best is None:
        name = "weak"
        others = result["candidates"]
    else:
        _draw_rings({best: values[best]}, ax, f"suggested k = {best}", colour="crimson", size=13)
        name = "runners-up"
        others = result["runners_up"]
    if others:
        label = f"{name}: {', '.join(map(str, others))}"
        _draw_rings({k: values[k] for k in others}, ax, label, colour="0.4", size=10)


def _draw_rings(values: dict[int, float], ax: Axes, label: str, colour: str, size: int) -> None:
    ax.plot(
        list(values), list(values.values()), "o", fillstyle="none", color=colour, markersize=size, label=label
    )


def _draw_line(ks: Sequence[int], values: Array, ax: Axes, label: str | None = None) -> Line2D:
    marker = "o" if len(ks) <= _MARKED_KS else "None"
    (line,) = ax.plot(ks, values, label=label, marker=marker, markersize=4)
    return line


def _series(result: Record, key: str) -> Array:
    """Return a figure for each k, with NaN where there is none."""
    return np.array([point[key] for point in result["curve"]], float)


def _k_axis(ks: Sequence[int], ax: Axes) -> None:
    crowded = len(ks) > _MANY_KS or ks[-1] >= _LOG_KS_ABOVE * ks[len(ks) // 2]
    if crowded and ks[-1] >= 10 * ks[0]:
        ax.set_xscale("log")
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        ax.xaxis.set_minor_formatter(NullFormatter())
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    ax.set_xlabel("k")
    ax.grid(alpha=0.3)
    ax.spines[["top", "right"]].set_visible(False)
