"""The picture of a curve."""

import io
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from lpclust_dask.api import wording

_LOG_ABOVE = 30  # the ratio of costs beyond which a linear axis would flatten the elbow


def draw(result: dict[str, Any], ax: Axes) -> Axes:
    ks, costs, lows, highs = (
        [point[key] for point in result["curve"]] for key in ("k", "cost", "low", "high")
    )
    (line,) = ax.plot(ks, costs, marker="o", markersize=4, label=wording.objective(result["p"]))
    ax.fill_between(ks, lows, highs, color=line.get_color(), alpha=0.25, linewidth=0, label="90% interval")
    if (best := result["suggested_k"]) is not None:
        label = f"suggested k = {best}"
        ax.plot(
            best, costs[ks.index(best)], "o", color="crimson", markersize=13, fillstyle="none", label=label
        )
    least = min((cost for cost in costs if cost > 0), default=0)
    if max(costs) <= _LOG_ABOVE * least:
        ax.set_yscale("linear")
    elif min(lows) > 0:
        ax.set_yscale("log")
    else:  # a log axis has no place for 0
        ax.set_yscale("symlog", linthresh=least, linscale=0.5)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    title = f"{result['n']:,} rows, {result['d']:,} columns" + (": no clear k" if best is None else "")
    ax.set(xlabel="k", ylabel="cost", title=title)
    ax.grid(alpha=0.3)
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)
    return ax


def rendered(result: dict[str, Any], file_format: str) -> bytes:
    """Return a PNG, SVG or PDF file's bytes. No display is needed."""
    figure, file = Figure(figsize=(6.4, 4), layout="constrained"), io.BytesIO()
    draw(result, figure.subplots())
    figure.savefig(file, format=file_format, dpi=150)
    return file.getvalue()
