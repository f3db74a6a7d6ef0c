"""What a pass met that no single batch can judge: filled gaps, unseen values, and drift."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.schema import gap_codes
from lpclust_dask.schema.batches import counted, listed
from lpclust_dask.schema.schema import Schema

_EXAMPLES = 3  # of a column's unseen values
_MOST_COLUMNS = 20  # that one message lists

_CHECKED_VALUES = 1 << 15  # of a batch, for drift
_CHECKED_ROWS = 64  # at least
_FEWEST_FAR_ROWS = 5
_FAR_SHARE = 0.1  # of the rows, from which a column has drifted
_NEARER_TO_ZERO = 5  # times, for a value to be far below a range that lies on one side of 0
_ROUNDING = 1e-6  # of a value that was float32 on one side


class Strays(NamedTuple):
    """The values of a batch that lie far from those of the fit, as in `Findings`."""

    far: Counter[int]
    codes: Counter[tuple[int, float]]


@dataclass(frozen=True)
class Findings:
    """Counts of rows, by column. They add up over batches and pieces."""

    rows: int = 0  # of which they are
    filled: Counter[int] = field(default_factory=Counter)  # by the column's place, as stored
    far: Counter[int] = field(default_factory=Counter)  # from the values of the fit; an estimate
    codes: Counter[tuple[int, float]] = field(default_factory=Counter)  # far values that look like gaps
    unseen: Counter[str] = field(default_factory=Counter)  # by the name of a categorical column
    examples: frozenset[tuple[str, str]] = frozenset()  # a few such names, each with an unseen value

    @staticmethod
    def of(rows: int, gaps: Array | None, strays: Strays, unseen: Counter[tuple[str, str]]) -> Findings:
        """`gaps` marks the values that were filled."""
        by_column: Counter[str] = Counter()
        for (name, _), count in unseen.items():
            by_column[name] += count
        filled = None if gaps is None else gaps.sum(axis=0)
        return Findings(rows, _nonzero(filled), *strays, by_column, _few(unseen))

    def plus(self, other: Findings) -> Findings:
        return Findings(
            self.rows + other.rows,
            self.filled + other.filled,
            self.far + other.far,
            self.codes + other.codes,
            self.unseen + other.unseen,
            _few(self.examples | other.examples),
        )

    def warnings(self, schema: Schema) -> list[str]:
        """`schema` is that which the rows were read under."""
        said = [self._of_gaps(schema)] if self.filled else []
        said += [self._of_unseen(name) for name in sorted(self.unseen)]
        drift = self.drift(schema)
        return [*said, drift] if drift else said

    def gap_codes(self, schema: Schema) -> list[tuple[str, float]]:
        """Return the names of columns, each with a code that it holds."""
        return [
            (schema.name(j), code)
            for (j, code), rows in sorted(self.codes.items())
            if rows >= gap_codes.FEWEST_ROWS
        ]

    def drift(self, schema: Schema) -> str | None:
        enough = max(_FAR_SHARE * self.rows, _FEWEST_FAR_ROWS)
        drifted = [j for j, far in sorted(self.far.items()) if far >= enough]
        return self._of_drift(drifted, schema) if drifted else None

    def _of_gaps(self, schema: Schema) -> str:
        names = schema.stored_columns
        gaps = [f"{n:,} in {names[j] if names else schema.name(j)!r}" for j, n in sorted(self.filled.items())]
        return f"Filled missing values with the column's mean: {_joined(gaps)}."

    def _of_unseen(self, name: str) -> str:
        values = sorted(repr(value[:40]) for column, value in self.examples if column == name)
        return (
            f"{name!r} has values that the fit never saw, such as {', '.join(values)}, in "
            f"{counted(self.unseen[name], 'row')}. They count as none of its values; "
            "to learn them, fit afresh."
        )

    def _of_drift(self, columns: Sequence[int], schema: Schema) -> str:
        assert schema.ranges is not None
        first, *others = columns
        low, high = schema.ranges[:, first]
        also = f" So does {listed([repr(schema.name(j)) for j in others], _MOST_COLUMNS)}." if others else ""
        return (
            f"{schema.name(first)!r} lies far from the values of the fit, which were mostly {low:,.6g} to "
            f"{high:,.6g}, in {self.far[first] / self.rows:.0%} of these rows.{also} If a unit has "
            "changed, as from dollars to cents, convert it; if the data has, fit afresh."
        )


def added(parts: Iterable[Findings]) -> Findings:
    return reduce(Findings.plus, parts, Findings())


def strays_in(rows: Rows, schema: Schema) -> Strays:
    """Estimate, for each column that has a range, how many rows lie far outside it."""
    if schema.ranges is None or not isinstance(rows, np.ndarray) or len(rows) < gap_codes.FEWEST_ROWS:
        return Strays(Counter(), Counter())
    numeric = schema.ranges.shape[1]
    step = math.ceil(len(rows) / max(_CHECKED_VALUES // numeric, _CHECKED_ROWS))
    checked = rows[::step, :numeric]
    is_far = _are_far(checked, schema.ranges, schema.factors)
    if not is_far.any():
        return Strays(Counter(), Counter())
    codes = gap_codes.as_codes(checked[is_far])
    is_code = np.isfinite(codes)
    found = Counter(zip(is_far.nonzero()[1][is_code].tolist(), codes[is_code].tolist(), strict=True))
    found = Counter(dict(found.most_common(_MOST_COLUMNS)))
    return Strays(_nonzero(np.rint(is_far.mean(axis=0) * len(rows))), found)


def _are_far(values: Array, ranges: Array, factors: Array | None) -> Array:
    """A column that hardly varied in the fit may stray as far as a typical one, since that costs no more."""
    low, high = ranges
    scale = 1 if factors is None else factors[: len(low)]
    margin = np.maximum(high - low, np.median((high - low) * scale) / scale) + _ROUNDING * np.maximum(
        -low, high
    )
    has_shrunk = _NEARER_TO_ZERO * np.abs(values, dtype=float) < np.maximum(low, -high)
    return (values < low - margin) | (values > high + margin) | has_shrunk


def _nonzero(counts: Array | None) -> Counter[int]:
    return Counter({} if counts is None else {j: int(counts[j]) for j in np.flatnonzero(counts).tolist()})


def _few(examples: Iterable[tuple[str, str]]) -> frozenset[tuple[str, str]]:
    """Keep each column's first values in sorted order, which no order of merging changes."""
    kept = []
    counts: Counter[str] = Counter()
    for name, value in sorted(examples):
        counts[name] += 1
        if counts[name] <= _EXAMPLES:
            kept.append((name, value))
    return frozenset(kept)


def _joined(parts: Sequence[str]) -> str:
    more = len(parts) - _MOST_COLUMNS
    return ", ".join(parts[:_MOST_COLUMNS]) + (
        f", and others in {counted(more, 'column')}" if more > 0 else ""
    )
