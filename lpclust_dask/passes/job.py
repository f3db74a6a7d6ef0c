"""One call at work."""

from __future__ import annotations

from dataclasses import dataclass, replace

from lpclust_dask.curve.warnings import zero_rows
from lpclust_dask.executors.executor import Executor, Held
from lpclust_dask.executors.map_combine import Outcome, Pass, T
from lpclust_dask.notices import Warnings
from lpclust_dask.schema.batches import counted
from lpclust_dask.schema.schema import Schema
from lpclust_dask.settings import Settings
from lpclust_dask.sources.drawing import FileSample
from lpclust_dask.sources.source import Source
from lpclust_dask.spec import Spec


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
        return replace(self, source=self.sample.of(self.source)) if self.sample else self

    def start(self, work: Pass[T], *given: object) -> Held[Outcome[T]]:
        """Run a pass, and leave its outcome with the executor."""
        (outcome,) = self.executor.start(work, self.source, *given)
        return outcome

    def run(self, work: Pass[T], *given: object) -> Outcome[T]:
        return self.executor.fetch(self.start(work, *given))

    def warn_of_rows(self, dropped: int, zeros: int) -> None:
        if dropped:
            self.warnings.add(f"Dropped {counted(dropped, 'row')} with missing values.")
        self.warnings.add(zero_rows(zeros))
