"""Summaries and median sketches as the user holds them."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import asdict, replace
from numbers import Integral
from typing import Any, Self

import numpy as np

from lpclust_dask import lpc
from lpclust_dask.api.batches import checked_batches
from lpclust_dask.api.options import given
from lpclust_dask.arrays import Array
from lpclust_dask.engine.blas import one_blas_thread
from lpclust_dask.errors import InputError
from lpclust_dask.solve.bounds import Z_90
from lpclust_dask.spec import median_spec, whole
from lpclust_dask.store.access import Location, read_bytes, shown, write_bytes
from lpclust_dask.summary.builder import Builder, check_sizes
from lpclust_dask.summary.schema import Schema
from lpclust_dask.summary.state import Facts, SummaryState, merge, subtract


def describe(facts: Facts) -> dict[str, Any]:
    """Return the JSON keys that every result shares."""
    spec = facts.spec
    return {
        "n": facts.rows,
        "d": facts.schema.d,
        "p": spec.p,
        "eps": spec.eps,
        "seed": spec.seed,
        "sketch": spec.sketch,
        "scaling": facts.schema.scaling,
        "weight": facts.weight,
        "dropped": facts.dropped,
        "bytes_read": facts.bytes_read,
        "summary_bytes": facts.nbytes,
    }


class _Saved:
    """What the two kinds of .lpc file have in common."""

    _state: SummaryState

    @classmethod
    def _of(cls, summary: SummaryState) -> Self:
        made = cls.__new__(cls)
        made._state = summary
        return made

    @property
    def n(self) -> int:
        """The number of rows."""
        return self._state.rows

    @property
    def d(self) -> int:
        """The number of columns."""
        return self._state.schema.d

    @property
    def p(self) -> float:
        return self._state.spec.p

    @property
    def nbytes(self) -> int:
        return self._state.nbytes

    def merge(self, *others: Self, allow_repeats: bool = False) -> Self:
        """Return one that covers the rows of all, for the smallest k_max. Other settings must agree.

        Data that is in two of them is refused, unless `allow_repeats` says that it really occurred twice.
        """
        for other in others:
            if not isinstance(other, _Saved):
                raise TypeError(f"cannot merge a {type(self).__name__} with {type(other).__name__}")
        try:
            with one_blas_thread():
                return self._of(merge([part._state for part in (self, *others)], allow_repeats))
        except InputError as error:
            raise InputError(f"cannot merge: {error}") from None

    def __add__(self, other: Self) -> Self:
        return self.merge(other) if isinstance(other, _Saved) else NotImplemented

    def save(self, url: Location, storage_options: Mapping[str, Any] | None = None) -> None:
        """Write a .lpc file, on disk or on S3. A reader sees all of it or none of it."""
        write_bytes(url, lpc.dumps(self._state), storage_options)

    def to_dict(self) -> dict[str, Any]:
        """Return what `lpclust inspect --json` prints."""
        summary, schema = self._state, self._state.schema
        sizes = asdict(summary.spec) | {
            "coreset_rows": len(summary.coreset),
            "trees": summary.spec.linear_trees,
        }
        shown_sizes = (
            ("k_max", "width", "coreset_size", "coreset_rows")
            if summary.spec.coreset_size
            else ("width", "trees")
        )
        return {
            "kind": "summary" if summary.spec.coreset_size else "median sketch",
            **describe(summary.facts),
            **{name: sizes[name] for name in shown_sizes},
            "columns": [schema.vector] if schema.vector else schema.columns and list(schema.columns),
            "weights": schema.weights,
        }

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.n:,} rows x {self.d:,} columns, p={self.p:g}>"


class Summary(_Saved):
    """All that `elbow` needs of some data. `summarize`, `Stream.summary` and `load` make one."""

    @property
    def k_max(self) -> int:
        return self._state.spec.k_max


class MedianSketch(_Saved):
    """A linear sketch that prices all rows as one cluster. Sketches add, and `a - b` deletes rows.

    `median_sketch` makes one from data. This constructor makes an empty one, for rows of d columns.
    """

    def __init__(
        self,
        d: int,
        *,
        p: float = 2,
        eps: float = 0.1,
        seed: int = 0,
        sketch: str = "fold",
        width: int | None = None,
        trees: int | None = None,
    ) -> None:
        spec = median_spec(p=p, eps=eps, seed=seed, sketch=sketch, width=width, trees=trees)
        schema = Schema(whole("d", d, 1, 2**30))
        check_sizes(spec, schema.d)
        self._state = Builder(spec, schema).summary()

    def __sub__(self, other: MedianSketch) -> MedianSketch:
        if not isinstance(other, MedianSketch):
            return NotImplemented
        try:
            return self._of(subtract(self._state, other._state))
        except InputError as error:
            raise InputError(f"cannot subtract: {error}") from None

    def insert(self, rows: Any, ids: Any, weights: Any = None) -> None:
        """Add one row or several, in place, each under an int or a str that no other row has."""
        self._state = merge([self._state, self._by_id(rows, ids, weights)])

    def delete(self, rows: Any, ids: Any, weights: Any = None) -> None:
        """Undo `insert`, in place. The sketch keeps no list of ids, so it cannot check the arguments."""
        self._state = subtract(self._state, self._by_id(rows, ids, weights))

    def cost(self) -> float:
        """Estimate the cost of all rows about their best centre."""
        with one_blas_thread():
            return self._state.linear_cost().cost

    def estimate(self) -> dict[str, float]:
        """Return the cost and a 90% interval for it, as {"cost", "low", "high"}."""
        with one_blas_thread():
            cost, error = self._state.linear_cost()
        # A minimum over noisy estimates reads about half a standard error low.
        return {"cost": cost, "low": max(0.0, cost - Z_90 * error), "high": cost + (Z_90 + 0.5) * error}

    def draws(self) -> list[tuple[int, float, float]]:
        """Return the main lemma's (column, alpha, beta), drawn from a sketch made with sketch="paper".

        A column is drawn in proportion to its cost about the mean. With weights scaled to sum to 1,
        alpha is its l_p norm about the mean, and beta about its best centre.
        """
        with one_blas_thread():
            return list(self._state.draws())

    def explain(self) -> list[dict[str, Any]]:
        """Return the drawn columns, costliest first, as {"column", "name", "share", "draws"}."""
        draws = self.draws()
        ratios: dict[int, list[float]] = {}
        for column, alpha, beta in draws:
            ratios.setdefault(column, []).append((beta / alpha) ** self.p)
        total, name = sum(map(sum, ratios.values())), self._state.schema.name
        found: list[dict[str, Any]] = [
            {"column": column, "name": name(column), "share": sum(drawn) / total, "draws": len(drawn)}
            for column, drawn in ratios.items()
        ]
        return sorted(found, key=lambda entry: -entry["share"])

    def _by_id(self, rows: Any, ids: Any, weights: Any) -> SummaryState:
        batches, schema = checked_batches(rows, given(weights=weights), self._state.schema)
        keys = _row_keys(ids)
        if len(keys) != sum(len(batch.ids) for batch in batches) or len(np.unique(keys)) < len(keys):
            raise InputError(f"ids must hold one id for each row, all different; got {len(keys):,}")
        builder, start = Builder(self._state.spec, schema or self._state.schema), 0
        with one_blas_thread():
            for batch in batches:
                builder.add(batch.rows, batch.weights, keys[start : start + len(batch.ids)])
                start += len(batch.ids)
        summary = builder.summary()
        return replace(summary, by_id=summary.rows)


def load(url: Location, storage_options: Mapping[str, Any] | None = None) -> Any:
    """Return the Summary or the MedianSketch that a .lpc file holds."""
    summary = lpc.loads(read_bytes(url, storage_options), shown(url))
    return (Summary if summary.spec.coreset_size else MedianSketch)._of(summary)


def _row_keys(ids: Any) -> Array:
    """Return 64-bit row ids. Saved sketches depend on this mapping."""

    def key(one: Any) -> int:
        if isinstance(one, str):
            return int.from_bytes(hashlib.blake2b(one.encode(), digest_size=8).digest(), "little")
        if isinstance(one, Integral) and -(2**63) <= int(one) < 2**64:
            return int(one) % 2**64
        raise InputError(f"an id must be a str or a 64-bit int; got {one!r}")

    return np.array([key(one) for one in ([ids] if np.isscalar(ids) else ids)], np.uint64)
