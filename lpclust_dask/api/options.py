"""The keyword options that every function shares: how to read the data, and where to run."""

from __future__ import annotations

import difflib
import logging
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import fields, replace
from numbers import Real
from typing import TYPE_CHECKING, Any, TypedDict

from lpclust_dask.errors import InputError
from lpclust_dask.sources import Dataset, ReadOptions, plan
from lpclust_dask.spec import Spec
from lpclust_dask.summary.builder import check_sizes
from lpclust_dask.summary.schema import Schema

if TYPE_CHECKING:
    from lpclust_dask.engine.job import Job
    from lpclust_dask.engine.scheduler import Scheduler

log = logging.getLogger("lpclust_dask")


class Options(TypedDict, total=False):
    """docs/python.md describes each. None always means the default."""

    columns: Sequence[str] | str | None
    exclude: Sequence[str] | str | None
    weights: Any  # a column's name, or a weight for each row of an array or frame
    missing: str | None
    normalize: bool | None
    standardize: bool | None
    format: str | None
    delimiter: str | None
    decimal: str | None
    encoding: str | None
    header: bool | None
    piece_bytes: int | None
    storage_options: Mapping[str, Any] | None
    scheduler: Any
    timeout: float | None
    checkpoint: str | os.PathLike[str] | None
    progress: Callable[[str, int, int, int], None] | None


RUNNING = frozenset({"storage_options", "scheduler", "timeout", "progress"})
_READING = {field.name for field in fields(ReadOptions)}
_TIMEOUT = 30


def given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


class Session:
    """One call's options, checked, and the passes over the data that follow from them."""

    def __init__(self, options: Mapping[str, Any], keep: Sequence[str] = ()) -> None:
        for name in options.keys() - Options.__optional_keys__:
            close = difflib.get_close_matches(name, Options.__optional_keys__, n=1)
            raise TypeError(
                f"unexpected keyword argument {name!r}" + "".join(f"; did you mean {x!r}?" for x in close)
            )
        self.options = given(**options)
        reading = {name: value for name, value in self.options.items() if name in _READING}
        self._row_weights = None if isinstance(reading.get("weights"), str) else reading.pop("weights", None)
        self.reading = ReadOptions(**reading, keep=keep)  # type: ignore[arg-type]
        self._timeout = self.options.get("timeout", _TIMEOUT)
        if not isinstance(self._timeout, Real) or not 0 < float(self._timeout) < 1e9:
            raise InputError(f"timeout must be a positive number of seconds; got {self._timeout!r}")
        if self.reading.normalize and self.options.get("standardize"):
            raise InputError("choose --normalize (unit rows) or --standardize (unit variance), not both")

    def scheduler(self) -> AbstractContextManager[Scheduler]:
        from lpclust_dask.engine.scheduler import connect

        return connect(self.options.get("scheduler"), self._timeout)

    def plan(self, data: Any, like: Schema | None = None) -> tuple[Dataset, Schema]:
        """Plan the data. With `like`, read and scale it as that summary's data was."""
        reading = self.reading if like is None else self._reading_like(like, data)
        dataset = plan(data, reading, self._row_weights)
        scaling = (
            "normalize" if reading.normalize else "standardize" if self.options.get("standardize") else "none"
        )
        schema = Schema(
            dataset.d, dataset.columns, dataset.vector, reading.weights, scaling, None, reading.piece_bytes
        )
        if like is None:
            return dataset, schema
        if like.factors is not None and scaling != "normalize":
            schema = replace(schema, scaling="standardize")
        try:
            schema = like.joined(schema)
        except InputError as error:
            raise InputError(f"the data does not match what was summarized: {error}") from None
        return dataset if like.factors is None else dataset.scaled(like.factors), schema

    @contextmanager
    def job(self, data: Any, spec: Spec, like: Schema | None = None) -> Iterator[tuple[Job, Schema]]:
        """Plan the data, connect, and measure the columns if they are to be standardized."""
        from lpclust_dask.engine.job import Job
        from lpclust_dask.engine.summarizing import unit_factors

        dataset, schema = self.plan(data, like)
        check_sizes(spec, dataset.d)
        for note in dataset.notes:
            log.info("%s", note)
        with self.scheduler() as scheduler:
            job = Job(dataset, scheduler, self.options.get("progress", lambda *_: None))
            if schema.scaling == "standardize" and schema.factors is None:
                log.info("Standardizing takes one extra pass over the data.")
                factors = unit_factors(job)
                job, schema = replace(job, dataset=dataset.scaled(factors)), replace(schema, factors=factors)
            yield job, schema

    def summarize(self, job: Job, spec: Spec, schema: Schema, **then: Any) -> Any:
        """Run the main pass. Return its digest, or what the tasks of `finish=` make of that."""
        from lpclust_dask.engine.job import for_workers
        from lpclust_dask.engine.summarizing import Checkpoint, summarize

        folder = self.options.get("checkpoint")
        checkpoint = folder and Checkpoint(for_workers(folder), self.reading.storage_options)
        outcome = summarize(job, spec, schema, checkpoint or None, **then)
        if checkpoint:
            log.info(
                "Reused %s of %s pieces from the checkpoint.",
                f"{outcome.reused:,}",
                f"{len(outcome.stored):,}",
            )
        if dropped := outcome.value.facts.dropped:
            log.warning("Dropped %s with missing values.", f"{dropped:,} row" + "s" * (dropped > 1))
        return outcome.value

    def _reading_like(self, like: Schema, data: Any) -> ReadOptions:
        recorded: dict[str, Any] = {"normalize": like.scaling == "normalize", "piece_bytes": like.piece_bytes}
        if _may_name_columns(data) and (like.columns or like.vector):
            if "exclude" not in self.options:
                recorded["columns"] = like.columns or like.vector
            if self._row_weights is None:
                recorded["weights"] = like.weights
        return replace(
            self.reading, **{name: v for name, v in given(**recorded).items() if name not in self.options}
        )


def _may_name_columns(data: Any) -> bool:
    paths = data if isinstance(data, list | tuple) else [data]
    return hasattr(data, "columns") or all(isinstance(path, str | os.PathLike) for path in paths)
