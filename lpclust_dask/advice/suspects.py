"""Columns that would lead a clustering astray: a flag that splits the clusters, and a few extreme rows.

All are judged on a dense coreset in the data's own columns. It holds the far rows for certain. A quick test
on a few rows rules most columns out, so wide data costs little.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.schema.schema import Schema
from lpclust_dask.summary.state import SummaryState

_FEWEST_ROWS = 20
_GLANCED_ROWS = 256
_MOST_SUSPECTS = 32  # columns that get a closer look
_MOST_NAMED = 3  # columns, for each kind of warning

_MOST_CLUSTERS = 256  # among which twins are sought
_SPLIT_GAP = 0.9  # of the gap between a flag's values, by which the centres of twins differ
_SPLIT_SHARE = 0.8  # of the squared distance between twins that the flag makes
_TWINNED_SHARE = 0.5  # of the rows that have the flag's rarer value

_FEW_SHARE = 0.005  # of the rows, at each end of a column
_FEW_ROWS = 5  # are few too,
_FEW_SHARE_AT_MOST = 0.025  # unless they are more than this share
_SORTED_ONE_IN = 16  # values; the lowest of them hold those few as a rule
_EXTREME = 3  # times the range of the other values, beyond its end
_FLATTENING_SHARE = 0.5  # of a column's variance


class Columns:
    """The numeric columns of a coreset."""

    def __init__(self, summary: SummaryState) -> None:
        coreset = summary.coreset
        self._schema = summary.schema
        self._rows = summary.rows
        self._points = coreset.points
        self._weights = coreset.weights / coreset.weights.sum()
        self._glance = self._points[:: len(coreset) // _GLANCED_ROWS + 1, : self._schema.numeric]

    @staticmethod
    def can_judge(summary: SummaryState) -> bool:
        return summary.has_own_values and len(summary.coreset) >= _FEWEST_ROWS

    def flags(self, labels: Array) -> list[str]:
        """Find columns of two values that set apart twins, which are clusters alike in all else."""
        if self._schema.d == 1 or not 0 < labels.max() < _MOST_CLUSTERS:
            return []
        glanced = np.flatnonzero(_has_two_values_at_most(self._glance))
        suspects = glanced[_has_two_values_at_most(self._points[:, glanced])]
        if not len(suspects):
            return []
        clusters = _Clusters.of(self._points, self._weights, labels)
        found = [j for j in suspects.tolist() if clusters.are_split_by(j, np.ptp(self._points[:, j]))]
        return [
            (
                f"{self._schema.name(j)!r} has only two values, and it alone splits clusters that are alike "
                f"in all else. Unless you want that, {_leave_out(self._schema)}."
            )
            for j in found[:_MOST_NAMED]
        ]

    def extremes(self, labels: Array | None) -> list[str]:
        """Find a few rows far beyond the rest of a column, if they set its scale or take a cluster."""
        numeric = self._points[:, : self._schema.numeric]
        low, high = np.quantile(self._glance, [0.25, 0.75], axis=0)
        beyond = np.maximum(numeric.max(axis=0) - high, low - numeric.min(axis=0))
        spread = np.where(high > low, high - low, np.ptp(self._glance, axis=0))
        reach = np.divide(beyond, spread, out=np.zeros(len(spread)), where=spread > 0)
        suspects = [j for j in np.argsort(-reach)[:_MOST_SUSPECTS].tolist() if reach[j] > _EXTREME]
        return [warning for j in suspects for warning in self._extreme(j, labels)][:_MOST_NAMED]

    def _values(self, column: int) -> Array:
        """Return a column in the data's own units."""
        return self._points[:, column] / _factors(self._schema)[column]

    def _extreme(self, column: int, labels: Array | None) -> Iterator[str]:
        values = self._values(column)
        few = max(_FEW_SHARE, min(_FEW_ROWS / self._rows, _FEW_SHARE_AT_MOST))
        low = _quantile(values, self._weights, few)
        high = -_quantile(-values, self._weights, few)
        beyond = np.maximum(values - high, low - values)
        is_extreme = beyond > _EXTREME * (high - low)
        if low >= high or not is_extreme.any():
            return
        if self._schema.scaling == "standardize" and self._set_the_scale(values, is_extreme):
            effect = "They set its scale, so its other differences hardly count"
        elif labels is not None and self._take_a_cluster(labels, is_extreme):
            effect = "They take a cluster for themselves"
        else:
            return
        share = self._weights[is_extreme].sum()
        yield (
            f"{self._schema.name(column)!r} has extreme values in {100 * share:.2g}% of the rows, as far as "
            f"{values[beyond.argmax()]:,.8g} where nearly all others are {low:,.6g} to {high:,.6g}. "
            f"{effect}. Correct or remove these rows, or cap the column or take its logarithm."
        )

    def _set_the_scale(self, values: Array, is_extreme: Array) -> bool:
        squares = self._weights * (values - self._weights @ values) ** 2
        return bool(squares[is_extreme].sum() > _FLATTENING_SHARE * squares.sum())

    def _take_a_cluster(self, labels: Array, is_extreme: Array) -> bool:
        sizes = np.bincount(labels, self._weights)
        return bool((2 * np.bincount(labels, self._weights * is_extreme) > sizes).any())


class _Clusters(NamedTuple):
    sizes: Array
    means: Array
    gaps: Array  # the squared distance between each two means
    variances: Array  # of each cluster, in each column

    @staticmethod
    def of(points: Array, weights: Array, labels: Array) -> "_Clusters":
        members = [labels == cluster for cluster in np.unique(labels)]
        means = np.array([np.average(points[rows], 0, weights[rows]) for rows in members])
        variances = [
            np.average((points[rows] - mean) ** 2, 0, weights[rows])
            for rows, mean in zip(members, means, strict=True)
        ]
        gaps = [((means - mean) ** 2).sum(axis=1) for mean in means]
        return _Clusters(
            np.array([weights[rows].sum() for rows in members]), means, np.array(gaps), np.array(variances)
        )

    def are_split_by(self, column: int, gap: float) -> bool:
        """`gap` is that between the column's two values. Twins overlap in the other columns."""
        means = self.means[:, column]
        if not gap or np.ptp(means) < _SPLIT_GAP * gap:
            return False
        own = (means[:, None] - means) ** 2
        spreads = self.variances.sum(axis=1) - self.variances[:, column]
        overlap = self.gaps - own <= np.maximum.outer(spreads, spreads)
        twins = (own >= (_SPLIT_GAP * gap) ** 2) & (own >= _SPLIT_SHARE * self.gaps) & overlap
        high_share = self.sizes * (means - means.min()) / np.ptp(means)
        rarer = min(high_share, self.sizes - high_share, key=np.sum)
        return bool(rarer[twins.any(axis=1)].sum() >= _TWINNED_SHARE * rarer.sum())


def _leave_out(schema: Schema) -> str:
    """Only named columns can be excluded."""
    return "`exclude` it" if schema.columns and not schema.vector else "leave it out of the data"


def _factors(schema: Schema) -> Array:
    return np.ones(schema.numeric) if schema.factors is None else schema.factors[: schema.numeric]


def _has_two_values_at_most(points: Array) -> Array:
    return ((points == points.min(axis=0)) | (points == points.max(axis=0))).all(axis=0)


def _quantile(values: Array, weights: Array, share: float) -> float:
    """Return the least value that has more than this share of the weight at or below it."""
    wanted = share * (1 + 1e-9)
    last = len(values) // _SORTED_ONE_IN
    rows = np.flatnonzero(values <= np.partition(values, last)[last])
    if weights[rows].sum() <= 2 * wanted:
        rows = np.arange(len(values))
    order = rows[np.argsort(values[rows])]
    return float(values[order[np.searchsorted(np.cumsum(weights[order]), wanted, "right")]])
