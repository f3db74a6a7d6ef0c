"""Clusters in words and table cells, the same in a terminal and a notebook. A user's text stays text."""

import html
from typing import NamedTuple

from rich.cells import cell_len

from lpclust_dask.display.wording import interval, number, printable
from lpclust_dask.records import Record

_LARGEST = 20  # clusters that a long table shows
_SMALLEST = 5
_FEATURES = 3
_NAME_WIDTH = 24
_FEATURES_WIDTH = 54
_EXEMPLAR_WIDTH = 40
_DESCRIBED = 4  # columns
_ABOUT_WIDTH = 44
_VALUES = 2  # of a category


class ClusterTable(NamedTuple):
    rows: list[list[str]]  # the headings, and then the clusters, largest first
    figures: int  # how many columns come before those of text
    note: str  # on what is left out


def fields(result: Record) -> dict[str, str]:
    """Return the figures of the whole clustering, by name."""
    said = {"exact cost": number(result["cost"])}
    if result["estimate"] is not None:
        said["estimate"] = number(result["estimate"])
        said["90% interval"] = interval(result["low"], result["high"])
    now = result["cost_per_row"]
    then = result["fitted_cost_per_row"]
    if now is not None:
        said["cost a row"] = number(now)
        if result["estimate"] is None and then is not None:
            change = f" (now {now / then - 1:+.1%})" if then else ""
            said["when fitted"] = number(then) + change
    if result.get("shift") is not None:
        said["shares moved"] = f"by {percent(result['shift'])} of the rows"
    return said | {"rows": f"{result['n']:,}", "clusters": f"{len(result['sizes']):,}"}


def table(result: Record) -> ClusterTable:
    clusters = sorted(result["clusters"], key=lambda one: -one["size"])
    total = sum(result["sizes"])
    first = clusters[0] if clusters else {}
    then = ["when fitted"] if "fitted_share" in first else []
    figures = ["cluster", "size", "share", *then, "cost a row", *(["moved"] if "moved" in first else [])]
    described = list(first.get("about", ()))[:_DESCRIBED]
    features = ["centre (the rest)"] if shows_features(clusters) else []
    headings = [*figures, *(clipped(name, _NAME_WIDTH) for name in described), *features, "most central"]

    def cells(cluster: Record) -> list[str]:
        about = [told(cluster["about"][name], _ABOUT_WIDTH) for name in described]
        central = _exemplar(cluster["exemplars"][0]) if cluster["exemplars"] else ""
        return [*_figures(cluster, total), *about, *([_features(cluster)] if features else []), central]

    if len(clusters) <= _LARGEST + _SMALLEST + 1:
        return ClusterTable([headings, *map(cells, clusters)], len(figures), "")
    ellipsis = ["..."] + [""] * (len(headings) - 1)
    rows = [headings, *map(cells, clusters[:_LARGEST]), ellipsis, *map(cells, clusters[-_SMALLEST:])]
    median = number(clusters[len(clusters) // 2]["size"])
    note = (
        f"The {_LARGEST} largest and {_SMALLEST} smallest of {len(clusters):,}; the median size is {median}."
    )
    return ClusterTable(rows, len(figures), note)


def shows_features(clusters: list[Record]) -> bool:
    """The places in a vector say nothing beside described columns."""
    features = (feature for cluster in clusters for feature in cluster["features"])
    are_places = all(feature["name"].endswith(f"[{feature['column']}]") for feature in features)
    return not (clusters and "about" in clusters[0] and are_places)


def told(about: Record, width: int) -> str:
    """Say what a cluster is like in one described column."""
    if about.get("mean") is not None:
        return _figure(about["mean"])
    shares = list(about.get("shares", {}).items())[:_VALUES]
    items = about.get("words") or [f"{clipped(value, _NAME_WIDTH)} {share:.0%}" for value, share in shares]
    return clipped(_fitting(items, width), width)


def _fitting(items: list[str], width: int) -> str:
    """Join the first items, as many as fit, and at least one."""
    count = len(items)
    while count > 1 and len(", ".join(items[:count])) > width:
        count -= 1
    return ", ".join(items[:count])


def as_text(result: Record) -> str:
    rows, numeric, note = table(result)
    figures = [f"{name:<12}  {value}" for name, value in fields(result).items()]
    return "\n".join([*figures, "", *_aligned(rows, numeric), note]).rstrip()


def as_html(result: Record) -> str:
    cells, numeric, note = table(result)
    figures = "; ".join(f"{name}: {value}" for name, value in fields(result).items())
    rows = _html_row("th", cells[0], numeric) + "".join(_html_row("td", row, numeric) for row in cells[1:])
    # Without these classes a notebook would typeset what stands between two dollar signs.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p>{figures}</p><table>{rows}</table><p>{note}</p></div>'
    )


def _aligned(rows: list[list[str]], numeric: int) -> list[str]:
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]

    def padded(cell: str, column: int) -> str:
        gap = " " * (widths[column] - cell_len(cell))
        return gap + cell if column < numeric else cell + gap

    return ["  ".join(padded(cell, column) for column, cell in enumerate(row)).rstrip() for row in rows]


def _html_row(tag: str, cells: list[str], numeric: int) -> str:
    tagged = []
    for column, cell in enumerate(cells):
        side = "right" if column < numeric else "left"
        tagged.append(f'<{tag} style="text-align: {side}">{html.escape(cell)}</{tag}>')
    return f"<tr>{''.join(tagged)}</tr>"


def _figures(cluster: Record, total: float) -> list[str]:
    size = cluster["size"]
    cost = number(cluster["cost"] / size) if size else ""
    figures = [str(cluster["cluster"]), number(size), percent(size / (total or 1))]
    if "fitted_share" in cluster:
        figures.append(percent(cluster["fitted_share"]))
    figures.append(cost)
    if "moved" in cluster:
        figures.append("new" if cluster["moved"] is None else number(cluster["moved"]))
    return figures


def _features(cluster: Record) -> str:
    return _fitting(list(map(_feature, cluster["features"][:_FEATURES])), _FEATURES_WIDTH)


def _feature(feature: Record) -> str:
    name = clipped(feature["name"], _NAME_WIDTH)
    if "value" in feature:
        return (
            f"{name}={clipped(feature['value'], _NAME_WIDTH)} {feature['centre']:.0%} ({feature['rest']:.0%})"
        )
    return f"{name} {_figure(feature['centre'])} ({_figure(feature['rest'])})"


def percent(share: float) -> str:
    if share == 0 or share >= 0.01:
        return f"{share:.1%}"
    return "<0.01%" if share < 1e-4 else f"{share:.2%}"


def _exemplar(exemplar: Record) -> str:
    row, _, *kept = exemplar.values()
    text = f"row {row}"
    if kept:
        text += ": " + ", ".join(map(str, kept))
    return clipped(text, _EXEMPLAR_WIDTH)


def _figure(value: float) -> str:
    return f"{value:,.0f}" if 100 <= abs(value) < 1e10 else f"{value:.3g}"


def clipped(text: str, width: int) -> str:
    """Shorten text, and spell out the characters that could steer a terminal or start a line."""
    text = printable(text[: width + 1])
    return text if len(text) <= width else text[: width - 3] + "..."
