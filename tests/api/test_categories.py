"""Categorical columns: two rows that differ in one lie at distance 1."""

import json

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from customers import PLANS, customers
from exact import cluster_cost, optimum
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import lpclust_dask as lp

TABLE = pd.DataFrame(
    {
        "plan": ["pro", "free", "free", "free", "team", "team", "team", "pro"],
        "spend": [0.0, 0.25, 0.5, 0.25, 10, 10.5, 10.25, 10.25],
    }
)


def encoded(table, p=2):
    return np.hstack([table[["spend"]], pd.get_dummies(table["plan"]) * 2 ** (-1 / p)])


def written(save, name):
    def make(table, folder):
        save(table, folder / name)
        return folder / name

    return make


FORMS = {
    "pandas": lambda table, _: table,
    "pandas categories": lambda table, _: table.astype(
        {"plan": pd.CategoricalDtype(["unused", *PLANS[::-1]])}
    ),
    "Dask": lambda table, _: dd.from_pandas(table, 3),
    "Arrow": lambda table, _: pa.Table.from_pandas(table),
    "Polars": lambda table, _: pl.DataFrame(table.to_dict("list")),
    "CSV": written(lambda table, path: table.to_csv(path, index=False), "t.csv"),
    "Parquet": written(lambda table, path: table.to_parquet(path, row_group_size=3), "t.parquet"),
    "JSON Lines": written(lambda table, path: table.to_json(path, orient="records", lines=True), "t.jsonl"),
    "Feather": written(pd.DataFrame.to_feather, "t.feather"),
}


@pytest.fixture(scope="module")
def fit():
    return lp.assign(TABLE, 2, categorical="plan")


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_optimum_and_is_labelled_alike(tmp_path, fit, form):
    data = FORMS[form](TABLE, tmp_path)
    assert lp.elbow(data, [1, 3], categorical=["plan"]).costs == pytest.approx(
        {k: optimum(encoded(TABLE), k, 2) for k in (1, 3)}
    )
    assert_array_equal(lp.assign(data, centres=fit).labels, fit.labels)


@pytest.mark.parametrize("form", ["pandas", "Dask", "CSV", "Parquet", "JSON Lines"])
def test_categories_alone_are_enough(tmp_path, form):
    data = FORMS[form](TABLE[["plan"]], tmp_path)
    assert lp.elbow(data, [1, 3], categorical="plan", header=True if form == "CSV" else None).costs == (
        pytest.approx({1: cluster_cost(encoded(TABLE)[:, 1:], 2), 3: 0})
    )


@pytest.mark.parametrize("p", [1, 1.5, 2])
@pytest.mark.parametrize("standardize", [False, True])
def test_two_values_lie_at_distance_one(p, standardize):
    table = pd.DataFrame({"plan": ["free"] * 9 + ["pro"], "spend": 3.0})
    model = lp.assign(table, 2, p=p, categorical="plan", standardize=standardize).model
    assert_allclose(model.transform(table.tail(2)), [[0, 1], [1, 0]], atol=1e-7)


def test_standardizing_scales_only_the_numbers():
    scaled = TABLE.assign(spend=TABLE["spend"] / TABLE["spend"].std(ddof=0))
    curve = lp.elbow(TABLE, 3, p=1, categorical="plan", standardize=True)
    assert curve.costs[3] == pytest.approx(optimum(encoded(scaled, 1), 3, 1))


@given(
    st.lists(st.tuples(st.sampled_from("abc"), st.integers(0, 3), st.integers(1, 3)), min_size=1, max_size=6)
)
def test_any_weighted_table_costs_what_its_encoding_does(entries):
    table = pd.DataFrame(entries, columns=["plan", "spend", "w"])
    curve = lp.elbow(table, 2, categorical="plan", weights="w")
    assert curve.costs[2] == pytest.approx(optimum(encoded(table), 2, 2, table["w"].to_numpy()), abs=1e-9)


@pytest.mark.parametrize("p", [1, 2])
def test_a_cluster_is_described_by_values_and_shares(p):
    result = lp.assign(TABLE, 2, p=p, categorical="plan")
    low = result.clusters[result.labels[0]]
    assert low["shares"] == {"plan": {"free": 0.75, "pro": 0.25}}
    assert low["features"][1] == {
        "name": "plan",
        "value": "free",
        "column": 1,
        "centre": pytest.approx(0.75),
        "rest": 0,
    }
    assert "plan=free 75% (0%)" in repr(result)
    assert result.model.columns == ("spend", "plan=free", "plan=pro", "plan=team")


def test_values_stay_text_in_html():
    result = lp.assign(TABLE.replace("free", "<b>&"), 2, categorical="plan")
    assert "plan=&lt;b&gt;&amp; 75%" in result._repr_html_()


def test_a_value_is_the_same_however_a_format_spells_it(tmp_path, caplog):
    table = pd.DataFrame({"tier": [1, 2, 2, 1], "vip": [True, False, False, True], "land": ["NA", "DE"] * 2})
    fit = lp.assign(table, 4, categorical=["tier", "vip", "land"])
    (tmp_path / "t.csv").write_text("land,vip,tier\nNA,TRUE,1.0\n DE ,false,2\n")
    again = lp.assign(tmp_path / "t.csv", centres=fit)
    assert (again.labels.tolist(), again.cost) == (fit.labels[:2].tolist(), pytest.approx(0, abs=1e-12))
    assert "never saw" not in caplog.text


def test_an_unseen_value_is_all_zeros_with_a_warning(fit, caplog):
    new = pd.DataFrame({"spend": [0.0, 10], "plan": ["gold", "team"]})
    centres = fit.centres * [1, *[0.5**0.5] * 3]
    assert_allclose(fit.model.transform(new)[0], np.linalg.norm(centres, axis=1))
    lp.assign(new, centres=fit)
    assert caplog.text.count("'plan' has values that the fit never saw, such as 'gold', in 1 row.") == 2


def test_one_row_is_predicted(fit):
    assert fit.model.predict(TABLE.iloc[5]).tolist() == [fit.labels[5]]


def test_a_gap_stops_or_is_dropped_or_takes_the_shares():
    table = TABLE.assign(plan=TABLE["plan"].where(TABLE.index != 0))
    with pytest.raises(lp.InputError, match="row 1, column 'plan': the value is missing"):
        lp.elbow(table, 1, categorical="plan")
    rest = encoded(TABLE[1:])
    assert lp.elbow(table, 1, categorical="plan", missing="drop").costs[1] == pytest.approx(
        cluster_cost(rest, 2)
    )
    filled = np.vstack([[0, *rest[:, 1:].mean(axis=0)], rest])
    assert lp.elbow(table, 1, categorical="plan", missing="mean").costs[1] == pytest.approx(
        cluster_cost(filled, 2)
    )


def test_a_thousand_values_are_the_most(tmp_path):
    table = pd.DataFrame({"who": [f"c{i}" for i in range(1001)], "x": 1.0})
    assert lp.summarize(table[:1000], 2, categorical="who").d == 1001
    table.to_parquet(tmp_path / "t.parquet", row_group_size=300)
    with pytest.raises(lp.InputError, match="'who' has more than 1,000 values, so it is likely an id"):
        lp.elbow(tmp_path / "t.parquet", categorical="who", piece_bytes=1000)


def test_a_model_and_a_summary_carry_their_categories(tmp_path, fit):
    lp.summarize(TABLE, 3, categorical="plan").save(tmp_path / "t.lpc")
    lp.assign(TABLE, 2, tmp_path / "model", summary=tmp_path / "t.lpc", refine=1)
    assert json.loads((tmp_path / "model" / "clusters.json").read_text())["version"] == 5
    model = lp.load(tmp_path / "model")
    assert_allclose(np.sort(model.transform(TABLE)), np.sort(fit.model.transform(TABLE)))
    assert lp.assign(TABLE, init=model).cost == pytest.approx(fit.cost)


def test_summaries_merge_only_with_the_same_values():
    def summary(table, **options):
        return lp.summarize(table, 2, **options)

    first = summary(TABLE, categorical="plan")
    later = TABLE[::-1].assign(spend=1.0)
    both = first + summary(later, categorical="plan")
    assert lp.elbow(both, 1).costs[1] == pytest.approx(cluster_cost(encoded(pd.concat([TABLE, later])), 2))
    with pytest.raises(lp.InputError, match="the values of 'plan' differ: only one has 'gold'"):
        first + summary(later.replace("pro", "gold"), categorical="plan")
    with pytest.raises(lp.InputError, match="`categorical` differs"):
        first + summary(encoded(later))
    assert (first + summary(TABLE[:0], categorical="plan")).n == len(TABLE)


def test_a_median_sketch_and_a_medoid_take_categories():
    rows = encoded(TABLE, 1)
    assert lp.median_sketch(TABLE, 1, categorical="plan").cost() == pytest.approx(
        cluster_cost(rows, 1), rel=0.2
    )
    costs = np.abs(rows[:, None] - rows).sum(axis=(1, 2))
    assert costs[lp.medoid(TABLE, 1, categorical="plan").row] == pytest.approx(costs.min())


def test_a_cluster_of_workers_gives_the_same_result(rng, tmp_path, cluster):
    table, segments = customers(rng)
    table["plan"] = np.take(PLANS, segments % 3)
    table.loc[::50, "age"] = np.nan
    table.sort_values("plan").to_parquet(tmp_path / "t.parquet", index=False, row_group_size=500)
    options = {"categorical": "plan", "missing": "mean", "standardize": True, "piece_bytes": 5000}
    here = lp.assign(tmp_path / "t.parquet", 4, **options)
    there = lp.assign(tmp_path / "t.parquet", 4, scheduler=cluster.address, **options)
    assert there.to_dict() == here.to_dict()
    assert sorted(here.sizes) == pytest.approx(sorted(np.bincount(segments)), abs=5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: lp.elbow(TABLE, categorical="plans"), "no column 'plans'; did you mean 'plan'"),
        (lambda _: lp.elbow(TABLE, columns=["plan", "spend"]), "name it in `categorical`"),
        (lambda _: lp.elbow(np.eye(3), categorical="plan"), "`categorical` needs named columns"),
        (lambda _: lp.elbow(TABLE, categorical="plan", normalize=True), "`normalize` would undo"),
        (lambda _: lp.elbow(TABLE, categorical="plan", metric="cosine"), "cannot be used with `categorical`"),
        (lambda _: lp.elbow(TABLE.assign(v=[[1.0, 2]] * 8), categorical="plan"), "vector column 'v'"),
        (lambda _: lp.elbow(TABLE.assign(v=[[1.0, 2]] * 8), categorical="v"), "convert them to strings"),
        (lambda fit: fit.model.predict(encoded(TABLE)), "must be a table"),
        (lambda fit: fit.model.predict(TABLE[["spend"]]), "no column 'plan'"),
        (
            lambda _: lp.assign(TABLE, centres=lp.assign(TABLE, 2), categorical="plan"),
            "no categorical columns",
        ),
    ],
)
def test_refusals(fit, call, message):
    with pytest.raises(lp.InputError, match=message):
        call(fit)
