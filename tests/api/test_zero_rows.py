"""Rows of zeros have no direction, so `normalize` says that they are there, and they represent nothing."""

import numpy as np
import pytest
from scipy.sparse import csr_array

import lpclust_dask as lp

WARNING = "5 rows are all zeros"


@pytest.fixture
def rows(rng):
    """Unit rows in many columns are farther from their centre than the origin is."""
    return np.vstack([np.zeros((5, 40)), rng.normal(size=(300, 40))])


@pytest.mark.parametrize("form", [np.array, csr_array])
def test_they_are_counted_once_and_are_no_exemplars(rows, form, caplog):
    found = lp.assign(form(rows), 2, normalize=True)
    assert caplog.text.count(WARNING) == 1 and found.n == len(rows)
    assert min(one["row"] for cluster in found.clusters for one in cluster["exemplars"]) >= 5
    lp.assign(form(rows), centres=found)
    assert caplog.text.count(WARNING) == 2


def test_they_are_no_medoid(rows):
    assert lp.medoid(rows, p=2, normalize=True).row >= 5


def test_saved_and_streamed_summaries_remember_them(rows, tmp_path):
    lp.summarize(rows[:2], 2, normalize=True).save(tmp_path / "first.lpc")
    stream = lp.Stream(k_max=2, normalize=True)
    stream.update(rows[2:])
    warnings = lp.elbow(lp.load(tmp_path / "first.lpc") + stream.summary(), 2).to_dict()["warnings"]
    assert any(WARNING in warning for warning in warnings)


def test_without_normalize_they_are_ordinary(rows, caplog):
    assert lp.assign(rows, 1).clusters[0]["exemplars"][0]["row"] < 5
    assert "zeros" not in caplog.text
