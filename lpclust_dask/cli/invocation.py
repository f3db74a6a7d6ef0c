"""One run of a command: its flags on the way in, its result or its error on the way out."""

import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import click

from lpclust_dask.cli.config import STORAGE_OPTIONS
from lpclust_dask.cli.text import printable
from lpclust_dask.errors import ClusterError, InputError


class Commands(click.Group):
    """Ends a refusal with one line and status 2, and Ctrl-C with status 130."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except (InputError, ClusterError) as error:
            print(f"Error: {printable(error)}", file=sys.stderr)
            ctx.exit(2)
        except KeyboardInterrupt:
            print("Cancelled.", file=sys.stderr)
            ctx.exit(130)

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

    def check_output(
        self, flag: str, url: str | None, endings: Sequence[str], inputs: Sequence[str] = ()
    ) -> None:
        from lpclust_dask.cli.outputs import check_output

        check_output(flag, url, endings, inputs, self.storage_options)

    def call(self, function: Callable[..., Any], data: Sequence[str], **more: Any) -> Any:
        """Call the library with the flags as its keywords, showing its notes and progress."""
        from lpclust_dask.api.options import RUNNING, Options
        from lpclust_dask.api.saved import is_saved
        from lpclust_dask.cli.progress import reporting

        flags = dict(self._flags)
        if is_saved(data) and not more.get("minus"):  # a job file's reading keys were for `sketch`
            for name in flags.keys() & Options.__optional_keys__ - RUNNING:
                if self._context.get_parameter_source(name) is click.core.ParameterSource.DEFAULT_MAP:
                    del flags[name]
        with reporting(self._quiet) as progress:
            return function(
                list(data), **flags, **more, storage_options=self.storage_options, progress=progress
            )

    def show(self, result: dict[str, Any], for_people: Callable[[], None]) -> None:
        from lpclust_dask.cli.outputs import as_json

        if self._json:
            print(as_json(result))
        else:
            for_people()
