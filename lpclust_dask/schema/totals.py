"""A row of totals, which would count as one far outlier."""

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.errors import InputError
from lpclust_dask.schema.batches import Place
from lpclust_dask.schema.identifiers import FEWEST_ROWS

_LAST_ROWS = 3  # among which it may be, since a mean or a note may follow it
_TOLERANCE = 1e-3  # relative, for numbers that were rounded before they were saved
_TIMES_ANY_OTHER = 3  # in 1, 2, 4, 8, ... too, the last is about the sum of the rest
_GLANCED_ROWS = 16


def refuse_totals(rows: Array, place: Place, earlier: Array | float = 0, is_labelled: bool = False) -> None:
    """Stop at a row near the end that sums those above it, or at a first row that sums the others.

    `earlier` has the sums of the table's rows before these. A last row that `is_labelled` as a total is
    believed in a short table too.
    """
    if not rows.size or place.row + len(rows) <= (2 if is_labelled else FEWEST_ROWS):
        return
    end = _end(rows)
    least_ratio = 0 if is_labelled else _TIMES_ANY_OTHER
    last = range(max(end - (1 if is_labelled else _LAST_ROWS), 0), end)
    glance = rows[1 : last.start : len(rows) // _GLANCED_ROWS + 1]
    if not _exceeds(rows[[0, *last]], glance, least_ratio).any():  # so most tables are never summed
        return
    for row in last:
        if _is_sum(rows[row], rows[:row], earlier, least_ratio):
            raise InputError(f"{place.after(row)} is the total of the rows above; delete it")
    if not place.row and not is_labelled and _is_sum(rows[0], rows[1:], 0, least_ratio):
        raise InputError(f"{place} is the total of the rows below; delete it")


def column_sums(rows: Array) -> Array:
    """Return them without the gaps."""
    with np.errstate(all="ignore"):
        sums = np.ones(len(rows)) @ rows
        if np.isnan(sums).any():
            sums = np.nansum(rows, axis=0, dtype=np.float64)
    return np.asarray(sums)


def _end(rows: Array) -> int:
    """Return the number of rows without the empty ones at the end."""
    if not np.isnan(rows[-1]).all():
        return len(rows)
    return int(np.flatnonzero(~np.isnan(rows).all(axis=1)).max(initial=-1)) + 1


def _is_sum(row: Array, others: Array, earlier: Array | float, least_ratio: float) -> bool:
    sums = column_sums(others) + earlier
    with np.errstate(all="ignore"):
        is_sum = np.isfinite(sums) & np.isclose(sums, row, rtol=_TOLERANCE, atol=0)
    return bool(is_sum.any() and _exceeds(row[is_sum], others[:, is_sum], least_ratio).any())


def _exceeds(values: Array, others: Array, ratio: float) -> Array:
    with np.errstate(all="ignore"):
        return np.abs(values) > ratio * np.fmax.reduce(np.abs(others), axis=0, initial=0)
