"""What the job needs from a construction. Nothing above this package knows which one it has."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.sketch.row_fold import FoldedRows

Z_90 = 1.645  # standard errors on either side of a 90% interval


class Estimate(NamedTuple):
    cost: float
    error: float  # one standard error


# Estimates the cost of each row of labels. A row labelled -1 is in no cluster. Threads may share one.
PartitionCosts = Callable[[Array], list[Estimate]]


class Draw(NamedTuple):
    """One output of the paper's main lemma, with weights scaled to sum to 1."""

    column: int
    alpha: float  # the column's l_p norm about its mean
    beta: float  # and about its best centre


class RowMap(Protocol):
    """A linear map from d columns to `width` sketch coordinates, on which distances can be estimated."""

    width: int
    keeps_columns: bool  # the coordinates are the columns themselves, so nothing is lost

    def apply(self, rows: Rows) -> Array:
        """Return the rows' coordinates, in the precision of the rows."""

    def seed(
        self, coordinates: Array, weights: Array, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Choose up to `count` rows by D^p sampling. Return them, and each row's cost at the nearest."""

    def group(self, batches: Iterable[Array], anchors: Array) -> Iterator[tuple[Array, Array]]:
        """Yield for each batch a near anchor for each row, and its cost there, well enough to sample by."""


class CostEstimator(Protocol):
    """What the final stage needs, whether or not the coreset's rows were sketched."""

    keeps_columns: bool
    overfit: float  # the share of the cost that one more centre can gain by fitting the sketch's own noise

    def search_coordinates(self, coordinates: Array) -> Array:
        """Return other coordinates, in which a plain l_p search finds good partitions."""

    def partition_costs(self, coordinates: Array, weights: Array) -> PartitionCosts:
        """Prepare these rows once, for any number of partitions."""


class RowSketch(RowMap, CostEstimator, Protocol):
    """The sketch of the coreset's rows, from which the cost of any cluster of them is estimated."""


class LinearScheme(Protocol):
    """How all rows are summed into one linear sketch, and how their cost is read back."""

    @property
    def columns(self) -> RowMap:
        """The map that rows pass through before they are folded together."""

    @property
    def mixed_shape(self) -> tuple[int, int]:
        """The shape of whatever the scheme sums beside the folded rows."""

    def mix(self, rows: Rows, weights: Array, ids: Array, mixed: Array) -> None:
        """Add the rows to that sum."""

    def cost(self, folded: FoldedRows, mixed: Array) -> Estimate:
        """Estimate the cost of all rows as one cluster."""

    def draws(self, mixed: Array) -> list[Draw]:
        """Draw columns in proportion to their cost about the mean."""
