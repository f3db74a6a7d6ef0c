"""One run of a command: its flags on the way in, and its result on the way out."""

import os
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TypeVar

import click

from lpclust_dask.api import MedianSketch, Summary
from lpclust_dask.api.saved import is_saved
from lpclust_dask.cli.config import STORAGE_OPTIONS
from lpclust_dask.cli.group import OWES_JSON, STARTED, WARNINGS, message_of
from lpclust_dask.cli.outputs import as_json, ending
from lpclust_dask.cli.progress import reporting
from lpclust_dask.cli.tables import footer
from lpclust_dask.cli.text import silence
from lpclust_dask.errors import Fault, InputError
from lpclust_dask.records import Record
from lpclust_dask.settings import READING, Options, Settings
from lpclust_dask.sources.inputs import planned_files
from lpclust_dask.sources.planning import plan
from lpclust_dask.store.access import StorageOptions, shown, write_bytes
from lpclust_dask.store.audience import ANYONE, Audience
from lpclust_dask.store.listing import matches
from lpclust_dask.store.results import refuse_results_among
from lpclust_dask.store.writing import (
    OutputKind,
    among,
    may_hold,
    refuse_losing,
    refuse_replacing,
    require_writable,
)

Result = TypeVar("Result")


class Invocation:
    def __init__(self, flags: Mapping[str, object]) -> None:
        self._context = click.get_current_context()
        self._flags = {name: value for name, value in flags.items() if value is not None}
        self._json = bool(self._flags.pop("json"))
        self._quiet = bool(self._flags.pop("quiet"))
        self.storage_options: StorageOptions = self._context.meta.get(STORAGE_OPTIONS)
        self._checks: dict[str, Callable[[], None]] = {}  # by output, to be made again when it is written

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._context.meta[STARTED]

    def is_from_file(self, name: str) -> bool:
        return self._context.get_parameter_source(name) is click.core.ParameterSource.DEFAULT_MAP

    def drop_from_file(self, *names: str) -> None:
        """Leave out those of these flags that came from the job file, and not from the command line."""
        for name in filter(self.is_from_file, names):
            self._flags.pop(name, None)

    def check_output(
        self, flag: str, url: str | None, kind: OutputKind, data: Sequence[str] = (), may_replace: bool = True
    ) -> None:
        """Refuse before a long job what would fail after it, or would destroy a file."""
        if url is None:
            return
        if ending(url) not in kind.endings:
            allowed = " or ".join(f".{one}" for one in kind.endings)
            raise InputError(f"{flag} must end in {allowed}; got {shown(url)}")
        if any(may_hold(source, url) for source in data):
            refuse_replacing([url], self._files(data), self.storage_options)
        scheduler = self._flags.get("scheduler")
        if isinstance(scheduler, str) and os.path.isfile(scheduler):
            refuse_replacing([url], [scheduler], self.storage_options)
        require_writable(url, self.storage_options)
        self._checks[url] = partial(refuse_losing, url, self.storage_options, kind, flag, may_replace)
        self._checks[url]()

    def is_updated(self, url: str | None, data: Sequence[str]) -> bool:
        """Is the output one of the summaries that go into it, as a running total is?"""
        return bool(url and is_saved(data) and among([url], self._files(data), self.storage_options))

    def _files(self, data: Sequence[str]) -> set[str]:
        if is_saved(data):
            return {url for source in data for url in matches(source, self.storage_options)}
        options = {name: value for name, value in self._flags.items() if name in Options.__optional_keys__}
        settings = Settings.of(
            options | {"storage_options": self.storage_options}, may_sample=True, doubts=False
        )
        return planned_files(plan(list(data), settings.reading))

    def call(self, function: Callable[..., Result], data: Sequence[str], **more: object) -> Result:
        """Call the library with the flags as its keywords, showing its notes and progress."""
        refuse_results_among(data, self.storage_options)
        if is_saved(data) and not more.get("minus"):  # a job file's reading keys were for `sketch`
            self.drop_from_file(*READING)
        with reporting(self._quiet) as progress:
            return function(
                list(data), **self._flags, **more, storage_options=self.storage_options, progress=progress
            )

    def write(self, url: str, content: bytes, audience: Audience = ANYONE) -> None:
        self._checks[url]()
        write_bytes(url, content, self.storage_options, audience)

    def save(self, summary: Summary | MedianSketch, url: str) -> None:
        self._checks[url]()
        summary.save(url, self.storage_options)

    def show_summary(self, summary: Summary | MedianSketch) -> None:
        result = summary.to_dict()
        self.show(result, lambda: print(footer(result, self.seconds)))

    @contextmanager
    def showing(self, result: Record, for_people: Callable[[], None]) -> Iterator[None]:
        """Print the result after the block has written its files, so that neither can lose the other."""
        try:
            yield
        except Fault as error:
            result = result | {"error": message_of(error)}
            raise
        finally:
            self.show(result, for_people)

    def show(self, result: Record, for_people: Callable[[], None]) -> None:
        """Print the result. A reader that stops early, as `head` does, is no error."""
        if sys.stdout is None:
            return
        self._context.meta[OWES_JSON] = False
        try:
            if self._json:
                print(as_json(result | {"warnings": result.get("warnings", self._context.meta[WARNINGS])}))
            else:
                for_people()
            sys.stdout.flush()
        except (BrokenPipeError, SystemExit):  # rich turns the one into the other
            silence(sys.stdout)
        except OSError as error:
            silence(sys.stdout)
            raise InputError(f"cannot print the result: {error.strerror}") from None
