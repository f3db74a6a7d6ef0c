"""One call at work."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from lpclust_dask.curve.warnings import zero_rows
from lpclust_dask.executors.executor import Executor, Held
from lpclust_dask.executors.map_combine import Outcome, Pass, T
from lpclust_dask.executors.thread_pool import blocks
from lpclust_dask.notices import Warnings
from lpclust_dask.schema.batches import counted
from lpclust_dask.schema.schema import Schema
from lpclust_dask.settings import Settings
from lpclust_dask.sources.drawing import FileSample
from lpclust_dask.sources.piece_reader import PieceReader
from lpclust_dask.sources.source import Source
from lpclust_dask.spec import Spec

_TASKS_A_THREAD = 8


@dataclass(frozen=True)
class Job:
    """A source, and the executor that runs passes over it."""

    settings: Settings
    spec: Spec
    source: Source
    executor: Executor
    warnings: Warnings
    sample: FileSample | None  # of the files, if the settings ask for one

    @property
    def schema(self) -> Schema:
        return self.source.schema

    @property
    def sampled(self) -> Job:
        """The job on the files that a summary is made from."""
        source = self.sample.of(self.source) if self.sample else self.source
        return replace(self, source=source.features_only())

    @property
    def for_fitting(self) -> Job:
        """The job on all rows, without the columns that only labels need."""
        return replace(self, source=self.source.features_only())

    def start(self, work: Pass[T], *given: object) -> Held[Outcome[T]]:
        """Run a pass, and leave its outcome with the executor."""
        (outcome,) = self.executor.start(work, self.source, *given)
        return outcome

    def run(self, work: Pass[T], *given: object) -> Outcome[T]:
        return self.executor.fetch(self.start(work, *given))

    def each(self, stage: str, function: Callable[..., T], items: list[Any], *given: object) -> list[T]:
        """Run a task for each item, with progress. This process's threads can report only between runs."""
        executor = self.executor
        step = len(items) if executor.is_remote else _TASKS_A_THREAD * executor.threads
        results: list[T] = []
        executor.on_progress(stage, 0, len(items), 0)
        for some in blocks(len(items), max(step, 1)):
            for held in executor.map(function, items[some], *given):
                results.append(executor.fetch(held))
                executor.on_progress(stage, len(results), len(items), 0)
        return results

    def count_rows(self) -> Outcome[int]:
        """Count the rows as stored. Parquet and .npy need no decoding."""
        return self.for_fitting.run(Pass("Counting rows", _count, sum))

    def warn_of_rows(self, dropped: int, zeros: int) -> None:
        if dropped:
            self.warnings.add(f"Dropped {counted(dropped, 'row')} with missing values.")
        self.warnings.add(zero_rows(zeros))


def _count(reader: PieceReader) -> int:
    reader.rows = reader.piece.count(reader.payload)
    return reader.rows
