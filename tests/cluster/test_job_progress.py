"""Progress on stderr: plain lines in a log, and a bar on a terminal."""

import os
import pty
import re
import threading
from contextlib import contextmanager, suppress

import pytest
from scenario import PATIENCE, PIECES, ROWS, ROWS_A_PIECE, answer, finished, invoke, lpclust
from servers import wait_until

from lpclust_dask.cli import progress

ESCAPE = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")
LAST_LINE = f"Summarizing: {PIECES}/{PIECES} pieces, {ROWS:,} rows"


@contextmanager
def on_a_terminal(words, term):
    """Run the command with stderr on a pseudo-terminal. Yield it, and a function for what it has drawn."""
    ours, theirs = pty.openpty()
    drawn = bytearray()

    def watch():
        with suppress(OSError):  # Linux reports the end of the output as an error
            while chunk := os.read(ours, 4096):
                drawn.extend(chunk)

    watcher = threading.Thread(target=watch)
    with lpclust(*words, stderr=theirs, env=os.environ | {"TERM": term, "COLUMNS": "100"}) as running:
        os.close(theirs)
        watcher.start()
        yield running, lambda: drawn.decode(errors="replace")
    watcher.join()
    os.close(ours)


@pytest.mark.parametrize("where", ["threads", "cluster"])
def test_a_log_gets_plain_lines(stored, cluster, monkeypatch, where):
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", 0)
    result = invoke(*stored.words("elbow", "--scheduler", cluster.address if where == "cluster" else where))
    *lines, last = [line for line in result.stderr.splitlines() if line.startswith("Summarizing")]
    assert len(lines) == PIECES - 1 and last.startswith(LAST_LINE)
    for done, line in enumerate(lines, 1):
        counts = f"{done}/{PIECES} pieces, {done * ROWS_A_PIECE:,} rows"
        assert re.fullmatch(rf"Summarizing: {counts}, \d+:\d\d:\d\d left", line)
    assert "\x1b" not in result.stderr and "pieces" not in result.stdout


def test_a_log_is_not_flooded(stored, monkeypatch):
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", 3600)
    assert invoke(*stored.words("elbow")).stderr.count("Summarizing") == 1
    assert invoke(*stored.words("elbow", "--quiet")).stderr == ""


@pytest.mark.slow
def test_a_terminal_gets_a_bar(stored, cluster):
    bar = re.compile(rf"Summarizing [━╸╺ ]+ [1-9]\d?/{PIECES} pieces, [\d,]+ rows, [-\d:]+ left")
    words = stored.words("elbow", "--json", "--scheduler", cluster.address)
    with on_a_terminal(words, "xterm") as (running, drawn):
        with stored.holding(stored.file(5)):
            wait_until(lambda: bar.search(ESCAPE.sub("", drawn())), "the bar", PATIENCE)
        assert answer(finished(running)) == stored.curve
    assert drawn().rindex("\x1b[?25h") > drawn().rindex("\x1b[?25l")  # the cursor is shown again


@pytest.mark.slow
def test_a_terminal_that_cannot_draw_gets_lines(stored):
    with on_a_terminal(stored.words("elbow"), "dumb") as (running, drawn):
        assert finished(running).returncode == 0
    assert LAST_LINE in drawn() and "\x1b" not in drawn()
