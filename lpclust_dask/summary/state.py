"""The value that moves up the reduction tree, and that a .lpc file holds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array, nbytes
from lpclust_dask.errors import InputError
from lpclust_dask.schema.schema import Schema
from lpclust_dask.sketch import linear_scheme, row_sketch
from lpclust_dask.sketch.interface import CostEstimator, Draw, Estimate
from lpclust_dask.sketch.row_fold import FoldedRows
from lpclust_dask.sketch.unsketched import Unsketched
from lpclust_dask.spec import Spec, default_width
from lpclust_dask.summary.coreset import Coreset, as_points, merge_and_reduce
from lpclust_dask.summary.manifest import Manifest
from lpclust_dask.summary.survey import Drawn, Survey

_MAY_DIFFER = "k_max", "coreset_size"


class Facts(NamedTuple):
    """What is worth reporting of a summary, without its arrays."""

    spec: Spec
    schema: Schema
    rows: int
    weight: float
    dropped: int
    bytes_read: int
    nbytes: int
    coreset_rows: int
    coreset_bytes: int
    keeps_columns: bool  # or else they were sketched
    drawn: Drawn | None = None  # if a sample was read, and so the counts are estimates


@dataclass(frozen=True, eq=False)
class SummaryState:
    """A linear sketch of all rows and a coreset of them. A median sketch has an empty coreset.

    A summary never changes, because Dask may use one twice.
    """

    spec: Spec
    schema: Schema
    coreset: Coreset
    folded: FoldedRows
    mixed: Array  # see LinearScheme
    manifest: Manifest
    dropped: int = 0  # rows left out for missing values
    bytes_read: int = 0
    by_id: int = 0  # rows that were inserted under ids of the user's, and so have no source id
    zeros: int = 0  # rows that are all 0, and so could not be normalized
    share: float = 1.0  # of all the data in a job, while the job runs; it is not saved
    survey: Survey | None = None  # if a sample was read; such a summary is never saved

    @property
    def rows(self) -> int:
        return self.folded.rows

    @property
    def sketch(self) -> CostEstimator:
        """What estimates costs from the coreset's points."""
        if self.coreset.is_sparse:
            return Unsketched(self.spec.p, self.spec.width, self.spec.seed)
        return row_sketch(self.spec, self.schema.d)

    @property
    def has_dense_rows(self) -> bool:
        """Whether the coreset's points are dense and in the data's own columns."""
        return self.sketch.keeps_columns and not self.coreset.is_sparse

    @property
    def has_own_values(self) -> bool:
        """Whether they also give back each column's own values, which normalizing hides."""
        return self.has_dense_rows and self.schema.scaling != "normalize"

    @property
    def nbytes(self) -> int:
        arrays = (
            self.coreset.points,
            self.coreset.weights,
            self.coreset.variances,
            self.coreset.ids,
            self.folded.table,
            self.folded.totals,
            self.mixed,
            self.manifest.source_ids,
        )
        return sum(nbytes(array) for array in arrays)

    @property
    def facts(self) -> Facts:
        return Facts(
            self.spec,
            self.schema,
            rows=round(self.rows * self._scale),
            weight=self.folded.weight * self._scale,
            dropped=self.dropped,
            bytes_read=self.bytes_read,
            nbytes=self.nbytes,
            coreset_rows=len(self.coreset),
            coreset_bytes=sum(map(nbytes, vars(self.coreset).values())),
            keeps_columns=self.sketch.keeps_columns,
            drawn=self.survey.drawn if self.survey else None,
        )

    @property
    def copies(self) -> Array:
        """How many rows of the data were merged into each of the coreset's. A user's weights hide that."""
        weights = self.coreset.weights
        variances = self.coreset.variances
        if self.folded.weight != self.rows:
            return np.ones(len(weights))
        return weights / np.maximum(weights * variances + 1 - variances, 1)

    @property
    def _scale(self) -> float:
        return 1 / self.survey.drawn.share if self.survey else 1.0

    def standing_for_all(self, survey: Survey) -> SummaryState:
        """Return the summary of a sample as one of all the data, whose rows had that chance to be read."""
        coreset = self.coreset
        chance = survey.drawn.share
        variances = coreset.variances + (1 - coreset.variances) * (1 - chance) / self.copies
        scaled = replace(coreset, weights=coreset.weights / chance, variances=variances)
        return replace(self, coreset=scaled, survey=survey)

    def linear_cost(self) -> Estimate:
        """Estimate the cost of all rows as one cluster from the linear sketch, without the coreset."""
        if self.rows <= 1 or self.folded.weight <= 0:
            return Estimate(0.0, 0.0)
        cost, error = linear_scheme(self.spec, self.schema.d).cost(self.folded, self.mixed)
        return Estimate(cost * self._scale, error * self._scale)

    def draws(self) -> list[Draw]:
        if self.rows <= 1 or self.folded.weight <= 0:
            raise InputError("the sketch holds fewer than two rows, so no column has a cost")
        return linear_scheme(self.spec, self.schema.d).draws(self.mixed)


def merge(parts: Sequence[SummaryState], allow_repeats: bool = False) -> SummaryState:
    """Return the summary of all the parts' rows, for the smallest of their k_max and coreset sizes."""
    parts = _at_one_width(_without_guesses(parts))
    schema = _shared_schema(parts)
    first, *others = parts
    spec = replace(
        first.spec,
        k_max=min(part.spec.k_max for part in parts),
        coreset_size=min(part.spec.coreset_size for part in parts),
    )
    manifest = first.manifest
    folded = first.folded
    for part in others:
        manifest, turn = manifest.joined(part.manifest, spec.linear_trees, allow_repeats)
        can_turn = turn is not None and not part.mixed.size and not part.by_id
        if not spec.coreset_size and turn != 0 and not can_turn:
            raise InputError(
                "both hold data with the same row ids, which these median sketches cannot keep apart; "
                "sketch those files in one job, or give them different names"
            )
        folded = folded.plus(part.folded.turned(turn or 0))
    share = min(1.0, sum(part.share for part in parts))
    return SummaryState(
        spec,
        schema,
        merge_and_reduce([part.coreset for part in parts], spec.for_share(share, schema.d), schema.d),
        folded,
        reduce(np.add, (part.mixed for part in parts)),
        manifest,
        dropped=sum(part.dropped for part in parts),
        bytes_read=sum(part.bytes_read for part in parts),
        by_id=sum(part.by_id for part in parts),
        zeros=sum(part.zeros for part in parts),
        share=share,
        survey=first.survey,
    )


def subtract(whole: SummaryState, part: SummaryState) -> SummaryState:
    """Return the linear sketch of `whole` without the rows of `part`."""
    schema = _shared_schema([whole, part])
    if part.by_id > whole.by_id:
        raise InputError(
            f"cannot delete {part.by_id:,} rows by id: the sketch holds {whole.by_id:,} with ids"
        )
    manifest, turn = whole.manifest.without(part.manifest, whole.spec.linear_trees)
    if part.rows > whole.rows or (turn and part.by_id):
        raise InputError("the rows to subtract were not added as such; subtract them as they were added")
    return replace(
        whole,
        schema=schema,
        folded=whole.folded.plus(part.folded.turned(turn), sign=-1),
        mixed=whole.mixed - part.mixed,
        manifest=manifest,
        dropped=whole.dropped - part.dropped,
        bytes_read=whole.bytes_read - part.bytes_read,
        by_id=whole.by_id - part.by_id,
        zeros=max(whole.zeros - part.zeros, 0),  # older files have no count
    )


def _without_guesses(parts: Sequence[SummaryState]) -> Sequence[SummaryState]:
    """Leave out empty summaries with other columns: a header alone tells no types, width or means."""

    def is_empty(part: SummaryState) -> bool:
        return not (part.rows or part.dropped or part.by_id or len(part.manifest.source_ids))

    def columns(part: SummaryState) -> tuple[object, ...]:
        schema = part.schema
        return (
            schema.d,
            schema.columns,
            schema.vector,
            None if schema.fills is None else schema.fills.tobytes(),
        )

    model = next((part for part in parts if not is_empty(part)), parts[0])
    return [part for part in parts if not is_empty(part) or columns(part) == columns(model)]


def _at_one_width(parts: Sequence[SummaryState]) -> Sequence[SummaryState]:
    """If some parts were sketched by default, sketch those that kept their columns by default too."""

    def sketched(part: SummaryState) -> SummaryState:
        width = default_width(part.spec.sketch, part.spec.eps)
        if not part.spec.is_widened(part.schema.d) or all(other.spec.width != width for other in parts):
            return part
        spec = replace(part.spec, width=width)
        points = as_points([part.coreset.points], spec, part.schema.d)
        return replace(part, spec=spec, coreset=replace(part.coreset, points=points))

    return list(map(sketched, parts))


def _shared_schema(parts: Sequence[SummaryState]) -> Schema:
    for part in parts[1:]:
        if bool(part.spec.coreset_size) != bool(parts[0].spec.coreset_size):
            raise InputError("one is a summary and the other a median sketch; combine only one kind")
        for field in fields(Spec):
            ours = getattr(parts[0].spec, field.name)
            theirs = getattr(part.spec, field.name)
            if ours != theirs and field.name not in _MAY_DIFFER:
                argument = field.name.removeprefix("linear_")
                raise InputError(
                    f"`{argument}` differs: {ours} and {theirs}; make both with the same settings"
                )
    return reduce(Schema.joined, (part.schema for part in parts))
