"""One call: its options, checked, and the job that follows from them."""

from __future__ import annotations

import difflib
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, replace
from numbers import Real

from lpclust_dask.api.inputs import planned_audience
from lpclust_dask.api.options import Options, given, log
from lpclust_dask.engine.final_stage import Request
from lpclust_dask.engine.local_workers import LocalWorkers
from lpclust_dask.engine.measuring import completed, measure, reasons_to_measure
from lpclust_dask.engine.memory import check_memory
from lpclust_dask.engine.passes import Job
from lpclust_dask.engine.solved import Solved
from lpclust_dask.engine.solving import solve
from lpclust_dask.engine.summarizing import Checkpoint, summarize
from lpclust_dask.errors import InputError
from lpclust_dask.geometry.objective import Objective
from lpclust_dask.model.centres import Centres
from lpclust_dask.records import Record
from lpclust_dask.solve.diagnostics import zero_rows
from lpclust_dask.solve.workers import Held, Workers
from lpclust_dask.sources import Dataset, ReadOptions, plan
from lpclust_dask.sources.drawing import Draw, checked_share, draw
from lpclust_dask.sources.in_memory import is_spark
from lpclust_dask.sources.lakehouse.opening import is_table_object
from lpclust_dask.sources.objects.arrays import speaks_arrow
from lpclust_dask.sources.schema import doubts
from lpclust_dask.sources.schema.findings import Findings
from lpclust_dask.sources.schema.fitted import matched
from lpclust_dask.spec import Spec
from lpclust_dask.store.urls import for_workers
from lpclust_dask.summary.builder import check_sizes
from lpclust_dask.summary.schema import Schema
from lpclust_dask.summary.state import SummaryState

_READING = {field.name for field in fields(ReadOptions)}
_RECORDED = (
    "columns", "exclude", "categorical", "missing", "na_values", "keep", "format", "delimiter", "decimal",
    "encoding", "header", "piece_bytes",
)  # fmt: skip
_NOT_ON_SPARK = {
    **dict.fromkeys(["scheduler", "timeout"], "the frame's own session runs the job"),
    **dict.fromkeys(["format", "delimiter", "encoding", "header"], "tell spark.read instead"),
    "piece_bytes": "each partition is a piece, so repartition instead",
    "sample": "use the frame's own method of that name",
    "checkpoint": "a change to its rows could not be noticed",
}


class JobSetup:
    """One call's options, checked, and the passes over the data that follow from them.

    Spark is an extra, and a stream or a model needs no Dask, so an engine is imported when a job needs it.
    """

    def __init__(self, options: Mapping[str, object], may_sample: bool = False, **own: object) -> None:
        """`own` are reading options that the function sets, and that are not among the shared ones."""
        _refuse_unknown(options)
        self.options = given(**options)
        reading = {name: value for name, value in self.options.items() if name in _READING}
        self._row_weights = None if isinstance(reading.get("weights"), str) else reading.pop("weights", None)
        reading.update(own)
        self.reading = ReadOptions(**reading)
        self.progress = self.options.get("progress", lambda *_: None)
        self._share = self._checked_share(may_sample)
        self._draw: Draw | None = None
        self.warnings: list[str] = []  # that the call has given so far
        self._timeout = _checked_timeout(self.options.get("timeout"))
        if self.reading.normalize and self.options.get("standardize"):
            raise InputError(
                "choose `normalize` (to scale rows) or `standardize` (to scale columns), not both"
            )
        if self.reading.normalize and self.reading.categorical:
            raise InputError(
                "`normalize` would undo the distances between categories; leave it or `categorical` out"
            )

    @property
    def scaling(self) -> str:
        if self.reading.normalize:
            return "normalize"
        return "standardize" if self.options.get("standardize") else "none"

    @property
    def settings(self) -> Record:
        """Return the options that decide which rows are read, and how. None is a path or a secret."""
        reading = {name: getattr(self.reading, name) for name in _RECORDED}
        return reading | {"sample": self._share}

    def read_for(self, objective: Objective) -> None:
        """Cosine needs rows of length 1, which a row of zeros cannot be given."""
        if not objective.is_cosine:
            return
        if self.options.get("standardize"):
            raise InputError('`metric="cosine"` cannot be used with `standardize`; leave one of them out')
        if self.reading.categorical:
            raise InputError('`metric="cosine"` cannot be used with `categorical`; leave one of them out')
        if not self.options.get("normalize", True):
            raise InputError('`metric="cosine"` scales each row to length 1; leave `normalize=False` out')
        self.reading = replace(self.reading, normalize=True, zeros_are_missing=True)

    def plan(self, data: object, like: Schema | None = None) -> tuple[Dataset, Schema]:
        """Plan the data. With `like`, read and scale it as that summary's data was."""
        reading = self.reading if like is None else self._reading_like(like, data)
        if is_spark(data):
            dataset = self._plan_spark(data, reading)
            schema = replace(dataset.schema, piece_bytes=None)
        else:
            dataset = plan(data, reading, self._row_weights)
            schema = dataset.schema
        if like is None:
            return dataset, schema
        dataset, schema = matched(dataset, schema, like)
        if change := like.unit_change(schema):
            self.warn(f"{change}.")
        return dataset, schema

    @contextmanager
    def job(self, data: object, spec: Spec, like: Schema | None = None) -> Iterator[tuple[Job, Schema]]:
        """Plan the data, connect, and measure the columns if the options need that."""
        dataset, schema = self.plan(data, like)
        check_sizes(spec, dataset.d)
        self._draw = draw(dataset, self._share, spec.seed)
        for note in dataset.notes:
            log.info("%s", note)
        with self._engine(data, dataset) as job_of:
            if reasons := reasons_to_measure(dataset, schema):
                log.info("%s", f"Measuring the columns takes one extra pass, for {', '.join(reasons)}.")
                measured = measure(self.sampled(job_of(dataset)))
                schema = completed(schema, measured, dataset.fills_gaps, spec.p)
                check_sizes(spec, schema.d)
                dataset = dataset.read_as(schema)
                self.warn_of_values(measured.findings, schema)
            yield job_of(dataset), schema

    def sampled(self, job: Job) -> Job:
        """Return the job on the part of its data that `sample` drew."""
        return replace(job, dataset=self._draw.of(job.dataset)) if self._draw else job

    def summarize(self, job: Job, spec: Spec, schema: Schema) -> SummaryState:
        """Run the main pass, and bring its summary to this process."""
        check_memory(job, spec, None, self.warn)
        (summary,) = self._summarized(job, spec, schema, "auto", in_shards=False)
        return job.workers.fetch(summary)

    def sweep(
        self, job: Job, spec: Spec, schema: Schema, request: Request, start: Held[Centres] | None = None
    ) -> Solved:
        """Run the main pass and the final stage, both on the job's workers."""
        job = self.sampled(job)
        check_memory(job, spec, request.ks, self.warn)
        shards = self._summarized(job, spec, schema, request.solver, in_shards=True)
        return self._solved(job.workers, shards, request, start)

    def solve(self, summary: SummaryState, request: Request, start: Held[Centres] | None = None) -> Solved:
        """Run the final stage in this process, which has the summary already."""
        return self._solved(self._local_workers(), [Held(summary)], request, start)

    def _summarized(
        self, job: Job, spec: Spec, schema: Schema, solver: str, in_shards: bool
    ) -> list[Held[SummaryState]]:
        checkpoint = None
        if folder := self.options.get("checkpoint"):
            audience = planned_audience(job.dataset)
            checkpoint = Checkpoint(for_workers(folder), self.reading.storage_options, audience)
        shards, read = summarize(job, spec, schema, checkpoint, solver, in_shards, self._draw)
        if checkpoint:
            log.info("%s", f"Reused {read.reused:,} of {read.pieces:,} pieces from the checkpoint.")
        self._refuse_doubts(job, shards)
        self.warn_of_rows(read.dropped, read.zeros)
        return shards

    @staticmethod
    def _refuse_doubts(job: Job, shards: list[Held[SummaryState]]) -> None:
        """The coreset holds the far rows of all the data, where planning saw only the first."""
        options = job.dataset.options
        of_each = job.workers.map(doubts.of_coreset, shards, options, job.dataset.layout)
        doubts.refuse(job.workers.fetch(job.workers.call(_longest, of_each)), options, "the data")

    def _solved(
        self,
        workers: Workers,
        shards: list[Held[SummaryState]],
        request: Request,
        start: Held[Centres] | None,
    ) -> Solved:
        solved = solve(workers, shards, request, self.progress, start)
        for warning in solved.report.warnings:
            self.warn(warning)
        return solved

    def _checked_share(self, may_sample: bool) -> float:
        share = checked_share(self.options.get("sample", 1))
        if share < 1 and not may_sample:
            raise InputError(
                "`sample` serves only `lp.elbow` and a fit in `lp.assign`: a summary of a sample cannot "
                "be saved, since it would later pass for all of the data; leave `sample` out"
            )
        if share < 1 and "checkpoint" in self.options:
            raise InputError("a `checkpoint` would save summaries of a sample; leave it or `sample` out")
        return share

    def _local_workers(self) -> Workers:
        from lpclust_dask.engine.dask.choice import local_threads

        return LocalWorkers(local_threads(self.options.get("scheduler")))

    def warn_of_rows(self, dropped: int, zeros: int) -> None:
        if dropped:
            rows = "row" if dropped == 1 else "rows"
            self.warn(f"Dropped {dropped:,} {rows} with missing values.")
        if warning := zero_rows(zeros):
            self.warn(warning)

    def warn_of_values(self, findings: Findings, schema: Schema) -> None:
        for warning in findings.warnings(schema):
            self.warn(warning)

    def warn(self, text: str) -> None:
        """Several passes may find the same thing, and it is said once."""
        if text not in self.warnings:
            self.warnings.append(text)
            log.warning("%s", text)

    @contextmanager
    def _engine(self, data: object, planned: Dataset) -> Iterator[Callable[[Dataset], Job]]:
        """A Spark DataFrame runs on its own session, and all other data on Dask."""
        if is_spark(data):
            from lpclust_dask.engine.spark.frames import checked
            from lpclust_dask.engine.spark.job import SparkJob

            yield lambda dataset: SparkJob(dataset, self._local_workers(), checked(data), self.progress)
        else:
            from lpclust_dask.engine.dask.job import DaskJob, sample_of
            from lpclust_dask.engine.dask.scheduler import connect

            with connect(self.options.get("scheduler"), self._timeout, sample_of(planned)) as scheduler:
                yield lambda dataset: DaskJob(dataset, scheduler.workers, scheduler, self.progress)

    def _plan_spark(self, frame: object, reading: ReadOptions) -> Dataset:
        from lpclust_dask.engine.spark.frames import plan_frame

        for name, reason in _NOT_ON_SPARK.items():
            if name in self.options:
                raise InputError(f"`{name}` does not apply to a Spark DataFrame: {reason}")
        if self._row_weights is not None:
            raise InputError("the weights of a Spark DataFrame must be one of its columns; give its name")
        return plan_frame(frame, reading)

    def _reading_like(self, like: Schema, data: object) -> ReadOptions:
        recorded = given(
            normalize=like.scaling == "normalize", piece_bytes=like.piece_bytes, na_values=like.na_values
        )
        if like.fills is not None:
            recorded["missing"] = "mean"
        if _may_name_columns(data) and self._row_weights is None:
            recorded |= given(weights=like.weights)
        unset = {name: value for name, value in recorded.items() if name not in self.options}
        return replace(self.reading, fitted=like, **unset)


def _longest(lists: list[list[doubts.Doubt]]) -> list[doubts.Doubt]:
    return max(lists, key=len)


def _checked_timeout(timeout: object) -> float | None:
    if timeout is None:
        return None
    if not isinstance(timeout, Real) or not 0 < float(timeout) < 1e9:
        raise InputError(f"`timeout` must be a positive number of seconds; got {timeout!r}")
    return float(timeout)


def _refuse_unknown(options: Mapping[str, object]) -> None:
    name = min(options.keys() - Options.__optional_keys__, default=None)
    if name is not None:
        close = difflib.get_close_matches(name, Options.__optional_keys__, n=1)
        hint = f"; did you mean {close[0]!r}?" if close else ""
        raise TypeError(f"unexpected keyword argument {name!r}{hint}")


def _may_name_columns(data: object) -> bool:
    paths = data if isinstance(data, list | tuple) else [data]
    if hasattr(data, "columns") or speaks_arrow(data) or is_table_object(data):
        return True
    return all(isinstance(path, str | os.PathLike) for path in paths)
