"""The value that moves up the reduction tree, and that a .lpc file holds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.errors import InputError
from lpclust_dask.sketch import linear_scheme, row_sketch
from lpclust_dask.sketch.interface import Draw, Estimate, RowSketch
from lpclust_dask.sketch.row_fold import FoldedRows
from lpclust_dask.spec import Spec
from lpclust_dask.summary.coreset import Coreset, merge_and_reduce
from lpclust_dask.summary.schema import Schema


class Facts(NamedTuple):
    """What is worth reporting of a digest, without its arrays."""

    spec: Spec
    schema: Schema
    rows: int
    weight: float
    dropped: int
    bytes_read: int
    nbytes: int


@dataclass(frozen=True, eq=False)
class Digest:
    """A linear sketch of all rows and a coreset of them. A median sketch has an empty coreset.

    A digest never changes, because Dask may use one twice.
    """

    spec: Spec
    schema: Schema
    coreset: Coreset
    folded: FoldedRows
    mixed: Array  # see LinearScheme
    origins: Array  # sorted keys of the stretches of data that were read, to catch double counting
    dropped: int = 0  # rows left out for missing values
    bytes_read: int = 0
    by_id: int = 0  # rows that were inserted under ids of the user's, and so have no origin

    @property
    def rows(self) -> int:
        return self.folded.rows

    @property
    def sketch(self) -> RowSketch:
        """The sketch behind the coreset's slots."""
        return row_sketch(self.spec, self.schema.d)

    @property
    def nbytes(self) -> int:
        arrays = *vars(self.coreset).values(), self.folded.table, self.folded.totals, self.mixed, self.origins
        return sum(array.nbytes for array in arrays)

    @property
    def facts(self) -> Facts:
        counts = self.rows, self.folded.weight, self.dropped, self.bytes_read, self.nbytes
        return Facts(self.spec, self.schema, *counts)

    def linear_cost(self) -> Estimate:
        """Estimate the cost of all rows as one cluster from the linear sketch, without the coreset."""
        if self.rows <= 1 or self.folded.weight <= 0:
            return Estimate(0.0, 0.0)
        return linear_scheme(self.spec, self.schema.d).cost(self.folded, self.mixed)

    def draws(self) -> list[Draw]:
        if self.rows <= 1 or self.folded.weight <= 0:
            raise InputError("the sketch holds fewer than two rows, so no column has a cost")
        return linear_scheme(self.spec, self.schema.d).draws(self.mixed)


def merge(parts: Sequence[Digest]) -> Digest:
    """Return the digest of all the parts' rows."""
    first = parts[0]
    schema = _shared_schema(parts)
    origins = np.sort(np.concatenate([part.origins for part in parts]))
    if (origins[1:] == origins[:-1]).any():
        raise InputError("some of the same data is in both, and would be counted twice; add each part once")
    return Digest(
        first.spec,
        schema,
        merge_and_reduce([part.coreset for part in parts], first.spec, first.sketch),
        reduce(FoldedRows.plus, (part.folded for part in parts)),
        reduce(np.add, (part.mixed for part in parts)),
        origins,
        sum(part.dropped for part in parts),
        sum(part.bytes_read for part in parts),
        sum(part.by_id for part in parts),
    )


def subtract(whole: Digest, part: Digest) -> Digest:
    """Return the linear sketch of `whole` without the rows of `part`."""
    schema = _shared_schema([whole, part])
    if part.by_id > whole.by_id:
        raise InputError(
            f"cannot delete {part.by_id:,} rows by id: the sketch holds {whole.by_id:,} with ids"
        )
    if part.rows > whole.rows or not np.isin(part.origins, whole.origins).all():
        raise InputError(
            "the data to subtract was not added as such; subtract whole files or arrays as they were "
            "added, or insert and delete rows by id"
        )
    return replace(
        whole,
        schema=schema,
        folded=whole.folded.plus(part.folded, sign=-1),
        mixed=whole.mixed - part.mixed,
        origins=np.setdiff1d(whole.origins, part.origins),
        dropped=whole.dropped - part.dropped,
        bytes_read=whole.bytes_read - part.bytes_read,
        by_id=whole.by_id - part.by_id,
    )


def _shared_schema(parts: Sequence[Digest]) -> Schema:
    for part in parts[1:]:
        if bool(part.spec.coreset_size) != bool(parts[0].spec.coreset_size):
            raise InputError("one is a summary and the other a median sketch; combine only one kind")
        for field in fields(Spec):
            ours, theirs = (getattr(digest.spec, field.name) for digest in (parts[0], part))
            if ours != theirs:
                raise InputError(
                    f"{field.name} differs: {ours} and {theirs}; make both with the same settings"
                )
    return reduce(Schema.joined, (part.schema for part in parts))
