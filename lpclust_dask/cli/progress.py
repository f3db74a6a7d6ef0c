"""Notes and progress on stderr: a bar on a terminal, plain lines in a log."""

import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import timedelta

from lpclust_dask.cli.flags import in_flags
from lpclust_dask.cli.text import say
from lpclust_dask.notices import log
from lpclust_dask.store.access import shown

SECONDS_BETWEEN_LINES = 10
_IN_UNITS_OF_WORK = {"Solving", "Regrouping", "Writing", "Sifting"}  # the other stages count pieces


class _Notes(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.warnings: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        is_warning = record.levelno >= logging.WARNING
        if is_warning:
            self.warnings.append(shown(record.getMessage()))
        say(("Warning: " if is_warning else "") + in_flags(record.getMessage()))


def _status(stage: str, done: int, total: int, rows: int, seconds: float) -> str:
    if stage in _IN_UNITS_OF_WORK:  # which are too uneven to tell the time that is left
        percent = 100 * done // total if total else 100
        return f"{percent}%, {seconds:.1f} s"
    counts = f"{done:,}/{total:,} pieces, {rows:,} rows"
    if done == total:
        return f"{counts}, {seconds:.1f} s"
    if not done:
        return counts
    left = timedelta(seconds=round(seconds * (total - done) / done))
    return f"{counts}, {left} left"


class _Lines:
    """Prints the last piece of each stage, and one line every few seconds before it."""

    def __init__(self) -> None:
        self._started = self._printed = time.monotonic()

    def __call__(self, stage: str, done: int, total: int, rows: int) -> None:
        now = time.monotonic()
        if done == 0:
            self._started = self._printed = now
        elif done == total or now - self._printed >= SECONDS_BETWEEN_LINES:
            say(f"{stage}: {_status(stage, done, total, rows, now - self._started)}")
            self._printed = now


class _Bar:
    """The spinner keeps turning after the last piece, because merging and solving follow it."""

    def __init__(self) -> None:
        # rich takes 50 ms to import, and only a terminal needs it.
        from rich.console import Console
        from rich.progress import BarColumn, Progress, SpinnerColumn

        columns = SpinnerColumn(), "{task.description}", BarColumn(bar_width=24), "{task.fields[status]}"
        self.display = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
        self._task = self.display.add_task("Starting", total=1, status="")
        self._started = time.monotonic()

    def __call__(self, stage: str, done: int, total: int, rows: int) -> None:
        if done == 0:
            self._started = time.monotonic()
        self.display.update(
            self._task,
            description=stage if done < total else "Finishing",
            completed=done / (total + 1),  # a full bar would stop the spinner
            status=_status(stage, done, total, rows, time.monotonic() - self._started),
        )


@contextmanager
def showing_notes() -> Iterator[list[str]]:
    """Show what the library logs, in the command's words, and yield the list that collects its warnings.

    Outside `reporting`, only warnings are logged.
    """
    notes = _Notes()
    log.addHandler(notes)
    try:
        yield notes.warnings
    finally:
        log.removeHandler(notes)


@contextmanager
def reporting(quiet: bool) -> Iterator[Callable[[str, int, int, int], None] | None]:
    """Let the library log its notes, and yield the callback for its progress. Warnings always show."""
    with ExitStack() as stack:
        stack.callback(log.setLevel, log.level)
        log.setLevel(logging.WARNING if quiet else logging.INFO)
        if quiet:
            yield None
        elif sys.stderr and sys.stderr.isatty() and os.environ.get("TERM") not in ("dumb", "unknown"):
            bar = _Bar()
            stack.enter_context(bar.display)
            yield bar
        else:
            yield _Lines()
