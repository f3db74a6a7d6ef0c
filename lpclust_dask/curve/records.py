"""A summary's facts and a curve, as JSON holds them."""

from lpclust_dask.curve.solution import Solution
from lpclust_dask.records import Record
from lpclust_dask.summary.state import Facts


def describe(facts: Facts) -> Record:
    """Return the JSON keys that every result shares."""
    spec = facts.spec
    sample = {"sample": facts.drawn._asdict()} if facts.drawn else {}
    return {
        "n": facts.rows,
        "d": facts.schema.d,
        "p": spec.p,
        "eps": spec.eps,
        "seed": spec.seed,
        "sketch": spec.sketch,
        "scaling": facts.schema.scaling,
        "weight": facts.weight,
        "dropped": facts.dropped,
        "bytes_read": facts.bytes_read,
        "summary_bytes": facts.nbytes,
        **sample,
    }


def describe_curve(solution: Solution) -> Record:
    suggestion = solution.suggestion
    assert suggestion is not None
    return describe(solution.facts) | {
        "metric": solution.objective.metric,
        "suggested_k": suggestion.k,
        "runners_up": list(suggestion.runners_up),
        "range_too_short": suggestion.range_too_short,
        "evidence": suggestion.evidence._asdict() if suggestion.evidence else None,
        "candidates": list(suggestion.candidates),
        "look_next": list(suggestion.look_next) if suggestion.look_next else None,
        "curve": [_describe_point(solution, k, suggestion.stabilities.get(k)) for k in solution.ks],
        "cost_of_one": solution.cost_of_one,
        "linear_estimate": {"cost": solution.linear.cost, "standard_error": solution.linear.error},
        "warnings": list(solution.warnings),
    }


def _describe_point(solution: Solution, k: int, stability: float | None) -> Record:
    point = solution.points[k]
    return {
        "k": k,
        "cost": point.cost,
        "low": point.low,
        "high": point.high,
        "exact": point.exact,
        "sizes": point.sizes.tolist(),
        "calinski_harabasz": _calinski_harabasz(solution, k, point.cost),
        "silhouette": point.silhouette,
        "stability": stability,
    }


def _calinski_harabasz(solution: Solution, k: int, cost: float) -> float | None:
    """The index splits a sum of squares, so it is defined for means alone."""
    rows = solution.facts.rows
    total = solution.cost_of_one
    is_defined = solution.objective.centres_are_means and 1 < k < rows
    if not is_defined or cost <= 1e-200 * total:
        return None
    return (total / cost - 1) * (rows - k) / (k - 1)
