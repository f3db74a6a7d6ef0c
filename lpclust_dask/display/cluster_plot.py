"""The picture of a clustering: a row for each cluster, with its size and a panel for each telling column."""

import textwrap
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator, PercentFormatter
from rich.cells import cell_len

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.display.cluster_table import clipped, percent, shows_features, told
from lpclust_dask.display.wording import printable, shape
from lpclust_dask.records import Record
from lpclust_dask.schema.schema import Schema

_MOST_CLUSTERS = 50
_MOST_COLUMNS = 8
_MOST_DESCRIBED = 6
_TEXT_WIDTH = 64  # characters
_TITLE_WIDTH = 22  # characters, which fit above a panel
_TITLE_LINES = 3

# In inches.
_PANEL_WIDTH = 2.0
_CHARACTER_WIDTH = 0.075
_LEAST_WIDTH = 6.4
_MARGINS = 1.9
_ROW_HEIGHTS = 0.2, 0.4  # with many clusters, and with few
_ROWS_HEIGHT = 4.0  # that the rows aim for together

_ABOVE = "#c8501e"
_BELOW = "#2166ac"
_REST = "0.45"


class _Panel(NamedTuple):
    name: str
    values: Array  # one for each cluster, in the data's own units
    is_share: bool


def overview(result: Record, centres: Rows, schema: Schema) -> Figure:
    """Return the figure, largest cluster first. No display is needed."""
    sizes = np.array(result["sizes"])
    shown = np.argsort(-sizes, kind="stable")[:_MOST_CLUSTERS]
    clusters = [result["clusters"][c] for c in shown] if result["clusters"] else []
    columns = _telling_columns(clusters, schema) if shows_features(clusters) else []
    described = list(clusters[0].get("about", ()) if clusters else ())[:_MOST_DESCRIBED]
    averaged = [name for name in described if "mean" in clusters[0]["about"][name]]
    texts = {
        name: [told(cluster["about"][name], _TEXT_WIDTH) for cluster in clusters]
        for name in described
        if name not in averaged
    }
    panels = [_means(name, result) for name in averaged]
    panels += [_panel(column, result, centres, schema) for column in columns]

    row_height = np.clip(_ROWS_HEIGHT / len(shown), *_ROW_HEIGHTS)
    text_widths = [_CHARACTER_WIDTH * max(_TITLE_WIDTH, *map(cell_len, lines)) for lines in texts.values()]
    widths = [_PANEL_WIDTH, *text_widths, *[_PANEL_WIDTH] * len(panels)]
    size = max(sum(widths), _LEAST_WIDTH), _MARGINS + row_height * len(shown)
    figure = Figure(figsize=size, layout="constrained")
    first, *others = figure.subplots(1, len(widths), sharey=True, squeeze=False, width_ratios=widths)[0]
    _draw_sizes(sizes, shown, first)
    if clusters and "fitted_share" in clusters[0]:
        _draw_fitted_shares(clusters, first)
    for (name, lines), ax in zip(texts.items(), others, strict=False):
        _draw_text(name, lines, ax)
    for panel, ax in zip(panels, others[len(texts) :], strict=True):
        _draw_panel(panel, sizes, shown, ax)
    figure.suptitle(_title(result, len(shown), len(columns)))
    if panels:
        figure.legend(handles=_legend(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def _telling_columns(clusters: list[Record], schema: Schema) -> list[int]:
    """Take each cluster's most telling column, then each one's second, and so on."""
    if schema.d <= _MOST_COLUMNS:
        return list(range(schema.d))
    by_rank = zip_longest(*(cluster["features"] for cluster in clusters))
    columns = dict.fromkeys(feature["column"] for rank in by_rank for feature in rank if feature)
    return sorted(list(columns)[:_MOST_COLUMNS])


def _panel(column: int, result: Record, centres: Rows, schema: Schema) -> _Panel:
    if column >= schema.numeric:
        name, value = schema.category_values[column - schema.numeric]
        shares = [cluster["shares"][name].get(value, 0) for cluster in result["clusters"]]
        return _Panel(f"{clipped(name, _TITLE_WIDTH)} = {value}", np.array(shares, float), is_share=True)
    values = centres[:, [column]]
    values = values if isinstance(values, np.ndarray) else values.toarray()
    return _Panel(schema.name(column), values.ravel(), is_share=False)


def _means(name: str, result: Record) -> _Panel:
    means = [cluster["about"][name]["mean"] for cluster in result["clusters"]]
    return _Panel(name, np.array(means, float), is_share=False)


def _draw_text(name: str, lines: list[str], ax: Axes) -> None:
    for place, line in enumerate(lines):
        ax.text(0, place, line, va="center", fontsize="small", parse_math=False, clip_on=True)
    ax.set_title(_wrapped(name), fontsize="medium", parse_math=False, loc="left")
    ax.set_axis_off()


def _draw_fitted_shares(clusters: list[Record], ax: Axes) -> None:
    """They lie above the bars, so that no label hides them."""
    shares = [cluster["fitted_share"] for cluster in clusters]
    ax.scatter(shares, np.arange(len(shares)) - 0.33, marker="v", color=_BELOW, s=16, zorder=3)
    ax.set_xlim(0, max(ax.get_xlim()[1], 1.05 * max(shares)))
    ax.set_title("size (\u25be when fitted)", fontsize="medium")


def _draw_sizes(sizes: Array, shown: Array, ax: Axes) -> None:
    shares = sizes[shown] / (sizes.sum() or 1)
    places = np.arange(len(shown))
    bars = ax.barh(places, shares, height=0.65, color="0.7")
    ax.bar_label(bars, list(map(percent, shares)), padding=3, fontsize="small")
    ax.set_yticks(places, list(map(str, shown)))
    ax.set(xlim=(0, 1.4 * shares.max() or 1), ylim=(len(shown) - 0.4, -0.6), xticks=[], ylabel="cluster")
    ax.set_title("size", fontsize="medium")
    ax.spines[["top", "right", "bottom"]].set_visible(False)


def _draw_panel(panel: _Panel, sizes: Array, shown: Array, ax: Axes) -> None:
    """Draw a line from the rest to each cluster. A cluster without a value gets none."""
    has_value = sizes > 0 if panel.is_share else np.isfinite(panel.values)
    places = np.flatnonzero(has_value[shown])
    own = panel.values[shown[places]]
    rest = np.array(
        [_rest(np.nan_to_num(panel.values), sizes * has_value, cluster) for cluster in shown[places]]
    )
    colours = np.where(own >= rest, _ABOVE, _BELOW).tolist()
    ax.hlines(places, rest, own, colors=colours, linewidth=2)
    ax.scatter(rest, places, marker="|", color=_REST, s=60, zorder=3)
    ax.scatter(own, places, color=colours, s=30, zorder=4)
    ax.set_title(_wrapped(panel.name), fontsize="medium", parse_math=False)
    ax.margins(x=0.12)
    ax.xaxis.set_major_locator(MaxNLocator(3))
    ax.ticklabel_format(axis="x", scilimits=(-3, 6), useMathText=True)
    if panel.is_share:
        ax.set(xlim=(-0.08, 1.08), xticks=[0, 0.5, 1])
        ax.xaxis.set_major_formatter(PercentFormatter(1))
    elif 1e3 <= np.abs(own).max(initial=0) < 1e6:  # larger numbers would collide, and get a power of ten
        ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    ax.tick_params(axis="x", labelsize="small")
    ax.tick_params(axis="y", left=False)
    ax.grid(alpha=0.25)
    ax.spines[["top", "right", "left"]].set_visible(False)


def _rest(values: Array, sizes: Array, cluster: int) -> float:
    """Return the mean of the other clusters by their sizes, as in the table."""
    others = np.delete(sizes, cluster)
    return float(others @ np.delete(values, cluster) / others.sum() if others.any() else values[cluster])


def _wrapped(name: str) -> str:
    """Break a long name into lines, after its underscores if it has no spaces. Its end may tell it apart."""
    text = printable(name)
    room = _TITLE_WIDTH * (_TITLE_LINES - 1)
    if len(text) > room:
        text = f"{text[: room - _TITLE_WIDTH // 2]}...{text[-_TITLE_WIDTH // 2 :]}"
    spaced = text.replace("_", "_\v")
    lines = textwrap.wrap(spaced, _TITLE_WIDTH, replace_whitespace=False)
    return "\n".join(lines).replace("\v", "")


def _title(result: Record, clusters: int, columns: int) -> str:
    title = f"{result['k']:,} {'cluster' if result['k'] == 1 else 'clusters'} of {shape(result)}"
    parts = []
    if clusters < result["k"]:
        parts.append(f"the {clusters} largest")
    if 0 < columns < result["d"]:
        parts.append(f"the {columns} columns that set them apart most")
    return f"{title}: {', and '.join(parts)}" if parts else title


def _legend() -> list[Line2D]:
    return [
        Line2D([], [], color=_ABOVE, marker="o", label="above the rest"),
        Line2D([], [], color=_BELOW, marker="o", label="below the rest"),
        Line2D(
            [], [], color=_REST, marker="|", markersize=9, linestyle="", label="the rest: all other clusters"
        ),
    ]
