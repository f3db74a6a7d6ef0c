"""The extra first pass, which finds what standardizing, filling gaps and categories need."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.errors import InputError
from lpclust_dask.executors.map_combine import Pass
from lpclust_dask.notices import log
from lpclust_dask.passes.job import Job
from lpclust_dask.schema.cleaning import Batch
from lpclust_dask.schema.findings import Findings
from lpclust_dask.schema.schema import Category, Schema
from lpclust_dask.schema.spelling import standard_spelling
from lpclust_dask.sources.piece_reader import PieceReader
from lpclust_dask.sources.source import Source
from lpclust_dask.summary.moments import Moments

MAX_MEASURED_COLUMNS = 2**22
MAX_VALUES = 1000  # of a categorical column


class Measured(NamedTuple):
    """What is known of the columns from some rows."""

    weight: float
    moments: Moments  # of the numeric columns, without their gaps
    values: dict[str, dict[str, float]]  # for each categorical column, the weight of each value
    findings: Findings

    @staticmethod
    def empty(schema: Schema) -> Measured:
        return Measured(
            0.0, Moments.empty(schema.numeric), {name: {} for name in schema.categorical}, Findings()
        )

    def plus(self, other: Measured) -> Measured:
        return Measured(
            self.weight + other.weight,
            self.moments.plus(other.moments),
            {name: _joined(name, weights, other.values[name]) for name, weights in self.values.items()},
            self.findings.plus(other.findings),
        )


def with_columns_measured(job: Job, p: float) -> Job:
    """Return the job with all that its schema lacked. That takes a pass, if it lacked anything."""
    reasons = _reasons(job.source)
    if not reasons:
        return job
    log.info("%s", f"Measuring the columns takes one extra pass, for {', '.join(reasons)}.")
    measured = _measure(job.sampled)
    schema = _completed(job.schema, measured, job.source.fills_gaps, p)
    job.warnings.add(*measured.findings.warnings(schema))
    return replace(job, source=job.source.read_as(schema))


def _reasons(source: Source) -> list[str]:
    """Return the options, as they are written, that need what the schema does not have yet."""
    schema = source.schema
    lacking = {
        "`standardize`": schema.scaling == "standardize" and schema.factors is None,
        '`missing="mean"`': source.fills_gaps and schema.fills is None,
        "`categorical`": bool(schema.categorical) and not schema.categories,
    }
    return [option for option, lacks in lacking.items() if lacks]


def _measure(job: Job) -> Measured:
    """The rows are read unscaled, with codes for categories, and 0 in the gaps to fill."""
    schema = replace(job.schema.as_stored(), fills=np.zeros(1))
    source = job.source.read_as(schema, replace(job.source.options, normalize=False, zeros_are_missing=False))
    if source.fills_gaps and schema.sparse:
        raise InputError('`missing="mean"` cannot fill sparse rows; use `missing="drop"`')
    if schema.d > MAX_MEASURED_COLUMNS:
        option, other = (
            ('missing="mean"', 'missing="drop"') if source.fills_gaps else ("standardize", "normalize")
        )
        raise InputError(
            f"`{option}` takes at most {MAX_MEASURED_COLUMNS:,} columns, and the data has {schema.d:,}; "
            f"try `{other}`"
        )
    work = Pass[Measured](
        "Measuring columns", partial(_read, Measured.empty(schema)), partial(reduce, Measured.plus)
    )
    return replace(job, source=source).run(work).value


def _completed(schema: Schema, measured: Measured, fills_gaps: bool, p: float) -> Schema:
    """Return the schema with the categories, fill values and factors that it lacked."""
    if measured.values and not schema.categories:
        schema = schema.with_categories(
            [Category(name, tuple(sorted(weights))) for name, weights in measured.values.items()]
        )
        if not schema.d:
            raise InputError(f"`categorical`: no row has a value in {next(iter(measured.values))!r}")
    if fills_gaps and schema.fills is None:
        schema = replace(schema, fills=_means(measured, schema))
    if schema.factors is None and (schema.scaling == "standardize" or schema.categories):
        schema = replace(schema, factors=_factors(measured, schema, p))
    return schema


def _factors(measured: Measured, schema: Schema, p: float) -> Array:
    """Two rows that differ in a category differ in two of its columns, and so lie at distance 1."""
    factors = np.ones(schema.d)
    factors[schema.numeric :] = 2 ** (-1 / p)
    if schema.scaling == "standardize":  # a gap that is filled with the mean adds weight, and no squares
        factors[: schema.numeric] = measured.moments._replace(weight=measured.weight).unit_factors()
    return factors


def _means(measured: Measured, schema: Schema) -> Array:
    """The mean of a value's column is that value's share."""
    weights = np.broadcast_to(measured.moments.weight, schema.numeric)
    empty = [schema.name(j) for j in np.flatnonzero(weights == 0).tolist()]
    empty += [name for name, values in measured.values.items() if not any(values.values())]
    if empty and measured.weight:
        raise InputError(f"{empty[0]!r} has no value to take a mean of; leave it out with `exclude`")
    means = [measured.moments.mean]
    for category in schema.categories:
        found = measured.values[category.name]
        by_value = [found.get(standard_spelling(value), 0) for value in category.values]
        means.append(np.array(by_value) / (sum(found.values()) or 1))
    return np.concatenate(means)


def _read(measured: Measured, reader: PieceReader) -> Measured:
    """`measured` is that of no rows."""
    for batch in reader:
        measured = measured.plus(_of_batch(batch, list(measured.values)))
    return measured


def _of_batch(batch: Batch, categorical: list[str]) -> Measured:
    weights = batch.row_weights
    numeric = batch.rows.shape[1] - len(categorical)
    numbers = batch.rows[:, :numeric] if categorical else batch.rows
    if batch.gaps is None:
        moments = Moments.of(numbers, weights)
    else:
        moments = Moments.with_gaps(numbers, weights, batch.gaps[:, :numeric])
    values = {}
    for column, (name, texts) in enumerate(zip(categorical, batch.values, strict=True), numeric):
        present = slice(None) if batch.gaps is None else ~batch.gaps[:, column]
        codes = batch.rows[present, column].astype(int)
        totals = np.bincount(codes, weights[present])
        found: dict[str, float] = defaultdict(float)  # two codes may be spelled alike
        for code in np.unique(codes):
            found[standard_spelling(texts[code])] += float(totals[code])
        values[name] = found
    return Measured(float(weights.sum()), moments, values, batch.findings)


def _joined(name: str, ours: dict[str, float], theirs: dict[str, float]) -> dict[str, float]:
    both = ours | {value: ours.get(value, 0) + weight for value, weight in theirs.items()}
    if len(both) > MAX_VALUES:
        raise InputError(
            f"column {name!r} has more than {MAX_VALUES:,} values, so it is likely an id; take it out of "
            "`categorical`, or group its rare values"
        )
    return both
