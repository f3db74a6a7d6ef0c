"""Warnings about an analyst's table name the column and the way out, and a sound table gets none."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from customers import PLANS, customers
from older import cli_runner
from sklearn.metrics import adjusted_rand_score

import lpclust_dask as lp
from lpclust_dask.cli import lpclust

SCALINGS = pytest.mark.parametrize("standardize", [False, True])


@pytest.fixture
def table(rng):
    return customers(rng)[0]


def warnings(data, **options):
    return lp.elbow(data, range(1, 11), **options).to_dict()["warnings"]


@pytest.mark.parametrize("n", [60, 3000, 100_000])
def test_a_sound_table_gets_no_warning(rng, n):
    assert warnings(customers(rng, n)[0], standardize=True) == []


def test_a_column_that_holds_the_clusters_is_not_blamed(rng):
    rows = rng.standard_normal((2000, 3))
    rows[:, 0] += 100 * rng.integers(4, size=len(rows))
    assert warnings(rows) == []


def test_a_column_in_a_larger_unit_is_not_called_an_id(table):
    (warning,) = warnings(table)
    assert re.fullmatch(r"'income' makes 100.0% of cost\(1\).*`standardize`\.", warning)


IDS = {
    "row number": lambda rng, n: np.arange(n),
    "shuffled": lambda rng, n: 100_000 + rng.permutation(n),
    "with gaps": lambda rng, n: np.cumsum(rng.integers(1, 9, n)),
    "in tens": lambda rng, n: 10 * np.arange(n, dtype=float),
    "random": lambda rng, n: rng.integers(10**11, 10**12, n),
}


@SCALINGS
@pytest.mark.parametrize("kind", IDS)
def test_an_id_is_known_by_its_values(rng, table, kind, standardize):
    said = warnings(table.assign(ref=IDS[kind](rng, len(table))), standardize=standardize)
    (warning,) = [line for line in said if "'ref'" in line]
    assert "looks like an id" in warning and "`exclude` it" in warning


@pytest.mark.parametrize("n", [100, 200_000])
def test_an_id_is_found_in_few_rows_and_in_a_coreset_of_many(rng, n):
    (warning,) = warnings(customers(rng, n)[0].assign(ref=np.arange(n)), standardize=True)
    assert warning.startswith("'ref' looks like an id")


@pytest.mark.parametrize("n", [60, 3000, 100_000])
def test_whole_amounts_are_no_id(rng, n):
    assert warnings(customers(rng, n)[0].round(), standardize=True) == []


def test_an_array_cannot_be_told_to_exclude(table):
    (warning,) = warnings(table.reset_index().to_numpy(), standardize=True)
    assert warning.endswith("leave it out of the data.")


@pytest.mark.parametrize("share", [0.5, 0.15])
def test_a_flag_that_splits_the_clusters_is_named(rng, table, share):
    (warning,) = warnings(table.assign(opted_in=rng.random(len(table)) < share), standardize=True)
    assert warning.startswith("'opted_in' has only two values") and "`exclude` it" in warning


def test_a_flag_that_goes_with_the_segments_is_sound(rng):
    table, segments = customers(rng)
    assert warnings(table.assign(retired=segments == 3), standardize=True) == []


@pytest.mark.parametrize(("standardize", "effect"), [(True, "set its scale"), (False, "take a cluster")])
@pytest.mark.parametrize("value", [2e7, -2e7])
def test_a_few_extreme_rows_are_named(table, standardize, effect, value):
    table.loc[[5, 900], "income"] = [value, value / 2]
    (warning,) = warnings(table, standardize=standardize)
    assert warning.startswith("'income' has extreme values in 0.067% of the rows")
    assert f"{value:,.0f}" in warning and effect in warning


def test_assign_warns_too(table, caplog):
    lp.assign(table.reset_index(), 4, standardize=True)
    assert caplog.text.count("'index' looks like an id") == 1


@SCALINGS
@pytest.mark.parametrize("factor", [100, 0.001, -1])
def test_new_data_in_another_unit_is_named(rng, table, tmp_path, caplog, standardize, factor):
    lp.assign(table, 4, tmp_path / "model", standardize=standardize)
    new = customers(rng, 200)[0]
    caplog.clear()
    lp.assign(new.assign(income=1.2 * new["income"]), centres=tmp_path / "model")
    assert not caplog.messages
    new["income"] *= factor
    lp.assign(new, centres=tmp_path / "model")
    lp.load(tmp_path / "model").predict(new)
    assert [line.split(",")[0] for line in caplog.messages] == [
        "'income' lies far from the values of the fit"
    ] * 2


def test_a_few_far_rows_are_no_drift(table, caplog):
    model = lp.assign(table, 4, standardize=True).model
    table.loc[:20, "income"] *= 100
    model.predict(table)
    model.predict(table[:1])
    assert not caplog.messages


@pytest.mark.parametrize("name", ["Income", "income_usd", "annual income", "incme"])
def test_an_absent_column_s_likely_name_is_suggested(table, name):
    model = lp.assign(table, 4).model
    new = table.rename(columns={"income": name}).assign(city="Oslo", tenure=3)
    for label in model.predict, lambda rows: lp.assign(rows, centres=model):
        with pytest.raises(lp.InputError, match=f"no column 'income'.*now called '{name}', rename it"):
            label(new)


def test_the_scaling_of_a_model_without_names_holds_for_a_frame(table):
    fit = lp.assign(table.to_numpy(), 4, standardize=True)
    assert lp.assign(table[:50], centres=fit).distances == pytest.approx(fit.distances[:50])


@pytest.mark.slow
def test_following_the_advice_ends_at_the_planted_segments(rng, tmp_path):
    table, segments = customers(rng)
    table = table.assign(
        customer_id=50_000 + np.arange(len(table)),
        age=table["age"].mask(rng.random(len(table)) < 0.01),
        income=table["income"].map("${:,.2f}".format),
        plan=np.take(PLANS, segments % 3),
        newsletter=rng.integers(2, size=len(table)),
    )
    table.to_csv(tmp_path / "t.csv", index=False)

    def run(command, *flags):
        return cli_runner().invoke(lpclust, [command, str(tmp_path / "t.csv"), *flags])

    said = ""
    flags = []
    for _ in range(4):
        said += " ".join(run("elbow", *flags).stderr.split())
        flags = re.findall(r"--missing mean(?= fills)|(?<=theirs, )--standardize", said)
        flags = [flag.replace(" ", "=") for flag in flags]
        if suspects := re.findall(r"'(\w+)' (?:looks like an id|has only two values)", said):
            flags.append(f"--exclude={','.join(suspects)}")
    curve = json.loads(run("elbow", "--json", *flags).stdout)
    assert (curve["suggested_k"], curve["warnings"]) == (4, [])
    run("assign", "--k=auto", f"--output={tmp_path / 'segments'}", *flags)
    assert adjusted_rand_score(segments, pd.read_parquet(tmp_path / "segments/labels")["cluster"]) > 0.98
