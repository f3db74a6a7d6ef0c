"""What a summary knows of the columns behind it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from lpclust_dask.arrays import Array, Rows
from lpclust_dask.errors import InputError


@dataclass(frozen=True, eq=False)
class Schema:
    d: int
    columns: tuple[str, ...] | None = None  # d names, where the data has them
    vector: str | None = None  # the name of the one column or array that holds all d values
    weights: str | None = None  # the column of weights
    scaling: str = "none"  # or "normalize" or "standardize"
    factors: Array | None = None  # what "standardize" multiplied each column by
    piece_bytes: int | None = None  # row ids depend on how files were split; None for a stream

    def name(self, column: int) -> str:
        if self.columns:
            return self.columns[column]
        return f"{self.vector}[{column}]" if self.vector else f"column {column}"

    def unscaled(self, points: Rows) -> Rows:
        """Return points in the data's own units. Normalizing cannot be undone."""
        if self.factors is None:
            return points.copy()
        if isinstance(points, np.ndarray):
            return points / self.factors
        values = points.data / self.factors[points.indices]
        return type(points)((values, points.indices, points.indptr), points.shape)

    def joined(self, other: Schema) -> Schema:
        """Return the schema of both together, or say why they cannot be combined.

        Unnamed columns, as from an array or a stream, match any names.
        """
        if self.d != other.d:
            raise InputError(f"the numbers of columns differ: {self.d:,} and {other.d:,}")
        if self._is_named and other._is_named:
            self._check_names(other)
        self._check_scaling(other)
        if self.piece_bytes and other.piece_bytes and self.piece_bytes != other.piece_bytes:
            raise InputError(f"`piece_bytes` differs: {self.piece_bytes} and {other.piece_bytes}")
        return replace(self._better_named(other), piece_bytes=self.piece_bytes or other.piece_bytes)

    @property
    def _is_named(self) -> bool:
        return bool(self.columns or self.vector)

    def _better_named(self, other: Schema) -> Schema:
        """Prefer a name for every column, then the name of a vector."""
        if self.columns:
            return self
        if other.columns or (other.vector and not self.vector):
            return other
        return self

    def _check_names(self, other: Schema) -> None:
        both_vectors = self.vector and other.vector
        if both_vectors and self.vector != other.vector:
            raise InputError(
                f"the columns differ: {self.vector!r} and {other.vector!r}; read both with the same `columns`"
            )
        vector_suffices = both_vectors and not (self.columns and other.columns)
        if not vector_suffices and self.columns != other.columns:
            j = next(j for j in range(self.d) if self.name(j) != other.name(j))
            raise InputError(
                f"the columns differ: {self.name(j)!r} and {other.name(j)!r} at position {j + 1}; "
                "read both with the same `columns`, in the same order"
            )
        if self.weights != other.weights:
            raise InputError(f"the weights column differs: {self.weights!r} and {other.weights!r}")

    def _check_scaling(self, other: Schema) -> None:
        if self.scaling != other.scaling:
            raise InputError(f"the scaling differs: {self.scaling} and {other.scaling}")
        if self.factors is not None and other.factors is not None and (self.factors != other.factors).any():
            j = int(np.argmax(self.factors != other.factors))
            raise InputError(
                f"the scaling differs: `standardize` divided {self.name(j)!r} by {1 / self.factors[j]:.6g} "
                f"and by {1 / other.factors[j]:.6g}; read the data in one job"
            )
