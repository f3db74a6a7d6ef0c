"""Summaries and median sketches as the user holds them."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from dataclasses import replace
from functools import reduce
from numbers import Integral
from operator import and_
from typing import Self, TypeAlias

import numpy as np

from lpclust_dask import lpc
from lpclust_dask.api.batches import checked_batches
from lpclust_dask.arrays import Array
from lpclust_dask.curve.records import describe
from lpclust_dask.errors import InputError
from lpclust_dask.executors.blas import one_blas_thread
from lpclust_dask.records import Record
from lpclust_dask.schema.schema import MAX_SPARSE_WIDTH, Schema
from lpclust_dask.settings import given
from lpclust_dask.sketch.interface import Z_90
from lpclust_dask.spec import DEFAULT_MEDIAN_EPS, DEFAULT_P, DEFAULT_SEED, DEFAULT_SKETCH, median_spec, whole
from lpclust_dask.store.access import Location, StorageOptions, write_bytes
from lpclust_dask.store.audience import ANYONE, Audience
from lpclust_dask.summary.builder import Builder, check_sizes
from lpclust_dask.summary.state import SummaryState, merge, subtract

RowId: TypeAlias = int | str

_LOW_BIAS = 0.5  # in standard errors: a minimum over noisy estimates reads about so much too low


class _Saved:
    """What the two kinds of .lpc file have in common."""

    state: SummaryState
    audience = ANYONE  # who may read the files that its rows came from

    @classmethod
    def of(cls, state: SummaryState, audience: Audience = ANYONE) -> Self:
        """Return the user's handle on a state.

        :meta private:
        """
        made = cls.__new__(cls)
        made.state = state
        made.audience = audience
        return made

    def __getstate__(self) -> Record:
        return {"lpc": lpc.dumps(self.state), "audience": self.audience.as_tuples()}

    def __setstate__(self, state: Record) -> None:
        self.state = lpc.loads(state["lpc"], "the pickle")
        self.audience = Audience.of_tuples(state["audience"])

    @property
    def n(self) -> int:
        """The number of rows."""
        return self.state.rows

    @property
    def d(self) -> int:
        """The number of columns."""
        return self.state.schema.d

    @property
    def p(self) -> float:
        """The exponent in the cost: 2 for k-means, and 1 for k-medians."""
        return self.state.spec.p

    @property
    def nbytes(self) -> int:
        """The size of its arrays in memory."""
        return self.state.nbytes

    def merge(self, *others: Self, allow_repeats: bool = False) -> Self:
        """Combine this with others into one that covers all their rows. `a + b` is `a.merge(b)`.

        Parameters
        ----------
        *others : Summary or MedianSketch
            Their columns and settings must agree, except for k_max.
        allow_repeats : bool, default False
            Accept data that is in two of them, because it really occurred twice.

        Returns
        -------
        Summary or MedianSketch
            A summary has the smallest k_max of its parts.

        Raises
        ------
        InputError
            If columns or settings differ, or data would be counted twice.
        """
        for other in others:
            if not isinstance(other, _Saved):
                raise TypeError(f"cannot merge a {type(self).__name__} with {type(other).__name__}")
        parts = self, *others
        try:
            with one_blas_thread():
                state = merge([part.state for part in parts], allow_repeats)
        except InputError as error:
            raise InputError(f"cannot merge: {error}") from None
        return self.of(state, reduce(and_, (part.audience for part in parts)))

    def __add__(self, other: Self) -> Self:
        return self.merge(other) if isinstance(other, _Saved) else NotImplemented

    def save(self, url: Location, storage_options: StorageOptions = None) -> None:
        """Write a .lpc file, on disk or on S3. A reader sees all of it or none of it.

        On a disk, it is no more open than the files that its rows came from.

        Parameters
        ----------
        url : path or URL
            The file to write. `load` reads it back.
        storage_options : dict, optional
            Arguments for fsspec, such as the `endpoint_url` of an S3 server.
        """
        write_bytes(url, lpc.dumps(self.state), storage_options, self.audience)

    def to_dict(self) -> Record:
        """Return what `lpclust inspect --json` prints."""
        state = self.state
        spec = state.spec
        if spec.coreset_size:
            kind = "summary"
            sizes = {
                "k_max": spec.k_max,
                "width": spec.width,
                "coreset_size": spec.coreset_size,
                "coreset_rows": len(state.coreset),
            }
        else:
            kind = "median sketch"
            sizes = {"width": spec.width, "trees": spec.linear_trees}
        return {
            "kind": kind,
            **describe(state.facts),
            **sizes,
            "columns": _column_names(state.schema),
            "weights": state.schema.weights,
        }

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.n:,} rows x {self.d:,} columns, p={self.p:g}>"


class Summary(_Saved):
    """All that `elbow` needs of some data. `summarize`, `Stream.summary` and `load` make one.

    Examples
    --------
    >>> import lpclust_dask as lp
    >>> monday = lp.summarize([[0, 0], [0, 2]])
    >>> tuesday = lp.summarize([[10, 0], [10, 2]])
    >>> lp.elbow(monday + tuesday, k=[1, 2]).costs
    {1: 104.0, 2: 4.0}
    """

    __module__ = "lpclust_dask"  # which is all that a pickle names

    @property
    def k_max(self) -> int:
        """The largest k that it can answer for."""
        return self.state.spec.k_max


class MedianSketch(_Saved):
    """A linear sketch that estimates the cost of all rows as one cluster.

    `median_sketch` makes one from data, and this class makes an empty one. `a + b` adds two sketches, and
    `a - b` deletes whole files or arrays as they were added. To delete single rows, insert them by id.

    Parameters
    ----------
    d : int
        The number of columns.
    p, eps, seed, sketch, width, trees
        As for `median_sketch`, with the same defaults.

    Raises
    ------
    InputError
        If a setting cannot be used.

    Examples
    --------
    >>> import lpclust_dask as lp
    >>> sketch = lp.MedianSketch(2, p=1)
    >>> sketch.insert([[0, 0], [0, 2], [50, 50]], ids=["a", "b", "c"])
    >>> sketch.delete([50, 50], ids="c")
    >>> sketch.n, round(sketch.cost())
    (2, 2)
    """

    __module__ = "lpclust_dask"

    def __init__(
        self,
        d: int,
        *,
        p: float = DEFAULT_P,
        eps: float = DEFAULT_MEDIAN_EPS,
        seed: int = DEFAULT_SEED,
        sketch: str = DEFAULT_SKETCH,
        width: int | None = None,
        trees: int | None = None,
    ) -> None:
        spec = median_spec(p=p, eps=eps, seed=seed, sketch=sketch, width=width, trees=trees)
        schema = Schema(whole("d", d, 1, MAX_SPARSE_WIDTH))
        check_sizes(spec, schema.d)
        self.state = Builder(spec, schema).summary()

    def __sub__(self, other: MedianSketch) -> MedianSketch:
        if not isinstance(other, MedianSketch):
            return NotImplemented
        try:
            return self.of(subtract(self.state, other.state), self.audience & other.audience)
        except InputError as error:
            raise InputError(f"cannot subtract: {error}") from None

    def insert(self, rows: object, ids: RowId | Iterable[RowId], weights: object = None) -> None:
        """Add one row or several, in place.

        Parameters
        ----------
        rows : array, sparse matrix, data frame or Arrow table
            Rows that are in memory, or a single row.
        ids : int, str, or a list of those
            An id for each row. No other row in the sketch may have the same.
        weights : float, array or str, default 1
            One weight for all rows, one for each, or the name of a column.

        Raises
        ------
        InputError
            If the rows cannot be used, or do not each have an id of their own.
        """
        self.state = merge([self.state, self._by_id(rows, ids, weights)])

    def delete(self, rows: object, ids: RowId | Iterable[RowId], weights: object = None) -> None:
        """Undo `insert`, in place.

        Parameters
        ----------
        rows, ids, weights
            As they were inserted. The sketch keeps no list of ids, so it cannot check that.

        Raises
        ------
        InputError
            As `insert` does, and if more rows would be deleted than were inserted.
        """
        self.state = subtract(self.state, self._by_id(rows, ids, weights))

    def cost(self) -> float:
        """Estimate the cost of all rows about their best centre."""
        with one_blas_thread():
            return self.state.linear_cost().cost

    def estimate(self) -> dict[str, float]:
        """Estimate the cost, with a 90% interval.

        Returns
        -------
        dict
            The keys are `cost`, `low` and `high`.
        """
        with one_blas_thread():
            cost, error = self.state.linear_cost()
        low = max(0.0, cost - Z_90 * error)
        high = cost + (Z_90 + _LOW_BIAS) * error
        return {"cost": cost, "low": low, "high": high}

    def draws(self) -> list[tuple[int, float, float]]:
        """Return the main lemma's draws of columns, each in proportion to its cost about the mean.

        Returns
        -------
        list of (column, alpha, beta)
            With weights scaled to sum to 1, alpha is the column's l_p norm about the mean, and beta
            about its best centre.

        Raises
        ------
        InputError
            Unless the sketch was made with sketch="paper", and holds two rows or more.
        """
        with one_blas_thread():
            return list(self.state.draws())

    def explain(self) -> list[Record]:
        """Estimate which columns make the cost, from `draws`.

        Returns
        -------
        list of dict
            The `column`, `name`, `share` and `draws` of each drawn column, the costliest first. There are
            32 draws at eps=0.1, so the shares are rough.

        Raises
        ------
        InputError
            Unless the sketch was made with sketch="paper", and holds two rows or more.
        """
        ratios: dict[int, list[float]] = {}
        for column, alpha, beta in self.draws():
            ratios.setdefault(column, []).append((beta / alpha) ** self.p)
        total = sum(sum(drawn) for drawn in ratios.values())
        schema = self.state.schema
        found: list[Record] = [
            {"column": column, "name": schema.name(column), "share": sum(drawn) / total, "draws": len(drawn)}
            for column, drawn in ratios.items()
        ]
        return sorted(found, key=lambda entry: -entry["share"])

    def _by_id(self, rows: object, ids: object, weights: object) -> SummaryState:
        batches, schema = checked_batches(rows, self.state.schema, given(weights=weights), doubts=False)
        keys = _row_keys(ids)
        if len(keys) != sum(len(batch.ids) for batch in batches) or len(np.unique(keys)) < len(keys):
            raise InputError(f"ids must hold one id for each row, all different; got {len(keys):,}")
        builder = Builder(self.state.spec, schema or self.state.schema)
        start = 0
        with one_blas_thread():
            for batch in batches:
                stop = start + len(batch.ids)
                builder.add(batch.rows, batch.weights, keys[start:stop])
                start = stop
        summary = builder.summary()
        return replace(summary, by_id=summary.rows)


def _column_names(schema: Schema) -> list[str] | None:
    if schema.vector:
        return [schema.vector]
    return None if schema.columns is None else list(schema.columns)


def _row_keys(ids: object) -> Array:
    if isinstance(ids, str | bytes) or not isinstance(ids, Iterable):
        return np.array([_row_key(ids)], np.uint64)
    return np.array([_row_key(one) for one in ids], np.uint64)


def _row_key(row_id: object) -> int:
    """Return a 64-bit row id. Saved sketches depend on this mapping."""
    if isinstance(row_id, str):
        return int.from_bytes(hashlib.blake2b(row_id.encode(), digest_size=8).digest(), "little")
    if isinstance(row_id, Integral) and -(2**63) <= int(row_id) < 2**64:
        return int(row_id) % 2**64
    raise InputError(f"an id must be a str or a 64-bit int; got {row_id!r}")
