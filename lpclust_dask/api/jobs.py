"""From a call's data and settings to a job, and from a job or a summary to a solution."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from lpclust_dask.curve.final_stage import Request, solve
from lpclust_dask.curve.solved import Solved
from lpclust_dask.errors import InputError
from lpclust_dask.executors.engines import local_executor, open_executor
from lpclust_dask.executors.executor import Held
from lpclust_dask.model.centres import Centres
from lpclust_dask.notices import Warnings, log
from lpclust_dask.passes.job import Job
from lpclust_dask.passes.label_rows import label
from lpclust_dask.passes.measure_columns import with_columns_measured
from lpclust_dask.passes.summarize_rows import summarize, summarize_in_shards
from lpclust_dask.schema.schema import Schema
from lpclust_dask.settings import Settings
from lpclust_dask.sources.drawing import draw
from lpclust_dask.sources.in_memory import is_spark, may_name_columns
from lpclust_dask.sources.inputs import planned_audience, planned_files
from lpclust_dask.sources.planning import plan
from lpclust_dask.sources.source import Source
from lpclust_dask.spec import Spec
from lpclust_dask.store.publishing import Publication
from lpclust_dask.store.signals import CTRL_C, stopping_cleanly
from lpclust_dask.store.writing import refuse_replacing
from lpclust_dask.summary.builder import sizes_for
from lpclust_dask.summary.state import SummaryState

_NOT_ON_SPARK = {
    **dict.fromkeys(["scheduler", "timeout"], "the frame's own session runs the job"),
    **dict.fromkeys(["format", "delimiter", "encoding", "header"], "tell spark.read instead"),
    "piece_bytes": "each partition is a piece, so repartition instead",
    "sample": "use the frame's own method of that name",
    "checkpoint": "a change to its rows could not be noticed",
}


def source_of(data: object, settings: Settings, warnings: Warnings, like: Schema | None = None) -> Source:
    """Plan the data. With `like`, it is read and scaled as the data behind that schema was."""
    for name, reason in _NOT_ON_SPARK.items() if is_spark(data) else ():
        if name in settings.named:
            raise InputError(f"`{name}` does not apply to a Spark DataFrame: {reason}")
    if like:
        settings = settings.like(like, may_name_columns(data))
    source = plan(data, settings.reading, settings.row_weights)
    if like and (change := like.unit_change(source.schema)):
        warnings.add(f"{change}.")
    return source


@contextmanager
def open_job(
    data: object, settings: Settings, spec: Spec, like: Schema | None = None, warnings: Warnings | None = None
) -> Iterator[Job]:
    """Plan the data, connect, and measure the columns if the settings need that."""
    warnings = Warnings() if warnings is None else warnings
    source = source_of(data, settings, warnings, like)
    planned = sizes_for(spec, source.schema)
    sample = draw(source, settings.sample, spec.seed)
    for note in source.schema.notes:
        log.info("%s", note)
    tasks = summarize, solve, label
    with stopping_cleanly(CTRL_C), open_executor(data, source, settings, tasks) as executor:
        job = with_columns_measured(Job(settings, planned, source, executor, warnings, sample), spec.p)
        yield replace(job, spec=sizes_for(spec, job.schema))


def solve_data(job: Job, request: Request, start: Held[Centres] | None = None) -> Solved:
    """Run the main pass and the final stage, both on the job's executor."""
    solved = solve(job.executor, summarize_in_shards(job, request.ks), request, start)
    job.warnings.add(*solved.outline.warnings)
    return solved


def solve_summary(
    summary: SummaryState,
    settings: Settings,
    request: Request,
    warnings: Warnings,
    start: Held[Centres] | None = None,
) -> Solved:
    """Run the final stage in this process, which has the summary already."""
    with stopping_cleanly(CTRL_C):
        solved = solve(local_executor(settings), [Held(summary)], request, start)
    warnings.add(*solved.outline.warnings)
    return solved


def guard(folder: Publication, job: Job, also_read: Iterable[str] = ()) -> None:
    """A result must not give its data away, or replace what it is made from."""
    folder.audience = planned_audience(job.source)
    if folder.replaces:
        refuse_replacing(
            folder.replaces, planned_files(job.source).union(also_read), job.settings.storage_options
        )
