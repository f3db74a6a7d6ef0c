"""The labels of the coreset's rows at many ks, in little more memory than those at one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lpclust_dask.arrays import Array


@dataclass(frozen=True, eq=False, repr=False)
class Partition:
    """Labels, stored as what differs from those at a nearby k."""

    base: Partition | None
    numbers: Array  # what each of the base's clusters is called here; without a base, the labels
    rows: Array  # that do not follow their cluster
    their_labels: Array

    def labels(self) -> Array:
        changes = []
        first = self
        while first.base is not None:
            changes.append(first)
            first = first.base
        labels = first.numbers.astype(np.int32)
        for change in reversed(changes):
            labels = change.numbers.astype(np.int32).take(labels)
            labels[change.rows] = change.their_labels
        return labels


class PartitionChain:
    """Stores each labelling against the one before it."""

    def __init__(self) -> None:
        self._last: Partition | None = None
        self._last_labels = np.empty(0, np.int32)

    def add(self, labels: Array) -> Partition:
        numbers = labels
        rows = np.empty(0, np.int64)
        if self._last is not None:
            numbers = np.zeros(self._last_labels.max() + 1, np.int32)
            numbers[self._last_labels] = labels  # any one row speaks for its cluster
            rows = np.flatnonzero(numbers[self._last_labels] != labels)
        self._last = Partition(self._last, _compact(numbers), _compact(rows), _compact(labels[rows]))
        self._last_labels = labels
        return self._last


def _compact(values: Array) -> Array:
    return values.astype(np.min_scalar_type(values.max(initial=0)))
