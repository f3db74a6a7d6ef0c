"""A curve in words and table cells, the same in a terminal, a notebook and a plot."""

from typing import Any


def objective(p: float) -> str:
    return {1: "k-medians (p=1)", 2: "k-means (p=2)"}.get(p, f"p={p:g}")  # type: ignore[call-overload]


def number(value: float) -> str:
    """Return four digits or more, with an exponent only for the very large and very small."""
    if value >= 1e10:
        return f"{value:.3e}"
    return f"{value:,.0f}" if value >= 1e3 else f"{value:.4g}"


def interval(low: float, high: float) -> str:
    return f"{number(low)} to {number(high)}"


def shares(result: dict[str, Any]) -> list[float]:
    """Return each cost as a share of cost(1)."""
    return [point["cost"] / (result["cost_of_one"] or 1) for point in result["curve"]]


def table(result: dict[str, Any]) -> list[list[str]]:
    """Return a row of headings, then a row for each k."""
    rows = [["k", "cost", "90% interval", "of cost(1)", "smallest cluster"]]
    for point, share in zip(result["curve"], shares(result), strict=True):
        bounds = "exact" if point["exact"] else interval(point["low"], point["high"])
        percent = f"{share:.1%}" if share >= 0.001 or share == 0 else f"{100 * share:.1g}%"
        rows.append([str(point["k"]), number(point["cost"]), bounds, percent, number(min(point["sizes"]))])
    return rows


def verdict(result: dict[str, Any]) -> str:
    best, others = result["suggested_k"], ", ".join(map(str, result["runners_up"]))
    if best is None:
        said = ["No clear k." + (f" There is a slight bend at {others}." if others else "")]
    else:
        said = [f"Suggested k: {best}." + (f" Runners-up: {others}." if others else "")]
        sizes = next(point["sizes"] for point in result["curve"] if point["k"] == best)
        if tiny := sum(size < 0.005 * sum(sizes) / best for size in sizes):
            said.append(f"{tiny} of its clusters {'are' if tiny > 1 else 'is'} tiny, and may be outliers.")
    if result["range_too_short"]:
        said.append("The range may be too short to tell: try a larger k.")
    return " ".join(said)
