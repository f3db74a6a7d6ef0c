"""The answer of `assign`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from lpclust_dask.api.curve import Curve
from lpclust_dask.arrays import Array, Rows
from lpclust_dask.display import cluster_table
from lpclust_dask.model.model import Model
from lpclust_dask.records import Record
from lpclust_dask.spec import LP

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pyspark.sql import DataFrame

_FIGURES = (
    "k",
    "p",
    "metric",
    "n",
    "dropped",
    "cost",
    "estimate",
    "low",
    "high",
    "cost_per_row",
    "fitted_cost_per_row",
    "shift",
)


@dataclass(frozen=True, eq=False, repr=False)
class Assignment:
    """A clustering of all rows. `assign` makes one.

    Attributes
    ----------
    k : int
        The number of clusters. It is less than was asked for if the data has fewer distinct rows.
    p : float
        The exponent in the cost.
    metric : str
        "lp" or "cosine".
    n : int
        How many rows were labelled.
    dropped : int
        How many rows were left out for missing values.
    cost : float
        The exact cost of these centres on all rows.
    estimate, low, high : float or None
        The summary's estimate of the best cost, and its 90% interval. They are None if centres were given.
    sizes : tuple of float
        The number of rows in each cluster, or their total weight.
    centres : array of shape (k, d)
        The centres, in the data's own units. They are sparse if they would be over 2^24 values.
    model : Model
        The centres with their columns and scaling, to label other rows by.
    labels : array, Spark DataFrame or None
        Each row's cluster, or -1 if the row was dropped. It is None if the labels were written to files.
    distances : array or None
        Each row's distance to its centre, or NaN if the row was dropped. It goes with an array of `labels`.
    clusters : tuple of dict
        What each cluster is, as in `clusters.json`.
    curve : Curve or None
        The curve from which the centres came. It is None if centres were given.
    moved : tuple or None
        After a fit from `init`, how far each centre moved. An added centre has None.
    warnings : tuple of str
        The warnings that the job gave.
    """

    __module__ = "lpclust_dask"  # which is all that a pickle names

    k: int
    p: float
    n: int
    dropped: int
    cost: float
    estimate: float | None
    low: float | None
    high: float | None
    sizes: tuple[float, ...]
    centres: Rows
    model: Model
    labels: Array | DataFrame | None
    distances: Array | None = None
    clusters: tuple[Record, ...] = ()
    curve: Curve | None = None
    metric: str = LP
    moved: tuple[float | None, ...] | None = None
    warnings: tuple[str, ...] = ()

    @property
    def cost_per_row(self) -> float | None:
        """The cost for each row, or for each unit of weight."""
        return self.cost / sum(self.sizes) if any(self.sizes) else None

    @property
    def fitted_cost_per_row(self) -> float | None:
        """The cost for each row when the centres were fitted, if that is known."""
        return self.model.cost_per_row

    @property
    def shift(self) -> float | None:
        """Under given centres, the share of rows that would have to move to restore the shares of the fit."""
        fitted = self.model.shares
        if self.estimate is not None or fitted is None or not any(self.sizes):
            return None
        return float(np.abs(np.divide(self.sizes, sum(self.sizes)) - fitted).sum() / 2)

    def to_dict(self) -> Record:
        """Return what `lpclust assign --json` prints."""
        figures = {name: getattr(self, name) for name in _FIGURES}
        lists = {name: [*getattr(self, name)] for name in ("sizes", "clusters", "warnings")}
        return figures | {"d": self.centres.shape[1]} | lists

    def figure(self) -> Figure:
        """Return what `--plot` draws: each cluster's size, and how its columns differ from the rest."""
        from lpclust_dask.display import cluster_plot  # matplotlib is slow to import

        return cluster_plot.overview(self.to_dict(), self.centres, self.model.schema)

    def __repr__(self) -> str:
        return cluster_table.as_text(self.to_dict())

    def _repr_html_(self) -> str:
        return cluster_table.as_html(self.to_dict())
