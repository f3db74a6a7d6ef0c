"""Pickles that load as they are. Their release wrote them once, with its answers. Never rewrite them."""

import gzip
import json
import pickle
from pathlib import Path

import pandas as pd
import pytest

import lpclust_dask as lp

SAVED = Path(__file__).parents[1] / "saved" / "pickles-0.4.0"
ANSWERS = json.loads(gzip.decompress((SAVED / "answers.json.gz").read_bytes()))
FRAME = pd.DataFrame(ANSWERS["rows"], columns=["a", "b", "c"])

pytestmark = pytest.mark.filterwarnings("ignore:numpy.core:DeprecationWarning")  # NumPy 1 wrote the arrays


def loaded(name):
    return pickle.loads(gzip.decompress((SAVED / f"{name}.pickle.gz").read_bytes()))


@pytest.mark.parametrize("name", ["curve", "assignment", "summary", "medoid"])
def test_a_result_says_what_it_said(name):
    result = loaded(name)
    assert result.to_dict().items() >= ANSWERS[name].items()
    assert repr(result)


def test_a_curve_gives_its_centres_and_its_picture():
    curve = loaded("curve")
    assert curve.centres(2).tolist() == ANSWERS["centres"]
    assert "<svg" in curve._repr_html_()


@pytest.mark.parametrize("name", ["model", "estimator", "partly_fitted"])
def test_a_model_labels_as_it_did(name):
    assert loaded(name).predict(FRAME).tolist() == ANSWERS["labels"][name]


def test_a_partial_fit_goes_on():
    online = loaded("partly_fitted").partial_fit(FRAME[:5])
    assert online.predict(FRAME).tolist() == ANSWERS["labels"]["partly_fitted"]


def test_summaries_answer_and_take_more_rows():
    assert (loaded("summary") + lp.summarize(FRAME + 1, 4, eps=0.5)).n == 80
    assert loaded("median_sketch").cost() == pytest.approx(ANSWERS["median_cost"])
    stream = loaded("stream")
    stream.update(FRAME.to_numpy()[30:])
    assert lp.elbow(stream.summary(), 1).costs[1] == pytest.approx(ANSWERS["curve"]["cost_of_one"])
