"""`max_size`, and the shares of the fit that new data is compared with."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linear_sum_assignment

import lpclust_dask as lp
from lpclust_dask.model import prices


def largest(result):
    return max(result.sizes) / np.mean(result.sizes)


def far_groups(rng, groups, n=6000):
    shares = 1 / np.arange(1, groups + 1) ** 1.5
    return np.eye(groups)[rng.choice(groups, n, p=shares / shares.sum())] + 0.02 * rng.normal(
        size=(n, groups)
    )


@pytest.mark.parametrize(
    "options",
    [{}, {"p": 1}, {"p": 1.5}, {"metric": "cosine"}, {"refine": 2}, {"coreset_size": 256}, {"width": 128}],
    ids=str,
)
@pytest.mark.parametrize("is_sparse", [False, True])
def test_the_limit_holds_and_the_model_carries_it(rng, options, is_sparse):
    rows = rng.lognormal(size=(3000, 6)) @ (rng.random((6, 300)) < 0.3) * (rng.random((3000, 300)) < 0.5)
    data = sparse.csr_array(rows) if is_sparse else rows
    result = lp.assign(data, 20, max_size=1.1, **options)
    assert largest(result) <= 1.1 < largest(lp.assign(data, 20, **options))
    model = result.model
    distances = model.transform(data)
    costs = distances if model.metric == "cosine" else distances**model.p
    assert result.labels.tolist() == model.predict(data).tolist() == (costs + model.prices).argmin(1).tolist()
    assert result.cost == pytest.approx(costs[np.arange(3000), result.labels].sum())


def test_the_labels_are_nearly_the_best_under_the_limit(rng):
    rows = rng.lognormal(size=(600, 3))
    result = lp.assign(rows, 6, max_size=1.1)
    costs = (result.model.transform(rows) ** 2).repeat(110, axis=1)
    assert result.cost < 1.01 * costs[linear_sum_assignment(costs)].sum()


@pytest.mark.parametrize("kind", ["a few groups", "many groups", "a long tail", "a sample", "weights"])
def test_the_limit_holds_on_uneven_data(rng, monkeypatch, kind):
    rows = rng.lognormal(size=(6000, 2))
    weights = rng.uniform(0, 3, 6000) if kind == "weights" else None
    if "groups" in kind:
        rows = far_groups(rng, 4 if "few" in kind else 30)
    if kind == "a sample":
        monkeypatch.setattr(prices, "FEWEST_SAMPLED", 1)
        rows = rng.lognormal(size=(60_000, 2))
    result = lp.assign(
        rows, 4 if "few" in kind else 30, max_size=1.1, weights=weights, piece_bytes=len(rows) * 3
    )
    assert largest(result) <= 1.1


def test_a_limit_that_is_kept_anyway_changes_nothing(rng):
    rows = rng.normal(size=(5000, 2))
    for k, limit in (5, 3), (1, 1):
        result = lp.assign(rows, k, max_size=limit)
        assert result.model.prices is None and result.cost == lp.assign(rows, k).cost


def test_rows_are_whole(rng):
    result = lp.assign(rng.lognormal(size=(10, 2)), 3, max_size=1)
    assert max(result.sizes) == 4 and not result.warnings


def test_copies_that_overfill_a_cluster_are_reported_and_the_rest_keep_the_limit(rng):
    rows = np.r_[np.ones((1500, 4)), rng.lognormal(size=(3500, 4))]
    result = lp.assign(rows, 10, max_size=1.1)
    assert f"could not be met: cluster {result.labels[0]} " in result.warnings[-1]
    assert sorted(result.sizes)[-2] <= 550


def test_the_rule_is_saved_and_goes_on_in_a_refit(rng, tmp_path):
    rows = rng.lognormal(size=(2000, 3))
    result = lp.assign(rows, 8, tmp_path, max_size=1.2)
    labels = result.model.predict(rows)
    assert np.bincount(labels).tolist() == list(result.sizes)
    for model in lp.load(tmp_path), pickle.loads(pickle.dumps(result.model)), result, tmp_path:
        assert lp.assign(rows, centres=model).labels.tolist() == labels.tolist()
    refit = lp.assign(rows + 0.1, init=tmp_path)
    assert largest(refit) <= 1.2 and np.mean(refit.labels == labels) > 0.7
    record = json.loads((tmp_path / "clusters.json").read_text())
    for damaged in [1], [-1] * 8, "cheap":
        (tmp_path / "clusters.json").write_text(json.dumps(record | {"prices": damaged}))
        with pytest.raises(lp.InputError, match="is damaged"):
            lp.load(tmp_path)


@pytest.mark.parametrize(
    "call",
    [{"k": 2, "max_size": value} for value in (0.9, "big", np.nan, True)]
    + [{"centres": [[1]], "max_size": 2}],
)
def test_a_bad_limit_is_refused(call):
    with pytest.raises(lp.InputError, match="`max_size`"):
        lp.assign([[1], [2], [3]], **call)


def test_new_data_is_compared_with_the_shares_of_the_fit(tmp_path):
    fit = lp.assign([[0], [1], [2], [10]], 2, tmp_path / "fit")
    new = lp.assign([[0], [10], [10], [11]], centres=tmp_path / "fit", output=tmp_path / "new")
    assert (fit.shift, new.shift) == (None, 0.5)
    assert [one["fitted_share"] for one in new.clusters] == [size / 4 for size in fit.sizes]
    assert "by 50.0% of the rows" in repr(new) and "when fitted" in new.figure().axes[0].get_title()
    assert lp.assign([[0], [1], [2], [10]], centres=tmp_path / "new").shift == 0
    assert lp.assign([[0], [10]], centres=fit.centres).shift is None


@pytest.mark.parametrize("version", [1, 2, 3])
def test_an_older_result_has_its_shares(version):
    folder = Path(__file__).parents[1] / f"saved/clusters-v{version}"
    sizes = np.array([one["size"] for one in json.loads((folder / "clusters.json").read_text())["clusters"]])
    assert lp.load(folder).shares == pytest.approx(sizes / sizes.sum())
