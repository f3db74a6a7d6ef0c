"""The examples in the manual print what it shows. Another processor may draw another sample, so only
the numbers in a verdict must agree.
"""

import doctest
import os
import re
import subprocess
import sys

import pytest
from scenario import PATIENCE, ROOT, local_services

pytestmark = pytest.mark.slow

BLOCK = re.compile(r"^```(console|pycon)\n(.*?)^```", re.MULTILINE | re.DOTALL)
COMMAND = re.compile(r"^\$ ((?:.*\\\n)*.*)\n", re.MULTILINE)
VERDICT = re.compile(r"Suggested k|No clear k|rows |clusters |.* the total has")
NUMBER = re.compile(r"[-+]?\d[\d,.]*")
CLUSTER = re.compile(r"^( +\d+ +[\d,]+ +[\d.]+% +[\d.]+) .*")  # a row of the table, up to its description


@pytest.fixture(scope="module")
def environment():
    with local_services() as (_, variables):
        path = f"{os.path.dirname(sys.executable)}{os.pathsep}{variables['PATH']}"
        yield variables | {"PATH": path, "COLUMNS": "120", "PYTHONIOENCODING": "utf-8"}


def outline(text):
    lines = [CLUSTER.sub(r"\1", line).rstrip("█▉▊▋▌▍▎▏ ") for line in text.splitlines()]
    return "".join(" ".join((x if VERDICT.match(x) else NUMBER.sub("#", x)).split()) + "\n" for x in lines)


def matches(shown, printed):
    return doctest.OutputChecker().check_output(outline(shown), outline(printed), doctest.ELLIPSIS)


def test_other_figures_match_and_other_words_or_verdicts_do_not():
    shown = "...\ncost 1,024.5 █▊\nSuggested k: 7.\n"
    assert matches(shown, "A note.\ncost   998 █\nSuggested k: 7.\n")
    assert not matches(shown, "A note.\nprice 1,024.5\nSuggested k: 7.\n")
    assert not matches(shown, "A note.\ncost 1,024.5\nSuggested k: 6.\n")


@pytest.mark.parametrize(
    "page", ["README.md", "docs/tutorial.md", "docs/embeddings.md", "docs/tables.md", "docs/summaries.md"]
)
def test_the_examples_print_what_is_shown(page, environment, tmp_path):
    """A page's commands run first, and then its Python as one session."""

    def shell(command):
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "encoding": "utf-8"}
        done = subprocess.run(command, shell=True, cwd=tmp_path, env=environment, timeout=PATIENCE, **streams)
        status = 2 if done.stdout.startswith("Error: ") else 0  # the page must then show that error
        assert done.returncode == status, f"{command}\n{done.stdout}"
        return done.stdout

    (tmp_path / "jobs").symlink_to(ROOT / "jobs")
    if page == "README.md":
        shell("python jobs/make_demo_data.py demo/points")  # as `make demo` does
    blocks = BLOCK.findall((ROOT / page).read_text(encoding="utf-8"))
    _, *steps = COMMAND.split("".join(text for kind, text in blocks if kind == "console"))
    assert steps
    for command, shown in zip(steps[::2], steps[1::2], strict=True):
        printed = shell(command)
        assert matches(shown, printed), f"{command}\n{printed}"
        assert shown.startswith("Error: ") == printed.startswith("Error: ")
    (tmp_path / "session.txt").write_text("\n".join(text for kind, text in blocks if kind == "pycon"))
    shell("python -m doctest -o ELLIPSIS -o NORMALIZE_WHITESPACE session.txt")
