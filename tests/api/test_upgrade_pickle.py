"""The pickles in tests/saved were written once, by their release, with its answers. Never rewrite them."""

import gzip
import json
import pickle
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import lpclust_dask as lp

SAVED = Path(__file__).parents[1] / "saved"
SCRIPT = Path(__file__).parents[2] / "jobs" / "upgrade_pickle.py"
LOAD = runpy.run_path(str(SCRIPT))["load"]


class Release:
    def __init__(self, version):
        self.folder = SAVED / f"pickles-{version}"
        self.answers = json.loads(gzip.decompress((self.folder / "answers.json.gz").read_bytes()))
        self.frame = pd.DataFrame(self.answers["rows"], columns=["a", "b", "c"])

    def converted(self, name):
        return pickle.dumps(LOAD(self.folder / f"{name}.pickle.gz"))

    def __getitem__(self, name):
        return pickle.loads(self.converted(name))


def without_stabilities(record):
    """Those releases measured none."""
    if "curve" not in record:
        return record
    return record | {"curve": [point | {"stability": None} for point in record["curve"]]}


@pytest.fixture(params=["0.2.0", "0.3.0"])
def old(request):
    return Release(request.param)


@pytest.mark.parametrize("name", ["assignment", "given", "curve", "sparse_curve", "sketched_curve"])
def test_a_result_says_what_it_said(old, name):
    result = old[name]
    added = {"warnings": [], "metric": "lp"} | ({} if "curve" in name else {"shift": None})
    assert result.to_dict() == added | without_stabilities(old.answers[name])
    assert repr(result)
    assert "<table" in result._repr_html_()


def test_an_estimator_predicts_and_fits_again(old):
    estimator = old["estimator"]
    assert estimator.predict(old.frame).tolist() == old.answers["labels"]
    assert (estimator.transform(old.frame).min(axis=1) ** estimator.p).sum() == pytest.approx(
        estimator.inertia_
    )
    assert estimator.score(old.frame) == pytest.approx(-estimator.inertia_)
    assert estimator.curve_.to_dict() == {"metric": "lp"} | without_stabilities(old.answers["estimator"])
    assert clone(estimator).fit(old.frame).labels_.tolist() == old.answers["labels"]
    assert estimator.partial_fit(old.frame).labels_.tolist() == old.answers["labels"]


@pytest.mark.parametrize("name", ["assignment", "given"])
def test_an_assignment_labels_rows(old, name):
    result = old[name]
    turned = old.frame[["c", "a", "b"]]
    assert lp.assign(turned, centres=result).cost == pytest.approx(result.cost)
    result.centres[:] = 0
    assert_array_equal(result.model.predict(turned), result.labels)


@pytest.mark.parametrize("name", ["curve", "sparse_curve"])
def test_a_curve_gives_its_centres(old, name):
    curve = old[name]
    for k, sums in old.answers["centres"][name].items():
        assert_allclose(curve.centres(int(k)).sum(axis=1), sums)
    with pytest.raises(lp.InputError, match="sketched the 300 columns"):
        old["sketched_curve"].centres(2)


def test_summaries_answer_and_merge(old):
    rows = old.frame.to_numpy()
    summary = old["summary"]
    assert summary.to_dict().items() >= old.answers["summary"].items()
    assert lp.elbow(summary, [1, 3]).costs == lp.elbow(rows, [1, 3], eps=0.5).costs
    assert (summary + lp.summarize(rows + 1, 4, eps=0.5)).n == 80
    assert old["median_sketch"].cost() == pytest.approx(old.answers["median_cost"])


def test_a_stream_goes_on(old):
    """It was pickled with rows in several states: buffered, held for sampling, and in a coreset."""
    numbers = np.arange(800.0)[:, None]
    rows = numbers % [7, 5] + 100 * (numbers % 2)
    stream = old["stream"]
    stream.update(rows[700:])
    summary = stream.summary()
    assert summary.n == 800
    curve = lp.elbow(summary)
    assert curve.costs == pytest.approx(lp.elbow(rows, [1, 2]).costs, rel=0.02)
    assert curve.to_dict()["linear_estimate"]["cost"] == pytest.approx(curve.costs[1], rel=0.5)


def test_what_only_release_0_3_could_make():
    old = Release("0.3.0")
    table = old.frame.assign(plan=["free", "paid"] * 20)
    table.loc[3, "a"] = np.nan
    assert old["model"].predict(table).tolist() == old.answers["model_labels"]
    assert lp.assign(old.frame, centres=old["cosine"]).cost == pytest.approx(old.answers["cosine"]["cost"])
    assert not any(row.tobytes() in old.converted("partly_fitted") for row in old.frame.to_numpy())
    online = old["partly_fitted"].partial_fit(old.frame[:5])
    assert online.predict(old.frame).tolist() == old.answers["partial_labels"]


@pytest.mark.slow
def test_the_script_converts_what_a_container_holds_and_replaces_nothing(old, tmp_path):
    def run(*files):
        return subprocess.run([sys.executable, SCRIPT, *files], cwd=tmp_path, capture_output=True, text=True)

    alone = gzip.decompress((old.folder / "medoid.pickle.gz").read_bytes())
    (tmp_path / "old").write_bytes(alone[:-1] + pickle.TUPLE1 + pickle.STOP)
    (tmp_path / "old").chmod(0o600)
    assert run("old", "new").returncode == 0
    (medoid,) = pickle.loads((tmp_path / "new").read_bytes())
    assert medoid.point.tolist() == old.answers["rows"][medoid.row]
    assert (tmp_path / "new").stat().st_mode & 0o077 == 0
    assert "exists" in run("old", "new").stderr
    assert "cannot convert" in run(SCRIPT, "other").stderr and not (tmp_path / "other").exists()
