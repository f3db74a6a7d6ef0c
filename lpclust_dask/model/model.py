"""A fitted clustering, which labels rows."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.errors import InputError
from lpclust_dask.executors.blas import blas_threads
from lpclust_dask.executors.executor import thread_pool
from lpclust_dask.executors.thread_pool import ALONE, ThreadPool
from lpclust_dask.geometry.objective import Objective
from lpclust_dask.model.centres import Centres, checked_centres, under
from lpclust_dask.model.labels import clusters_of, distances_of
from lpclust_dask.model.pandas_rows import simplified
from lpclust_dask.notices import Warnings
from lpclust_dask.records import Record
from lpclust_dask.schema import stored
from lpclust_dask.schema.findings import added
from lpclust_dask.schema.options import ReadOptions
from lpclust_dask.schema.schema import Schema
from lpclust_dask.sources.in_memory import as_table_of_rows, is_in_memory
from lpclust_dask.sources.matching import column_labels, is_numbering
from lpclust_dask.sources.piece_reader import PieceReader, readers_of
from lpclust_dask.sources.planning import plan
from lpclust_dask.sources.source import Source
from lpclust_dask.spec import DEFAULT_P, LP, checked_max_size

Answer: TypeAlias = Callable[[Centres, PieceReader, ThreadPool], Array]

WORTH_THREADS = 2**26  # bytes of rows x centres


class Model:
    """Centres, with the objective, the columns and the scaling that they were fitted under.

    `Assignment.model` and `load` return one. It labels rows in memory by itself, and any data through
    `assign(data, centres=model)`. It never changes, so threads may share it.

    Parameters
    ----------
    centres : array, sparse matrix or frame of shape (k, d)
        Centres of your own, with no scaling. A frame gives the model the names of its columns.
    p : float from 1 to 2, default 2
        A row costs its l_p distance to its centre, to the power p.
    metric : "lp" or "cosine", default "lp"
        Under "cosine" a row costs 1 - cos, and the centres are scaled to length 1.

    Raises
    ------
    InputError
        If the centres are not a table of finite numbers, or p or the metric cannot be used.

    Examples
    --------
    >>> import lpclust_dask as lp
    >>> model = lp.Model([[0, 0], [10, 0]])
    >>> model.predict([[1, 1], [7, 4]]).tolist()
    [0, 1]
    >>> model.transform([7, 4]).round(2).tolist()
    [[8.06, 5.0]]
    """

    __module__ = "lpclust_dask"  # which is all that a pickle names

    _centres: Rows
    _prices: Array | None
    _prepared: dict[bool, Centres]
    objective: Objective
    schema: Schema
    cost_per_row: float | None
    shares: Array | None
    max_size: float | None

    def __init__(self, centres: object, p: float = DEFAULT_P, *, metric: str = LP) -> None:
        objective = Objective.checked(p, metric)
        matrix = under(objective, checked_centres(centres, "centres"))
        names = tuple(map(str, column_labels(centres)))
        schema = Schema(matrix.shape[1], None if is_numbering(names) else names, scaling=objective.scaling)
        vars(self).update(vars(Model.fitted(matrix, objective, schema)))

    @classmethod
    def fitted(
        cls,
        centres: Rows,
        objective: Objective,
        schema: Schema,
        cost_per_row: float | None = None,
        shares: Array | None = None,
        max_size: float | None = None,
        prices: Array | None = None,
    ) -> Model:
        """Return a model of centres that need no checks.

        :meta private:
        """
        model = cls.__new__(cls)
        model._centres = centres
        model.objective = objective
        model.schema = schema
        model.cost_per_row = cost_per_row  # when the centres were fitted, if that is known
        model.shares = shares  # of the clusters, likewise
        model.max_size = max_size  # that the prices were set for
        model._prices = prices
        model._prepared = {}
        return model

    def restated(self, **changes: Any) -> Model:
        """Return a model with some other arguments of `fitted`. It shares the rest with this one.

        :meta private:
        """
        own = {name.lstrip("_"): value for name, value in vars(self).items() if name != "_prepared"}
        return Model.fitted(**own | changes)

    def __getstate__(self) -> Record:
        return {"centres": self._centres, "record": self.to_record()}

    def __setstate__(self, state: Record) -> None:
        vars(self).update(vars(Model.from_record(state["centres"], state["record"])))

    def to_record(self) -> Record:
        """Return all but the centres, under the keys of clusters.json.

        :meta private:
        """
        fit = {
            "p": self.p,
            "metric": self.metric,
            "fitted_cost_per_row": self.cost_per_row,
            "fitted_shares": None if self.shares is None else self.shares.tolist(),
            "max_size": self.max_size,
            "prices": None if self._prices is None else self._prices.tolist(),
        }
        return fit | {
            key: value for key, value in stored.as_record(self.schema).items() if key != "piece_bytes"
        }

    @classmethod
    def from_record(cls, centres: Rows, record: Record) -> Model:
        """Undo `to_record`. One that is malformed raises a KeyError, a TypeError or a ValueError.

        :meta private:
        """
        schema = stored.from_record(record | {"d": centres.shape[1]})
        objective = Objective.checked(record["p"], record.get("metric", LP))
        cost_per_row = record["fitted_cost_per_row"]
        if objective.is_spherical and schema.scaling != "normalize":
            raise ValueError("the objective needs rows of length 1")
        if cost_per_row is not None and not 0 <= cost_per_row < np.inf:
            raise ValueError("the cost is out of range")
        shares, prices = (_by_cluster(record.get(key), centres) for key in ("fitted_shares", "prices"))
        max_size = checked_max_size(record.get("max_size"))
        return cls.fitted(centres, objective, schema, cost_per_row, shares, max_size, prices)

    @property
    def centres(self) -> Rows:
        """A copy of the centres, in the data's own units. They are sparse if they would be huge."""
        return self._centres.copy()

    @property
    def prices(self) -> Array | None:
        """A copy of what `max_size` adds to a row's cost at each centre, to choose its cluster. Or None."""
        return None if self._prices is None else self._prices.copy()

    @property
    def k(self) -> int:
        """The number of centres."""
        return int(self._centres.shape[0])

    @property
    def d(self) -> int:
        """The number of columns."""
        return self.schema.d

    @property
    def p(self) -> float:
        """The exponent: 2 for k-means, 1 for k-medians."""
        return self.objective.p

    @property
    def metric(self) -> str:
        """What a row is measured by: "lp" or "cosine"."""
        return self.objective.metric

    @property
    def columns(self) -> tuple[str, ...] | None:
        """The names of the columns, or of the one vector column. None if the data had no names.

        A categorical column has one for each of its values, such as "plan=free".
        """
        vector = self.schema.vector
        return self.schema.columns or (None if vector is None else (vector,))

    @property
    def scaling(self) -> str:
        """What is done to a row before it is measured: "none", "normalize" or "standardize"."""
        return self.schema.scaling

    def __repr__(self) -> str:
        scaling = "" if self.scaling == "none" else f", {self.scaling}d"
        objective = f"p={self.p:g}{scaling}" if self.metric == LP else self.metric
        return f"<Model of {self.k:,} centres x {self.d:,} columns, {objective}>"

    def predict(self, rows: object, *, missing: str | None = None) -> Array:
        """Return each row's nearest centre, counting any `prices`. This runs in the calling process.

        Parameters
        ----------
        rows : array, sparse matrix, data frame or Arrow table
            Rows that are in memory, or a single row. Named columns are matched by name, and others by
            position. They are scaled as in the fit.
        missing : "error", "drop" or "mean", optional
            With "drop", a row that has a missing value gets the label -1. "mean" fills in the means of the
            fit. The default is "mean" if the fit filled its gaps, and otherwise "error".

        Returns
        -------
        array of shape (rows,)
            The label that `assign` would give each row.

        Raises
        ------
        InputError
            If the rows are not in memory, lack one of the model's columns, or hold a bad value.
        """
        return self.answers(clusters_of, rows, missing, blas_threads())

    def transform(self, rows: object, *, missing: str | None = None) -> Array:
        """Measure how far each row is from every centre.

        Parameters
        ----------
        rows, missing
            As for `predict`. A dropped row's distances are NaN.

        Returns
        -------
        array of shape (rows, k)
            The l_p distances after the model's scaling, or 1 - cos.
        """
        return self.answers(distances_of, rows, missing, blas_threads())

    def prepared(self, sparse_data: bool) -> Centres:
        """Return the centres in the units and the form of rows as they are read. Every label uses them.

        :meta private:
        """
        if sparse_data not in self._prepared:
            centres = Centres.given(self.scaled_centres(), self.objective, sparse_data)
            self._prepared[sparse_data] = replace(centres, prices=self._prices)
        return self._prepared[sparse_data]

    def scaled_centres(self) -> Rows:
        """Return the centres in the units of rows as they are read.

        :meta private:
        """
        matrix = self._centres
        factors = self.schema.factors
        if factors is None:
            return matrix
        return matrix * factors if isinstance(matrix, np.ndarray) else matrix.multiply(factors).tocsr()

    def answers(self, answer: Answer, rows: object, missing: str | None, threads: int) -> Array:
        """Return the `answer` for each row. Rows that are few are left to the calling thread.

        :meta private:
        """
        source = self._plan(rows, missing)
        centres = self.prepared(source.schema.sparse)
        readers = readers_of(source)
        is_large = sum(piece.nbytes for piece in source.pieces) * self.k > WORTH_THREADS
        with thread_pool(threads) if is_large else nullcontext(ALONE) as pool:
            answers = [answer(centres, reader, pool) for reader in readers]
        findings = added(reader.findings for reader in readers)
        change = self.schema.unit_change(source.schema)
        Warnings().add(*findings.warnings(self.schema), change and f"{change}.")
        return answers[0] if len(answers) == 1 else np.concatenate(answers)

    def _plan(self, rows: object, missing: str | None) -> Source:
        if not is_in_memory(rows):
            raise InputError(
                "rows must be in memory; for files, Dask and Spark, use `lp.assign` with `centres`"
            )
        fitted = replace(self.schema, weights=None, piece_bytes=None)
        if missing is None:
            missing = "error" if fitted.fills is None else "mean"
        if missing == "mean" and fitted.fills is None:
            raise InputError('the model has no means to fill gaps with; fit it with `missing="mean"`')
        options = ReadOptions(
            missing=missing,
            normalize=self.scaling == "normalize",
            zeros_are_missing=self.objective.is_spherical,
            na_values=fitted.na_values,
            allow_drift=True,
            fitted=fitted,
            doubts=False,
        )
        return plan(as_table_of_rows(simplified(rows, fitted), fitted.stored_d), options)


def _by_cluster(stored: object, centres: Rows) -> Array | None:
    if stored is None:
        return None
    values = np.array(stored, np.float64)
    if values.shape != centres.shape[:1] or not ((values >= 0) & (values < np.inf)).all():
        raise ValueError("a value for each cluster is out of range")
    return values
