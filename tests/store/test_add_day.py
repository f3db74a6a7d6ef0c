"""jobs/add_day.py on days that are empty or identical, and on a store that will not list."""

import runpy
from datetime import date
from pathlib import Path

import fsspec
import pytest

import lpclust_dask as lp

add_day = runpy.run_path(Path(__file__).parents[2] / "jobs/add_day.py")["add_day"]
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


def test_a_failed_listing_does_not_shrink_the_total(add, bucket, proxy, monkeypatch):
    monkeypatch.setitem(fsspec.config.conf, "s3", {"endpoint_url": proxy.endpoint})
    add(1, ROWS, f"s3://{bucket}")
    proxy.fault = lambda method, path: 403 if "list-type" in path else None
    with pytest.raises(PermissionError):
        add(2, "id,x\nc,3\n", f"s3://{bucket}")
    assert lp.load(f"s3://{bucket}/total.lpc").n == 2
