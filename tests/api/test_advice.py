"""Warnings about an analyst's table name the column and the way out, and a sound table gets none."""

import pytest
from customers import customers

import lpclust_dask as lp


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
    table.loc[5, "income"] = 2e7
    found = lp.assign(table, 4, standardize=True)
    assert caplog.text.count("'income' has extreme values") == 1
    assert list(found.warnings) == found.to_dict()["warnings"] == caplog.messages


def test_a_few_far_rows_are_no_drift(table, caplog):
    model = lp.assign(table, 4, standardize=True).model
    table.loc[:20, "income"] *= 100
    model.predict(table)
    model.predict(table[:1])
    assert not caplog.messages


@pytest.mark.parametrize("name", ["Income", "income_usd", "annual income", "incme"])
def test_an_absent_column_s_likely_name_is_suggested(table, name):
    model = lp.assign(table, 4, standardize=True).model
    new = table.rename(columns={"income": name}).assign(city="Oslo", tenure=3)
    for label in model.predict, lambda rows: lp.assign(rows, centres=model):
        with pytest.raises(lp.InputError, match=f"no column 'income'.*now called '{name}', rename it"):
            label(new)


def test_the_scaling_of_a_model_without_names_holds_for_a_frame(table):
    fit = lp.assign(table.to_numpy(), 4, standardize=True)
    assert lp.assign(table[:50], centres=fit).distances == pytest.approx(fit.distances[:50])
