"""k-medians where many values tie, so that both halves of a cluster can have the same median."""

import numpy as np
import pytest
from exact import centre_costs
from hypothesis import given
from hypothesis import strategies as st

import lpclust_dask as lp


@pytest.mark.parametrize("levels", [2, 5])
def test_it_is_as_good_as_each_mode_with_a_few_changes_of_one_value(rng, levels):
    modes = rng.integers(levels, size=(6, 24))
    rows = modes[rng.integers(6, size=4000)] + (rng.random((4000, 24)) < 0.1)
    known = [mode + (np.arange(24) == column) for mode in modes for column in range(-1, 4)]
    assert lp.assign(rows, 30, p=1).cost <= centre_costs(rows, np.array(known), 1).min(axis=1).sum()


@pytest.mark.parametrize(("rows", "k", "size"), [(3000, 60, 1000), (12_000, 150, None)])
def test_no_cluster_of_a_sample_is_empty(rng, rows, k, size):
    found = lp.assign(rng.random((rows, 40)) < 0.1, k, p=1, coreset_size=size)
    assert found.k == k
    assert min(found.sizes) > 0


@given(st.integers(0, 10**6), st.sampled_from([1, 1.2, 2]), st.integers(2, 24))
def test_no_cluster_is_empty_while_there_are_distinct_rows(seed, p, k):
    rows = np.random.default_rng(seed).integers(2, size=(40, 5))
    found = lp.assign(rows, k, p=p, scheduler="synchronous")
    assert found.k == min(k, len(np.unique(rows, axis=0)))
    assert min(found.sizes) > 0
