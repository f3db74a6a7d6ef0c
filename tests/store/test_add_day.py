"""jobs/add_day.py on days that are empty or identical, and on a store that will not list."""

import runpy
import sys
from datetime import date
from pathlib import Path

import fsspec
import pytest

import lpclust_dask as lp

SCRIPT = runpy.run_path(Path(__file__).parents[2] / "jobs/add_day.py")
add_day = SCRIPT["add_day"]
ROWS, HEADER = "id,x\na,1\nb,2\n", "id,x\n"


@pytest.fixture
def add(tmp_path):
    def run(day, text, store=str(tmp_path / "store"), **options):
        (tmp_path / "day.csv").write_text(text)
        return add_day(lp.summarize(tmp_path / "day.csv"), date(2025, 1, day), store, **options).n

    return run


def test_an_empty_day_adds_nothing_and_can_replace_a_day(add):
    assert [add(1, HEADER), add(2, ROWS), add(3, HEADER), add(2, HEADER)] == [0, 2, 2, 0]


def test_identical_days_count_when_told_to(add):
    assert [add(1, ROWS), add(2, ROWS, allow_repeats=True)] == [2, 4]


def test_the_script_names_its_own_flag_for_identical_days(add, tmp_path, monkeypatch, capsys):
    add(1, ROWS)
    arguments = [str(tmp_path / "day.csv"), "--day", "2025-01-02", "--store", str(tmp_path / "store")]
    monkeypatch.setattr(sys, "argv", ["add_day.py", *arguments])
    with pytest.raises(SystemExit):
        SCRIPT["main"]()
    assert capsys.readouterr().err.endswith("merge with --allow-repeats\n")


def test_a_failed_listing_does_not_shrink_the_total(add, bucket, proxy, monkeypatch):
    monkeypatch.setitem(fsspec.config.conf, "s3", {"endpoint_url": proxy.endpoint})
    add(1, ROWS, f"s3://{bucket}")
    proxy.fault = lambda method, path: 403 if "list-type" in path else None
    with pytest.raises(PermissionError):
        add(2, "id,x\nc,3\n", f"s3://{bucket}")
    assert lp.load(f"s3://{bucket}/total.lpc").n == 2
