"""Warnings about columns and rows that are probably not what the user meant to cluster."""

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.centres import column_costs
from lpclust_dask.geometry.sparse_centres import SparseCentreFinder
from lpclust_dask.summary.state import SummaryState

_DOMINANT_SHARE = 0.95
_GLANCE = 1024  # rows that are enough to rule a column out
_HUGE = 1e19
_SENTINELS = np.array(
    [
        999,
        9999,
        99999,
        999999,
        999.9,
        9999.9,
        2**15 - 1,
        2**15,
        2**16 - 1,
        2**31 - 1,
        2**31,
        2**32 - 1,
        2**63,
    ],
    float,
)
_APART = 8  # times as far from 0 as any other value in its column
_WAY_OUT = "which looks like a fill value for missing data. If it is, make it NaN and use --missing drop."


def zero_rows(count: int) -> str | None:
    if not count:
        return None
    return (
        f"{count:,} {'row is' if count == 1 else 'rows are'} all zeros, which --normalize cannot scale to "
        "length 1. They count at the origin; if they stand for missing data, leave them out."
    )


def dominant_column(summary: SummaryState) -> str | None:
    """A sketched column cannot be named, but in the fold it still stands out as one loud slot."""
    slots, weights, p = summary.coreset.points, summary.coreset.weights, summary.spec.p
    if len(weights) < 10 or slots.shape[1] == 1:
        return None
    if summary.coreset.is_sparse:
        columns, costs = SparseCentreFinder(slots, weights, p).column_costs()
    else:
        columns, step = np.arange(slots.shape[1]), len(weights) // (16 * _GLANCE) + 1
        for every in sorted({step, 1}, reverse=True):  # a part of a large coreset is enough to rule it out
            own = weights[::every].copy()
            costs = column_costs(slots[::every], own, np.zeros((1, len(own)), np.int32), p)[0]
            if costs.max() < 0.5 * costs.sum():
                return None
    if len(costs) < 2 or costs.max() <= _DOMINANT_SHARE * costs.sum():
        return None
    if summary.sketch.keeps_columns:
        who = f"{summary.schema.name(int(columns[costs.argmax()]))!r} makes {costs.max() / costs.sum():.1%}"
    else:
        who = "One column seems to make nearly all"
    return (
        f"{who} of cost(1). If it is an id or a timestamp, --exclude it; if its unit differs, --standardize."
    )


def fill_value(summary: SummaryState) -> str | None:
    """Look for a huge or customary number far beyond the rest of its column. Far rows are in the coreset."""
    slots, factors = summary.coreset.points, summary.schema.factors
    if not summary.sketch.keeps_columns:
        peaks = np.maximum(slots.max(axis=1), -slots.min(axis=1))
        hidden = (
            summary.spec.sketch == "fold" and 0 < peaks.min() < 1e-9 * peaks.max() and peaks.max() >= _HUGE
        )
        return f"Some rows hold a huge number, {_WAY_OUT}" if hidden else None
    if summary.coreset.is_sparse:
        columns, ends = slots.indices, slots.data
    else:
        columns, ends = np.tile(np.arange(slots.shape[1]), 2), np.append(slots.min(axis=0), slots.max(axis=0))
    values = ends.astype(float) / (1 if factors is None else factors[columns])
    for at in np.flatnonzero(_is_suspect(np.abs(values)))[:_GLANCE]:
        column = slots[:, [columns[at]]]
        column = (column.toarray() if summary.coreset.is_sparse else column).ravel()
        filled = column == ends[at]
        apart = _APART if abs(values[at]) < _HUGE else 1e6
        if not filled.all() and apart * np.abs(column[~filled]).max() < abs(ends[at]):
            share = summary.coreset.weights[filled].sum() / summary.coreset.weights.sum()
            name = summary.schema.name(int(columns[at]))
            return f"{name!r} holds {values[at]:.8g} in {100 * share:.3g}% of the rows, {_WAY_OUT}"
    return None


def _is_suspect(sizes: Array) -> Array:
    suspect = sizes >= _HUGE
    large = np.flatnonzero(sizes > 900)
    suspect[large] |= np.isclose(sizes[large, None], _SENTINELS, rtol=1e-7).any(axis=1)
    return suspect
