"""One run of a command: its flags on the way in, its result or its error on the way out."""

import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import click

from lpclust_dask.cli.config import STORAGE_OPTIONS
from lpclust_dask.cli.flags import in_flags
from lpclust_dask.cli.text import say, silence
from lpclust_dask.errors import ClusterError, InputError
from lpclust_dask.store.access import shown
from lpclust_dask.store.signals import Terminated, stopping_cleanly


@contextmanager
def _usage_without_secrets() -> Iterator[None]:
    """Click quotes the word that it cannot use, which may be a signed URL."""
    try:
        yield
    except click.UsageError as error:
        error.message = shown(error.message)  # type: ignore[misc]
        raise


class Commands(click.Group):
    """Ends a refusal with one line and status 2, Ctrl-C with status 130, and SIGTERM with 143."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        with _usage_without_secrets():
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        with stopping_cleanly(), _usage_without_secrets():
            try:
                return super().invoke(ctx)
            except (InputError, ClusterError) as error:
                say(f"Error: {in_flags(str(error))}")
                ctx.exit(2)
            except KeyboardInterrupt as stop:
                say("Cancelled.")
                ctx.exit(128 + stop.number if isinstance(stop, Terminated) else 130)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


class Invocation:
    def __init__(self, flags: dict[str, Any]) -> None:
        self._started, self._context = time.perf_counter(), click.get_current_context()
        self._json, self._quiet = flags.pop("json"), flags.pop("quiet")
        self._flags = {name: value for name, value in flags.items() if value is not None}
        self.storage_options = self._context.meta.get(STORAGE_OPTIONS)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    def is_from_file(self, name: str) -> bool:
        return self._context.get_parameter_source(name) is click.core.ParameterSource.DEFAULT_MAP

    def drop_from_file(self, *names: str) -> None:
        """Leave out those of these flags that came from the job file, and not from the command line."""
        for name in filter(self.is_from_file, names):
            self._flags.pop(name, None)

    def check_output(
        self, flag: str, url: str | None, endings: Sequence[str], data: Sequence[str] = ()
    ) -> None:
        """Refuse before a long job what would fail after it, or would overwrite what it reads."""
        from lpclust_dask.cli.outputs import ending
        from lpclust_dask.store.writing import may_hold, refuse_replacing, require_writable

        if url is None:
            return
        if ending(url) not in endings:
            raise InputError(f"{flag} must end in {' or '.join('.' + x for x in endings)}; got {shown(url)}")
        if any(may_hold(source, url) for source in data):
            refuse_replacing([url], self._files(data), self.storage_options)
        if os.path.isfile(scheduler := self._flags.get("scheduler", "")):
            refuse_replacing([url], [scheduler], self.storage_options)
        require_writable(url, self.storage_options)

    def _files(self, data: Sequence[str]) -> set[str]:
        from lpclust_dask.api.inputs import planned_files
        from lpclust_dask.api.job_setup import JobSetup
        from lpclust_dask.api.options import Options
        from lpclust_dask.api.saved import is_saved
        from lpclust_dask.store.listing import matches

        if is_saved(data):
            return {url for source in data for url in matches(source, self.storage_options)}
        options = {name: value for name, value in self._flags.items() if name in Options.__optional_keys__}
        return planned_files(
            JobSetup(options | {"storage_options": self.storage_options}).plan(list(data))[0]
        )

    def call(self, function: Callable[..., Any], data: Sequence[str], **more: Any) -> Any:
        """Call the library with the flags as its keywords, showing its notes and progress."""
        from lpclust_dask.api.options import RUNNING, Options
        from lpclust_dask.api.saved import is_saved
        from lpclust_dask.cli.progress import reporting
        from lpclust_dask.store.results import refuse_results_among

        refuse_results_among(data, self.storage_options)
        if is_saved(data) and not more.get("minus"):  # a job file's reading keys were for `sketch`
            self.drop_from_file(*Options.__optional_keys__ - RUNNING)
        with reporting(self._quiet) as progress:
            return function(
                list(data), **self._flags, **more, storage_options=self.storage_options, progress=progress
            )

    def show(self, result: dict[str, Any], for_people: Callable[[], None]) -> None:
        """Print the result. A reader that stops early, as `head` does, is no error."""
        from lpclust_dask.cli.outputs import as_json

        if sys.stdout is None:
            return
        try:
            if self._json:
                print(as_json(result))
            else:
                for_people()
            sys.stdout.flush()
        except (BrokenPipeError, SystemExit):  # rich turns the one into the other
            silence(sys.stdout)
        except OSError as error:
            silence(sys.stdout)
            raise InputError(f"cannot print the result: {error.strerror}") from None
