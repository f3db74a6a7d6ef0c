"""The usual values of each column in a fit, against which new data is checked for drift."""

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.summary.state import SummaryState

_FEWEST_ROWS = 30  # fewer say little of what is usual
_SAMPLED_ROWS = 1024
_TAIL = 0.01  # of the rows, beyond each end of a range


def usual_ranges(summary: SummaryState) -> Array | None:
    """Return the low and the high end for each numeric column, in the data's own units.

    Weights are ignored. The coreset favours far rows, so the ranges err on the wide side.
    """
    schema = summary.schema
    coreset = summary.coreset
    if not schema.numeric or not summary.has_own_values or summary.rows < _FEWEST_ROWS:
        return None
    rows = schema.unscaled(coreset.points[:: len(coreset) // _SAMPLED_ROWS + 1])
    ordered = np.sort(rows[:, : schema.numeric], axis=0)
    tail = int(_TAIL * len(ordered))
    return ordered[[tail, -1 - tail]].astype(np.float64)
