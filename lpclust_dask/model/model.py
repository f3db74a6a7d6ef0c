"""A fitted clustering, which labels rows."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import NotRequired, TypedDict

import numpy as np

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.errors import InputError
from lpclust_dask.geometry.objective import Objective
from lpclust_dask.model.centres import Centres, checked_centres, under
from lpclust_dask.model.pandas_rows import simplified
from lpclust_dask.sources import Dataset, ReadOptions, plan
from lpclust_dask.sources.in_memory import as_table_of_rows, is_in_memory
from lpclust_dask.sources.matching import column_labels, is_numbering
from lpclust_dask.sources.schema.findings import Findings
from lpclust_dask.sources.schema.fitted import matched
from lpclust_dask.spec import LP
from lpclust_dask.summary.schema import Schema


class _Pickled(TypedDict):
    """People keep pickles from release to release, so these keys must stay."""

    centres: Rows
    p: float
    metric: NotRequired[str]
    schema: Schema
    cost_per_row: float | None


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

    def __init__(self, centres: object, p: float = 2, *, metric: str = LP) -> None:
        objective = Objective.checked(p, metric)
        matrix = under(objective, checked_centres(centres, "centres"))
        names = tuple(map(str, column_labels(centres)))
        scaling = "normalize" if objective.is_cosine else "none"
        schema = Schema(matrix.shape[1], None if is_numbering(names) else names, scaling=scaling)
        self._set(matrix, objective, schema, None)

    @classmethod
    def _of(
        cls, centres: Rows, objective: Objective, schema: Schema, cost_per_row: float | None = None
    ) -> Model:
        model = cls.__new__(cls)
        model._set(centres, objective, schema, cost_per_row)
        return model

    def _set(self, centres: Rows, objective: Objective, schema: Schema, cost_per_row: float | None) -> None:
        self._centres = centres
        self._objective = objective
        self._schema = schema
        self._cost_per_row = cost_per_row  # when the centres were fitted, if that is known
        self._prepared: dict[bool, Centres] = {}

    def __getstate__(self) -> _Pickled:
        return _Pickled(
            centres=self._centres,
            p=self.p,
            metric=self.metric,
            schema=self._schema,
            cost_per_row=self._cost_per_row,
        )

    def __setstate__(self, state: _Pickled) -> None:
        centres = state["centres"].copy()  # a result that was pickled with them may share the array
        objective = Objective(state["p"], state.get("metric", LP))
        self._set(centres, objective, state["schema"], state["cost_per_row"])

    @property
    def centres(self) -> Rows:
        """A copy of the centres, in the data's own units. They are sparse if they would be huge."""
        return self._centres.copy()

    @property
    def k(self) -> int:
        """The number of centres."""
        return int(self._centres.shape[0])

    @property
    def d(self) -> int:
        """The number of columns."""
        return self._schema.d

    @property
    def p(self) -> float:
        """The exponent: 2 for k-means, 1 for k-medians."""
        return self._objective.p

    @property
    def metric(self) -> str:
        """What a row is measured by: "lp" or "cosine"."""
        return self._objective.metric

    @property
    def columns(self) -> tuple[str, ...] | None:
        """The names of the columns, or of the one vector column. None if the data had no names.

        A categorical column has one for each of its values, such as "plan=free".
        """
        vector = self._schema.vector
        return self._schema.columns or (None if vector is None else (vector,))

    @property
    def scaling(self) -> str:
        """What is done to a row before it is measured: "none", "normalize" or "standardize"."""
        return self._schema.scaling

    def __repr__(self) -> str:
        scaling = "" if self.scaling == "none" else f", {self.scaling}d"
        objective = "cosine" if self._objective.is_cosine else f"p={self.p:g}{scaling}"
        return f"<Model of {self.k:,} centres x {self.d:,} columns, {objective}>"

    def predict(self, rows: object, *, missing: str | None = None) -> Array:
        """Return each row's nearest centre. This runs in the calling process, with no job.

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
        return self._answer(rows, missing, _labels, np.int32(-1))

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
        return self._answer(rows, missing, Centres.distances, np.full(self.k, np.nan))

    def _centres_for(self, sparse_data: bool) -> Centres:
        """Return the centres in the units and the form of rows as they are read. Every label uses them."""
        if sparse_data not in self._prepared:
            self._prepared[sparse_data] = Centres.given(self._scaled_centres(), self._objective, sparse_data)
        return self._prepared[sparse_data]

    def _scaled_centres(self) -> Rows:
        matrix = self._centres
        factors = self._schema.factors
        if factors is None:
            return matrix
        return matrix * factors if isinstance(matrix, np.ndarray) else matrix.multiply(factors).tocsr()

    def _answer(
        self,
        rows: object,
        missing: str | None,
        measure: Callable[[Centres, Rows], Array],
        if_dropped: Array | np.int32,
    ) -> Array:
        dataset = self._plan(rows, missing)
        centres = self._centres_for(dataset.sparse)
        answers = []
        findings = Findings()
        for piece, payload in zip(dataset.pieces, dataset.payloads, strict=True):
            answer = np.full((piece.count(payload), *if_dropped.shape), if_dropped)
            for batch in piece.batches(payload):
                findings = findings.plus(batch.findings)
                if len(batch.positions):
                    answer[batch.positions] = measure(centres, batch.rows)
            answers.append(answer)
        change = self._schema.unit_change(dataset.schema)
        for warning in findings.warnings(self._schema) + ([f"{change}."] if change else []):
            logging.getLogger("lpclust_dask").warning("%s", warning)
        return answers[0] if len(answers) == 1 else np.concatenate(answers)

    def _plan(self, rows: object, missing: str | None) -> Dataset:
        if not is_in_memory(rows):
            raise InputError(
                "rows must be in memory; for files, Dask and Spark, use `lp.assign` with `centres`"
            )
        fitted = self._schema
        if missing is None:
            missing = "error" if fitted.fills is None else "mean"
        if missing == "mean" and fitted.fills is None:
            raise InputError('the model has no means to fill gaps with; fit it with `missing="mean"`')
        options = ReadOptions(
            missing=missing,
            normalize=self.scaling == "normalize",
            zeros_are_missing=self._objective.is_cosine,
            na_values=fitted.na_values,
            allow_drift=True,
            fitted=fitted,
            doubts=False,
        )
        table = as_table_of_rows(simplified(rows, fitted), fitted.as_stored().d)
        dataset = plan(table, options)
        own = replace(dataset.schema, weights=fitted.weights, scaling=fitted.scaling, piece_bytes=None)
        return matched(dataset, own, fitted)[0]


def _labels(centres: Centres, rows: Rows) -> Array:
    return centres.nearest(rows)[0]
