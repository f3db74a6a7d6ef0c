"""Notes and progress on stderr: a bar on a terminal, plain lines in a log."""

import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from typing import Any

from lpclust_dask.cli.text import printable

_SECONDS_BETWEEN_LINES = 10


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + printable(record.getMessage()), file=sys.stderr, flush=True)


class _Lines:
    """Prints the last piece of each stage, and one line every few seconds before it."""

    def __init__(self) -> None:
        self._started = self._printed = time.monotonic()

    def __call__(self, stage: str, done: int, total: int, rows: int) -> None:
        now = time.monotonic()
        if done == 0:
            self._started = self._printed = now
        elif done == total or now - self._printed >= _SECONDS_BETWEEN_LINES:
            left = timedelta(seconds=round((now - self._started) * (total - done) / done))
            ending = f"{left} left" if done < total else f"{now - self._started:.1f} s"
            print(f"{stage}: {done:,}/{total:,} pieces, {rows:,} rows, {ending}", file=sys.stderr, flush=True)
            self._printed = now


class _Bar:
    def __init__(self) -> None:
        from rich import progress
        from rich.console import Console

        self.display = progress.Progress(
            progress.SpinnerColumn(finished_text=" "),
            "{task.description}",
            progress.BarColumn(),
            "{task.completed:,}/{task.total:,} pieces, {task.fields[rows]:,} rows,",
            progress.TimeRemainingColumn(),
            "left",
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
        )
        self._task: Any = None

    def __call__(self, stage: str, done: int, total: int, rows: int) -> None:
        if done == 0:
            if self._task is not None:
                self.display.remove_task(self._task)
            self._task = self.display.add_task(stage, total=total, rows=0)
        self.display.update(
            self._task, completed=done, rows=rows, description=stage if done < total else "Finishing"
        )


@contextmanager
def reporting(quiet: bool) -> Iterator[Callable[[str, int, int, int], None] | None]:
    """Show the library's notes, and yield the callback for its progress. Warnings always show."""
    log, notes = logging.getLogger("lpclust_dask"), _Notes()
    with ExitStack() as stack:
        log.addHandler(notes)
        stack.callback(log.removeHandler, notes)
        stack.callback(log.setLevel, log.level)
        log.setLevel(logging.WARNING if quiet else logging.INFO)
        if quiet:
            yield None
        elif sys.stderr.isatty() and os.environ.get("TERM") not in ("dumb", "unknown"):
            bar = _Bar()
            stack.enter_context(bar.display)
            yield bar
        else:
            yield _Lines()
