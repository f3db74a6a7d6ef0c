"""A curve in words and table cells, the same in a terminal, a notebook and a plot."""

import math
from collections.abc import Sequence

from lpclust_dask.records import Record
from lpclust_dask.spec import STABLE

_ROWS = 50  # the longest table that is shown whole
_SPREAD_ROWS = 24  # of a longer one, beside those that the verdict names
_SHARES = (0.95, 0.9, 0.75, 0.5, 0.25, 0.1)  # of cost(1)
_SHARES_NAMED = 3  # the least of them that are reached
_NEXT_KS = 50  # about the most that a proposed range holds
_TINY_SHARE = 0.005  # of the mean size, under which a cluster may be outliers


def printable(text: object) -> str:
    """Return text in which a file's or a column's name cannot steer the terminal or start a line."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text))


def number(value: float) -> str:
    """Return four digits or more, with an exponent only for the very large and very small."""
    if value >= 1e10:
        return f"{value:.3e}"
    return f"{value:,.0f}" if value >= 1e3 else f"{value:.4g}"


def shape(result: Record) -> str:
    counts = f"{_counted(result['n'], 'row')}, {_counted(result['d'], 'column')}"
    return f"about {counts}, sampled" if "sample" in result else counts


def interval(low: float, high: float) -> str:
    """Ends that would read the same get more digits."""
    if low == high:
        return "exact"
    if number(low) != number(high):
        return f"{number(low)} to {number(high)}"
    digits = 2 + math.ceil(math.log10(abs(high) / (high - low)))
    return f"{low:,.{digits}g} to {high:,.{digits}g}"


def share(result: Record, point: Record) -> float:
    """Return a cost as a share of cost(1)."""
    return float(point["cost"] / (result["cost_of_one"] or 1))


def shown(result: Record) -> list[Record]:
    """Return the points that a table lists: all, or those that matter and others at even ratios."""
    points = result["curve"]
    if len(points) <= _ROWS:
        return list(points)
    named = {*result["runners_up"], *result["candidates"], *_reaching(result).values(), *_stable(result)}
    kept = {round(len(points) ** (step / _SPREAD_ROWS)) - 1 for step in range(_SPREAD_ROWS + 1)}
    for at, point in enumerate(points):
        if point["k"] == result["suggested_k"]:
            kept.update(range(at - 2, at + 3))
        elif point["k"] in named:
            kept.add(at)
    return [point for at, point in enumerate(points) if at in kept]


def left_out(result: Record) -> list[str]:
    """Return a note if the table is abridged."""
    listed = len(shown(result))
    count = len(result["curve"])
    note = f"The table shows {listed} of the {count:,} ks. The JSON, the CSV and to_pandas() list them all."
    return [note] if listed < count else []


def table(result: Record) -> list[list[str]]:
    """Return a row of headings, then a row for each point that is shown."""
    rows = [["k", "cost", "90% interval", "of cost(1)", "silhouette", "stability", "smallest cluster"]]
    for point in shown(result):
        cost = number(point["cost"])
        bounds = "exact" if point["exact"] else interval(point["low"], point["high"])
        part = share(result, point)
        percent = f"{part:.1%}" if part >= 0.001 or part == 0 else f"{100 * part:.1g}%"
        silhouette = "" if point["silhouette"] is None else f"{point['silhouette']:.3f}"
        stability = "" if point["stability"] is None else f"{point['stability']:.2f}"
        smallest = number(min(point["sizes"]))
        rows.append([str(point["k"]), cost, bounds, percent, silhouette, stability, smallest])
    return rows


def as_text(result: Record) -> str:
    rows = table(result)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.rjust, row, widths)).rstrip() for row in rows]
    return "\n".join([*lines, *left_out(result), verdict(result)])


def as_html(result: Record) -> str:
    """It holds numbers and our own words only, so nothing needs escaping."""
    head, *body = table(result)
    rows = ["".join(f"<th>{cell}</th>" for cell in head)]
    rows += ["".join(f"<td>{cell}</td>" for cell in row) for row in body]
    cells = "".join(f"<tr>{row}</tr>" for row in rows)
    notes = "".join(f"<p>{note}</p>" for note in left_out(result))
    said = verdict(result).replace("\n", "<br>")
    return f"<p>{said}</p><table>{cells}</table>{notes}"


def verdict(result: Record) -> str:
    """Return the answer, its evidence and what to try next, each on a line."""
    said = _no_clear_k(result) if result["suggested_k"] is None else _clear_k(result)
    if result["look_next"]:
        low, high = result["look_next"]
        step = math.ceil((high - low) / _NEXT_KS)
        ks = f"range({low}, {high + 1}, {step})" if step > 1 else f"range({low}, {high + 1})"
        said.append(f"The ks are too far apart to tell more. Look from {low} to {high} next: `k={ks}`.")
    last = result["curve"][-1]["k"]
    if result["range_too_short"]:
        said.append(f"The range may be too short: there are signs of clusters past k={last}. Try a larger k.")
    elif result["look_next"] and result["candidates"][:1] == [last]:
        said.append("The best candidate is the last k, so a larger one may be better still.")
    if "sample" in result:
        said.append(f"All of this is estimated from {_sample(result)}, which can miss a rare cluster.")
    return "\n".join(said)


def _sample(result: Record) -> str:
    drawn = result["sample"]
    return f"a sample of {drawn['units']:,} of the {drawn['all_units']:,} {drawn['unit']}"


def _clear_k(result: Record) -> list[str]:
    best = result["suggested_k"]
    answer = f"Suggested k: {best}."
    if result["runners_up"]:
        answer += f" Runners-up: {_listed(result['runners_up'])}."
    said = [answer, _reasons(result["evidence"])]
    sizes = next(point["sizes"] for point in result["curve"] if point["k"] == best)
    least = _TINY_SHARE * sum(sizes) / best
    if tiny := sum(size < least for size in sizes):
        said.append(f"{tiny} of its clusters {'are' if tiny > 1 else 'is'} tiny, and may be outliers.")
    return said


def _reasons(evidence: Record) -> str:
    if evidence["rule"] == "stability":
        return "The curve bends there, the clusters are stable, and the density mostly dips between them."
    reasons = []
    if evidence["bend"] is None:
        reasons.append("the cost falls to 0 there")
    elif evidence["rule"] == "bend":
        reasons.append(f"the curve falls {evidence['bend']:,.0f} times as steeply into it as after it")
    if evidence["valley_depth"] is not None:
        depth = f"typically by {evidence['valley_depth']:.0%}"
        reasons.append(f"the density dips between each cluster and its nearest neighbour, {depth}")
    why = ", and ".join(reasons)
    return f"{why[0].upper()}{why[1:]}."


def _no_clear_k(result: Record) -> list[str]:
    said = ["No clear k."]
    if weak := result["candidates"]:
        heading = "Weak candidates, best first" if len(weak) > 1 else "Weak candidate"
        said[0] += f" {heading}: {_listed(weak)}."
        if not result["look_next"] and not result["range_too_short"]:
            said.append("At the best ks, some neighbouring clusters run into each other.")
    if stable := _stable(result):
        return [*said, _segments(stable)]
    if any(point["stability"] is not None for point in result["curve"]):
        said.append("None of the ks that were tested gives stable segments.")
    if reached := _reaching(result):
        steps = ", ".join(f"{part:.0%} at k={k}" for part, k in reached.items())
        said.append(f"As a share of cost(1), the cost first reaches {steps}.")
    return said


def _segments(stable: dict[int, float]) -> str:
    ks = _in_words([f"k={k}" for k in stable])
    parts = _in_words([f"{part:.0%}" for part in stable.values()])
    verb = "remove" if len(stable) > 1 else "removes"
    return f"You can still cut stable segments at {ks}, which {verb} {parts} of cost(1)."


def _stable(result: Record) -> dict[int, float]:
    """Return the share of cost(1) that each stable k removes."""
    stable = (point for point in result["curve"] if (point["stability"] or 0) >= STABLE)
    return {point["k"]: 1 - share(result, point) for point in stable}


def _reaching(result: Record) -> dict[float, int]:
    """Return the smallest k whose cost is at most each share. A k stands once, for the least share."""
    if not result["cost_of_one"]:
        return {}
    least_shares = {}
    for part in _SHARES:
        ks = [point["k"] for point in result["curve"] if share(result, point) <= part]
        if ks:
            least_shares[ks[0]] = part
    named = list(least_shares)[-_SHARES_NAMED:]
    return {least_shares[k]: k for k in named}


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def _in_words(items: Sequence[str]) -> str:
    *others, last = items
    return f"{', '.join(others)} and {last}" if others else last


def _listed(ks: Sequence[int]) -> str:
    return ", ".join(map(str, ks))
