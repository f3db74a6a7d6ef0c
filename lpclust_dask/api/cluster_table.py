"""Clusters in words and table cells, the same in a terminal and a notebook. A user's text stays text."""

import html
from typing import Any

from lpclust_dask.api.wording import interval, number

_LARGEST, _SMALLEST = 20, 5  # clusters that a long table shows
_NUMERIC = 4  # leading columns
_FEATURES = 3
_NAME_WIDTH, _FEATURES_WIDTH, _EXEMPLAR_WIDTH = 24, 54, 40


def fields(result: dict[str, Any]) -> dict[str, str]:
    """Return the figures of the whole clustering, by name."""
    said = {"exact cost": number(result["cost"])}
    if result["estimate"] is not None:
        said |= {
            "estimate": number(result["estimate"]),
            "90% interval": interval(result["low"], result["high"]),
        }
    now, then = result["cost_per_row"], result["fitted_cost_per_row"]
    if now is not None:
        said["cost a row"] = number(now)
        if result["estimate"] is None and then is not None:
            said["when fitted"] = number(then) + (f" (now {now / then - 1:+.1%})" if then else "")
    return said | {"rows": f"{result['n']:,}", "clusters": f"{len(result['sizes']):,}"}


def table(result: dict[str, Any]) -> tuple[list[list[str]], str]:
    """Return a row of headings and a row for each cluster, largest first; and a note on what is left out."""
    clusters, total = sorted(result["clusters"], key=lambda one: -one["size"]), sum(result["sizes"])
    rows, note = [["cluster", "size", "share", "cost a row", "centre (the rest)", "most central"]], ""
    if len(clusters) <= _LARGEST + _SMALLEST + 1:
        return rows + [_cells(one, total) for one in clusters], note
    rows += [_cells(one, total) for one in clusters[:_LARGEST]]
    rows += [["...", *[""] * 5], *(_cells(one, total) for one in clusters[-_SMALLEST:])]
    median = number(clusters[len(clusters) // 2]["size"])
    return (
        rows,
        f"The {_LARGEST} largest and {_SMALLEST} smallest of {len(clusters):,}; the median size is {median}.",
    )


def as_text(result: dict[str, Any]) -> str:
    from rich.cells import cell_len

    def padded(cell: str, column: int) -> str:
        gap = " " * (widths[column] - cell_len(cell))
        return gap + cell if column < _NUMERIC else cell + gap

    rows, note = table(result)
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    lines = [f"{name:<12}  {value}" for name, value in fields(result).items()]
    lines += ["", *("  ".join(map(padded, row, range(len(row)))).rstrip() for row in rows), note]
    return "\n".join(lines).rstrip()


def as_html(result: dict[str, Any]) -> str:
    def line(tag: str, cells: list[str]) -> str:
        sides = ["right"] * _NUMERIC + ["left"] * (len(cells) - _NUMERIC)
        pairs = zip(sides, map(html.escape, cells), strict=True)
        return "<tr>" + "".join(f'<{tag} style="text-align: {a}">{b}</{tag}>' for a, b in pairs) + "</tr>"

    (head, *body), note = table(result)
    figures = "; ".join(f"{name}: {value}" for name, value in fields(result).items())
    rows = line("th", head) + "".join(line("td", row) for row in body)
    # Without these classes a notebook would typeset what stands between two dollar signs.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p>{figures}</p><table>{rows}</table><p>{note}</p></div>'
    )


def _cells(cluster: dict[str, Any], total: float) -> list[str]:
    size, share = cluster["size"], cluster["size"] / (total or 1)
    percent = "<0.01%" if 0 < share < 1e-4 else f"{share:.{1 if share >= 0.01 or not share else 2}%}"
    features = [
        f"{_clipped(one['name'], _NAME_WIDTH)} {_figure(one['centre'])} ({_figure(one['rest'])})"
        for one in cluster["features"][:_FEATURES]
    ]
    while features[1:] and len(", ".join(features)) > _FEATURES_WIDTH:
        features.pop()
    cost = number(cluster["cost"] / size) if size else ""
    central = _exemplar(cluster["exemplars"][0]) if cluster["exemplars"] else ""
    return [str(cluster["cluster"]), number(size), percent, cost, ", ".join(features), central]


def _exemplar(exemplar: dict[str, Any]) -> str:
    row, _, *kept = exemplar.values()
    return _clipped(f"row {row}" + (": " if kept else "") + ", ".join(map(str, kept)), _EXEMPLAR_WIDTH)


def _figure(value: float) -> str:
    return f"{value:,.0f}" if 100 <= abs(value) < 1e10 else f"{value:.3g}"


def _clipped(text: str, width: int) -> str:
    """Shorten text, and spell out the characters that could steer a terminal or start a line."""
    text = "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text[: width + 1])
    return text if len(text) <= width else text[: width - 3] + "..."
