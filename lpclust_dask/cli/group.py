"""What surrounds every command: its clock, its signals, and how its warnings and errors are shown."""

import json
import shlex
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import click

from lpclust_dask.cli.flags import as_arguments, in_flags, learn_flags
from lpclust_dask.cli.progress import showing_notes
from lpclust_dask.cli.text import say, silence
from lpclust_dask.errors import Fault, InputError
from lpclust_dask.requirements import check_dependencies
from lpclust_dask.store.access import shown
from lpclust_dask.store.signals import Terminated, stopping_cleanly

STARTED = "started"  # in the context's `meta`: the time before the library was imported
OWES_JSON = "owes_json"  # there too: whether a program waits for JSON, and has got none yet
WARNINGS = "warnings"  # there too: those that the library has logged
_TYPED = "typed"  # there too: the words of the command line
BAD_INPUT = 2
MAY_PASS = 75  # EX_TEMPFAIL, on which a scheduler of jobs tries again


@contextmanager
def _usage_errors(ctx: click.Context) -> Iterator[None]:
    """Click quotes the word that it cannot use, which may be a signed URL."""
    try:
        yield
    except click.UsageError as error:
        error.message = shown(error.message)  # type: ignore[misc]
        _print_as_json(ctx, error.format_message())
        raise


def message_of(error: Fault) -> str:
    return shown(in_flags(str(error)))


def _with_options(ctx: click.Context, options: Mapping[str, object]) -> str | None:
    """Return the command line with an error's options. A later flag wins, or adds to a list."""
    if not options:
        return None
    typed = ctx.meta[_TYPED]
    end = typed.index("--") if "--" in typed else len(typed)
    return shlex.join(["lpclust", *map(shown, typed[:end]), *as_arguments(options), *map(shown, typed[end:])])


def _print_as_json(ctx: click.Context, message: str) -> None:
    if not ctx.meta[OWES_JSON]:
        return
    try:
        print(json.dumps({"error": message}), flush=True)
    except OSError:  # stderr has the message too
        silence(sys.stdout)


class Commands(click.Group):
    """Ends a fault with its message and status 2 or 75, Ctrl-C with status 130, and SIGTERM with 143."""

    def add_command(self, cmd: click.Command, name: str | None = None) -> None:
        learn_flags(cmd)
        super().add_command(cmd, name)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta[_TYPED] = list(args)
        ctx.meta[OWES_JSON] = "--json" in args  # until the flag is parsed, which an error may prevent
        with _usage_errors(ctx):
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> object:
        ctx.meta[STARTED] = time.perf_counter()
        with stopping_cleanly(), _usage_errors(ctx), showing_notes() as ctx.meta[WARNINGS]:
            try:
                check_dependencies()
                return super().invoke(ctx)
            except Fault as error:
                message = message_of(error)
                say(f"Error: {message}")
                if isinstance(error, InputError) and (rerun := _with_options(ctx, error.options)):
                    say(f"Try: {rerun}")
                _print_as_json(ctx, message)
                ctx.exit(MAY_PASS if error.may_pass else BAD_INPUT)
            except KeyboardInterrupt as stop:
                say("Cancelled.")
                _print_as_json(ctx, "cancelled")
                ctx.exit(128 + stop.number if isinstance(stop, Terminated) else 130)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)
