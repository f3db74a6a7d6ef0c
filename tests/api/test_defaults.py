"""A table with no options gives the right answer, or one error that proposes all that is needed."""

import json
import pickle
import shlex
from itertools import product

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from customers import PLANS, customers
from hypothesis import given
from hypothesis import strategies as st
from older import cli_runner
from scipy.sparse import csr_array
from sklearn.metrics import adjusted_rand_score

import lpclust_dask as lp
from lpclust_dask.cli import lpclust

FEATURES = ("age", "spend", "visits")


def shoppers(rng, n=600):
    """Return three segments in columns of like spread, and each row's segment."""
    segments = rng.integers(3, size=n)
    means = np.array([[25, 20, 12], [45, 60, 25], [68, 30, 45]])
    return pd.DataFrame((means[segments] + rng.normal(0, 3, (n, 3))).round(2), columns=FEATURES), segments


def written(method, suffix, **settings):
    def write(frame, folder):
        path = folder / f"{len(list(folder.iterdir()))}.{suffix}"
        getattr(frame, method)(path, **settings)
        return path

    return write


FORMS = {
    "frame": lambda frame, _: frame,
    "arrow": lambda frame, _: pa.table(frame),
    "dask": lambda frame, _: dd.from_pandas(frame, 2),
    "csv": written("to_csv", "csv", index=False),
    "parquet": written("to_parquet", "parquet"),
    "jsonl": written("to_json", "jsonl", orient="records", lines=True),
}


@pytest.fixture(params=FORMS)
def form(request, tmp_path):
    return lambda frame: FORMS[request.param](frame, tmp_path)


@pytest.fixture
def as_csv(tmp_path):
    return lambda frame: FORMS["csv"](frame, tmp_path)


@pytest.fixture
def table(rng):
    return shoppers(rng)[0]


def features(data, **options):
    return lp.assign(data, 2, **options).model.columns


def stop(call, *arguments, **options):
    with pytest.raises(lp.InputError) as caught:
        call(*arguments, **options)
    return caught.value


def cost_of_one(data, **options):
    return lp.elbow(data, 1, **options).costs[1]


def scatter(frame):
    return pytest.approx(len(frame) * frame.var(ddof=0).sum())


IDS = {
    "row number": lambda rng, n: np.arange(n),
    "shuffled": lambda rng, n: 100_000 + rng.permutation(n),
    "with gaps": lambda rng, n: np.cumsum(rng.integers(1, 9, n)),
    "in tens": lambda rng, n: 10 * np.arange(n, dtype=float),
    "random": lambda rng, n: rng.integers(10**11, 10**12, n),
    "padded": lambda rng, n: rng.choice(["02139", "10001", "60614"], n),
}


@pytest.mark.parametrize("kind", IDS)
def test_an_id_is_left_out_unless_it_is_named(rng, table, form, kind):
    data = form(table.assign(ref=IDS[kind](rng, len(table))))
    assert features(data) == FEATURES
    assert features(data, columns=["age", "ref"], standardize=True) == ("age", "ref")


@pytest.mark.parametrize("name", ["store_id", "CustomerID", "userid", "ZIP", "Postal Code", "order no"])
def test_a_name_tells_an_id_or_a_code_that_repeats(rng, table, name):
    assert features(table.assign(**{name: rng.integers(40, size=len(table))})) == FEATURES


@pytest.mark.parametrize("name", ["paid", "lines_of_code", "number_of_rooms", "acid", "index"])
def test_a_count_is_no_id(rng, table, name):
    assert features(table.assign(**{name: rng.integers(40, size=len(table))})) == (*FEATURES, name)


@pytest.mark.parametrize("n", [60, 3000, 40_000])
def test_whole_amounts_are_no_id_even_if_they_are_sorted(rng, n):
    table = customers(rng, n)[0].round().sort_values("income")
    assert features(table, standardize=True) == tuple(table)


def test_an_id_that_is_the_only_column_is_the_feature():
    assert features(pd.DataFrame({"id": range(50), "name": "x"})) == ("id",)


def test_numbers_that_could_be_a_code_stop_the_job(rng, table):
    coded = table.assign(area=rng.choice([2139, 10001, 60614, 94112, 98101], len(table)))
    assert stop(lp.elbow, coded, standardize=True).options == {"exclude": ["area"]}
    assert features(coded, columns=["*", "area"], standardize=True) == (*FEATURES, "area")


def test_an_id_that_a_short_first_file_hides_stops_the_job(table, tmp_path):
    numbered = table.assign(ref=range(len(table)))
    numbered[:5].to_csv(tmp_path / "1.csv", index=False)
    numbered[5:].to_csv(tmp_path / "2.csv", index=False)
    assert stop(lp.elbow, tmp_path, standardize=True).options == {"exclude": ["ref"]}


def test_no_id_hides_in_a_very_wide_table(rng):
    names = ["".join(letters) for letters in product("abcefghjk", repeat=3)]
    wide = pd.DataFrame(rng.standard_normal((100, len(names))), columns=names)
    assert features(wide.assign(user_id=range(100))) == tuple(names)
    assert stop(lp.elbow, wide.assign(ref=range(100))).options == {"exclude": ["ref"]}


def test_several_rankings_are_not_taken_for_ids(rng, table):
    ranked = table.assign(**{name: rng.permutation(len(table)) for name in ("wealth", "crime")})
    assert "looks like an id or a rank" in str(stop(lp.elbow, ranked))


def test_a_column_of_classes_such_as_3_plus_is_part_of_the_one_error(rng, table):
    children = table.assign(
        children=rng.choice(["0", "1", "2", "3+"], len(table)), spend=100 * table["age"] ** 2
    )
    assert stop(lp.elbow, children).options == {"exclude": ["children"], "standardize": True}


def test_days_of_any_length_leave_out_the_same_id_and_merge(table):
    numbered = table.assign(customer_id=range(len(table)))
    stream = lp.Stream()
    stream.update(numbered[300:])
    total = lp.summarize(numbered[:5]) + lp.summarize(numbered[5:300]) + stream.summary()
    assert cost_of_one(total) == scatter(table)


def test_unlike_units_stop_the_job_until_they_are_settled(rng, table, form):
    money = table.assign(income=rng.normal(6e4, 1.5e4, len(table)).round(2))
    error = stop(lp.elbow, form(money))
    assert error.options == {"standardize": True}
    assert "'income'" in str(error) and "`standardize=False`" in str(error)
    assert cost_of_one(form(money), standardize=False) == scatter(money)
    assert cost_of_one(form(money), standardize=True) == pytest.approx(money.size)


@given(exponent=st.floats(1.5, 12), column=st.sampled_from(FEATURES), seed=st.integers(0, 99))
def test_noise_in_a_larger_unit_always_stops_the_job(exponent, column, seed):
    rng = np.random.default_rng(seed)
    table = shoppers(rng, 200)[0].assign(**{column: 20 * 10**exponent * rng.standard_normal(200)})
    assert stop(lp.summarize, table).options == {"standardize": True}


def test_units_that_the_first_rows_do_not_show_stop_the_job(rng):
    table = shoppers(rng, 30_000)[0]
    table.loc[20_000:, "spend"] = rng.normal(0, 1e4, 10_000)
    assert stop(lp.elbow, table).options == {"standardize": True}


def test_what_shares_a_unit_is_taken_as_it_is(rng):
    table, segments = shoppers(rng)
    scores = pd.DataFrame(rng.standard_normal((500, 6)) * 5.0 ** -np.arange(6)).add_prefix("PC")
    apart = pd.DataFrame({"east": 100 * segments, "north": 0}) + rng.standard_normal((len(segments), 2))
    for sound in scores, apart, table.assign(constant=1.5):
        assert cost_of_one(sound) == scatter(sound)
    loud = table * [1, 1e4, 1]
    assert cost_of_one(loud.to_numpy()) == scatter(loud)
    loud = loud.assign(id=range(len(loud)), age=loud["age"].mask(loud.index < 9, -9999))
    assert lp.Clusterer(1).fit(loud).inertia_ == scatter(loud)


@pytest.mark.parametrize("code", [-9999, -99, -9, 999, 9998, 99997, 999.9, 1e20, -3.4028235e38])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_code_for_a_gap_stops_the_job_until_it_is_named(table, code, dtype):
    table = table.astype(dtype)
    holed = table.assign(spend=table["spend"].mask(table.index % 50 == 7, np.dtype(dtype).type(code)))
    sound = table[table.index % 50 != 7].astype(float)
    for data in holed, holed.to_numpy(), csr_array(holed.to_numpy()):
        error = stop(lp.elbow, data, standardize=False)
        assert error.options["na_values"] == [code]
        assert cost_of_one(data, na_values=[code], missing="drop") == scatter(sound)
    assert cost_of_one(holed, na_values=[], standardize=False) == scatter(holed.astype(float))


def test_a_code_is_found_in_every_form_and_beside_one_that_was_named(table, form):
    table.loc[5:9, "spend"] = -9999
    table.loc[20:29, "age"] = 999
    assert stop(lp.elbow, form(table), na_values=[-9999], missing="drop").options == {
        "na_values": [-9999, 999]
    }


def test_a_code_far_down_the_data_stops_the_job(rng):
    table = shoppers(rng, 60_000)[0]
    table.loc[[40_000, 50_000, 59_000], "spend"] = -9999
    for call in lp.elbow, lp.summarize:
        assert stop(call, table, standardize=True).options == {"na_values": [-9999], "missing": "mean"}


def test_a_code_is_found_before_rows_are_normalized(rng, tmp_path):
    rows = rng.standard_normal((200, 8))
    rows[:5] = -9999
    np.save(tmp_path / "rows.npy", rows)
    error = stop(lp.elbow, tmp_path / "rows.npy", metric="cosine")
    assert error.options == {"na_values": [-9999], "missing": "drop"}


def test_nines_among_the_other_values_are_real(rng):
    prices = np.append(rng.lognormal(4, 1.2, 3000).round(2), [999] * 3)
    pixels = np.append(np.zeros(3000), [99, 99, 99])
    frame = pd.DataFrame({"price": prices, "pixel": pixels})
    assert cost_of_one(frame, standardize=False) == scatter(frame)


def test_a_word_for_a_gap_is_proposed_and_read(table, as_csv, tmp_path):
    worded = table.assign(age=table["age"].astype(object).mask(table.index % 9 == 1, "unknown"))
    for data in worded, as_csv(worded), FORMS["jsonl"](worded, tmp_path):
        error = stop(lp.elbow, data)
        assert error.options == {"na_values": ["unknown"], "missing": "mean"}
        assert cost_of_one(data, na_values="unknown", missing="drop") == scatter(table[table.index % 9 != 1])


def test_a_model_and_a_summary_remember_their_gaps(table, tmp_path):
    table.loc[5:9, "spend"] = -9999
    fit = lp.assign(table, 3, na_values=[-9999], missing="mean")
    lp.assign(table, 3, tmp_path / "model", na_values=[-9999], missing="mean")
    lp.summarize(table, na_values=[-9999], missing="mean").save(tmp_path / "day.lpc")
    assert (lp.load(tmp_path / "model").predict(table) == fit.labels).all()
    assert lp.assign(table, centres=tmp_path / "model").cost == pytest.approx(fit.cost)
    assert lp.assign(table, 3, summary=tmp_path / "day.lpc").cost == pytest.approx(fit.cost)


def messy(rng):
    table, segments = customers(rng)
    table = table.assign(
        customer_id=50_000 + np.arange(len(table)),
        age=table["age"].mask(rng.random(len(table)) < 0.01),
        visits=table["visits"].mask(rng.random(len(table)) < 0.005, -99),
        income=table["income"].map("${:,.2f}".format),
        plan=np.take(PLANS, segments % 3),
        newsletter=rng.integers(2, size=len(table)),
    )
    return table, segments


def test_the_second_call_finds_the_segments(rng, form):
    table, segments = messy(rng)
    error = pickle.loads(pickle.dumps(stop(lp.assign, form(table), "auto")))
    assert error.options == {
        "missing": "mean",
        "na_values": [-99],
        "standardize": True,
        "exclude": ["newsletter"],
    }
    found = lp.assign(form(table), "auto", **error.options)
    assert found.k == 4 and adjusted_rand_score(segments, found.labels) > 0.98


def test_the_proposed_command_can_be_pasted(rng, tmp_path):
    table = messy(rng)[0].rename(columns={"newsletter": "mail, it's $weekly"})
    table.to_csv(tmp_path / "my table.csv", index=False)
    first = cli_runner().invoke(
        lpclust, ["elbow", str(tmp_path / "my table.csv"), "--json", "--exclude", "plan"]
    )
    assert first.exit_code == 2
    _, program, *words = shlex.split(first.stderr.splitlines()[-1])
    curve = json.loads(cli_runner().invoke(lpclust, words).stdout)
    assert (program, curve["suggested_k"], curve["d"]) == ("lpclust", 4, 3)
    assert [warning.split(":")[0] for warning in curve["warnings"]] == [
        "Filled missing values with the column's mean"
    ]


def test_list_flags_add_up_and_every_command_reports_its_warnings(table, as_csv, tmp_path):
    path = str(as_csv(table.assign(visits=table["visits"].mask(table.index < 2, -5))))
    flags = [
        "--exclude",
        "age",
        "--exclude",
        "spend",
        "--na-values",
        "-5",
        "--na-values",
        "n.a.",
        "--missing",
        "drop",
        "--json",
    ]
    own = {
        "elbow": ["--k", "1", "--k", "3"],
        "sketch": ["-o", tmp_path / "s.lpc"],
        "assign": ["--k", "2", "-o", tmp_path / "out"],
    }
    for command, words in own.items():
        said = json.loads(cli_runner().invoke(lpclust, [command, path, *flags, *map(str, words)]).stdout)
        assert (said["d"], said["warnings"]) == (1, ["Dropped 2 rows with missing values."])
        assert [point["k"] for point in said.get("curve", [])] in ([], [1, 3])
    assert json.loads((tmp_path / "out/clusters.json").read_text())["warnings"] == said["warnings"]


@pytest.mark.parametrize("late", [50, 20_000])
@pytest.mark.parametrize("kind", ["csv", "jsonl", "parquet", "frame"])
def test_a_column_that_starts_empty_is_never_lost(rng, tmp_path, monkeypatch, kind, late):
    monkeypatch.setattr("lpclust_dask.sources.formats.text.CHUNK_BYTES", 1 << 16)
    table = shoppers(rng, late + 600)[0]
    data = FORMS[kind](table.assign(spend=table["spend"].astype(str).where(table.index >= late)), tmp_path)
    error = stop(lp.elbow, data)
    assert "'spend'" in str(error)
    assert cost_of_one(data, **error.options | {"missing": "drop"}) == scatter(table[late:])
    assert features(data, exclude="spend") == ("age", "visits")


def test_a_key_that_comes_late_is_never_lost(rng, tmp_path):
    table = shoppers(rng, 3000)[0]
    parts = (
        table[:2500].drop(columns="spend"),
        table[2500:].assign(note="call 5 times", more=[{"n": 1}] * 500),
    )
    path = tmp_path / "t.jsonl"
    path.write_text("".join(part.to_json(orient="records", lines=True) for part in parts))
    error = stop(lp.elbow, path)
    assert error.options == {"columns": ["age", "visits", "spend"], "missing": "mean"}
    assert cost_of_one(path, **error.options | {"missing": "drop"}) == scatter(table[2500:])
    assert features(path, exclude="spend") == ("age", "visits")


def test_a_column_that_stays_empty_stops_nothing(table, as_csv):
    assert features(as_csv(table.assign(notes=None, remark="NA"))) == FEATURES


def test_a_place_does_not_displace_the_other_columns(rng, table, form):
    data = form(table.assign(where=[str(pair) for pair in rng.uniform(40, 41, (len(table), 2)).tolist()]))
    assert stop(lp.elbow, data).options == {"exclude": ["where"]}
    assert features(data, exclude="where") == features(data, keep="where") == FEATURES
    assert features(data, columns="where") == ("where",)


@pytest.mark.parametrize("spell", [list, str])
def test_a_kept_vector_is_still_what_is_clustered(rng, table, spell):
    vectors = list(map(spell, rng.random((len(table), 8)).tolist()))
    assert features(table.assign(v=vectors), keep="v") == ("v",)


def test_a_doubtful_cell_in_an_unused_column_stops_nothing(tmp_path):
    (path := tmp_path / "t.csv").write_text('a,b,lists\n100,50,45\n120,60,"3,394"\n140,70,88\n')
    assert cost_of_one(path, exclude="lists") == 1000
    assert "'lists': '3,394' could be a fraction or thousands" in str(stop(lp.elbow, path))


@pytest.mark.parametrize("piece_bytes", [None, 4000])
def test_rows_are_numbered_as_in_pandas(rng, tmp_path, piece_bytes):
    table, segments = shoppers(rng)
    table.loc[[0, 50, 400, 599]] = np.nan
    lines = table.to_csv(index=False).splitlines(keepends=True)
    (path := tmp_path / "t.csv").write_text("".join([*lines[:99], "\n", *lines[99:]]))
    found = lp.assign(path, 3, piece_bytes=piece_bytes)
    lp.assign(path, 3, tmp_path / "out", piece_bytes=piece_bytes)
    labels = pd.read_parquet(tmp_path / "out/labels")
    filled = pd.read_csv(path).dropna().index
    assert labels["row"].tolist() == np.flatnonzero(found.labels >= 0).tolist() == filled.tolist()
    assert adjusted_rand_score(segments[filled], labels["cluster"]) == 1
    assert (len(found.labels), found.n, found.dropped, found.warnings) == (600, 596, 0, ())


@pytest.mark.parametrize(("row", "side"), [(600, "above"), (0, "below")])
def test_a_row_of_totals_stops_the_job(table, form, row, side):
    with_totals = pd.concat([table[:row], table.sum().round().to_frame().T, table[row:]], ignore_index=True)
    assert f"row {row + 1} is the total of the rows {side}" in str(stop(lp.elbow, form(with_totals)))


def test_totals_at_the_end_of_a_long_file_stop_the_job(rng, as_csv, monkeypatch):
    monkeypatch.setattr("lpclust_dask.sources.formats.text.CHUNK_BYTES", 1 << 16)
    table = shoppers(rng, 20_000)[0]
    path = as_csv(pd.concat([table, table.agg(["sum", "mean"])]))
    assert "row 20001 is the total" in str(stop(lp.elbow, path))


def test_a_series_that_doubles_has_no_total():
    doubling = pd.DataFrame({"x": 1.5 * 2.0 ** np.arange(30)})
    assert cost_of_one(doubling) == scatter(doubling)


@pytest.mark.parametrize("names", [[450.5, 520.25, 610.75], [1990, 2000, 2010]])
def test_a_header_of_numbers_stops_the_job(table, as_csv, tmp_path, names):
    path = as_csv(table.set_axis(names, axis=1))
    assert "could be a header or a row of data" in str(stop(lp.elbow, path))
    assert cost_of_one(path, header=True) == scatter(table)
    table.to_csv(tmp_path / "bare.csv", header=False, index=False)
    assert cost_of_one(tmp_path / "bare.csv") == scatter(table)


@pytest.mark.parametrize("other", ["feb.xlsx", "feb.jsonl", "feb.orc"])
def test_a_file_of_another_format_among_the_data_stops_the_job(table, tmp_path, other):
    table.to_csv(tmp_path / "jan.csv", index=False)
    table[:5].to_json(tmp_path / other, orient="records", lines=True)
    assert f"lies beside more data in {other}" in str(stop(lp.elbow, tmp_path))
    assert cost_of_one(tmp_path, format="csv") == scatter(table)


def test_a_file_of_one_vector_is_one_row_or_stops_the_job(rng, tmp_path):
    rows = rng.standard_normal((50, 16))
    np.save(path := tmp_path / "query.npy", rows[0] / np.linalg.norm(rows[0]))
    assert stop(lp.elbow, path).options == {"format": "npy-rows"}
    assert lp.assign(path, centres=lp.assign(rows, 2)).n == 1


CATEGORIES = {
    "float32": (np.float32([0.1, 0.2, 0.3]), ["0.1", "0.2", "0.3"]),
    "dates": (
        pd.to_datetime(["2024-01-31", "2024-02-01", "2024-03-09"]),
        ["2024-01-31", "2024/2/1", "09.03.2024"],
    ),
    "times": (
        pd.to_datetime(["2024-01-31 08:00", "2024-01-31 09:30"]),
        ["2024-01-31T08:00:00", "2024-01-31 09:30"],
    ),
    "accents": (["K\u00f6ln", "Bonn"], ["Ko\u0308ln", "Bonn"]),
    "bins": (pd.cut([0.5, 1.5, 2.5], [0, 1, 2, 3]), ["(0, 1]", "(1, 2]", "(2, 3]"]),
}


@pytest.mark.parametrize("kind", CATEGORIES)
def test_a_category_is_the_same_however_it_is_stored(as_csv, kind):
    stored, spelled = (pd.DataFrame({"c": values}) for values in CATEGORIES[kind])
    fit = lp.assign(stored, len(stored), categorical="c")
    again = lp.assign(as_csv(spelled.assign(note="a")), centres=fit)
    assert (again.labels.tolist(), again.cost, again.warnings) == (fit.labels.tolist(), 0, ())


def test_a_model_keeps_the_meaning_of_an_earlier_spelling(tmp_path):
    frame = pd.DataFrame({"c": np.float32([0.1, 0.2])})
    fit = lp.assign(frame, 2, tmp_path, categorical="c")
    record = tmp_path / "clusters.json"
    record.write_text(record.read_text().replace('0.1"', '0.10000000149011612"'))
    assert lp.load(tmp_path).columns == ("c=0.10000000149011612", "c=0.2")
    assert (lp.load(tmp_path).transform(frame) == fit.model.transform(frame)).all()


def test_na_in_a_category_is_a_gap_where_the_numbers_spell_gaps_so(tmp_path):
    (countries := tmp_path / "a.csv").write_text("x,c\n1,NA\n2,ZA\n,ZA\n")
    (from_r := tmp_path / "b.csv").write_text("x,c\n1,NA\n2,ZA\nNA,ZA\n")
    with_namibia, without = (
        lp.assign(path, 1, categorical="c", missing="mean") for path in (countries, from_r)
    )
    assert with_namibia.model.columns == ("x", "c=NA", "c=ZA")
    assert without.model.columns == ("x", "c=ZA")
    assert lp.assign(from_r, centres=with_namibia).cost == pytest.approx(with_namibia.cost)
    assert lp.assign(countries, centres=without).cost == pytest.approx(without.cost)


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("factor", [100, 0.001, -1])
def test_new_data_in_another_unit_stops_labelling(rng, tmp_path, caplog, standardize, factor):
    lp.assign(customers(rng)[0], 4, tmp_path / "model", standardize=standardize)
    new = customers(rng, 200)[0]
    assert lp.assign(new.assign(income=1.2 * new["income"]), centres=tmp_path / "model").warnings == ()
    new["income"] *= factor
    error = stop(lp.assign, new, output=tmp_path / "out", centres=tmp_path / "model")
    assert "'income' lies far" in str(error) and not (tmp_path / "out").exists()
    assert lp.assign(new, centres=tmp_path / "model", **error.options).n == 200
    assert lp.assign(new, init=tmp_path / "model").n == 200
    caplog.clear()
    assert len(lp.load(tmp_path / "model").predict(new)) == 200
    assert "'income' lies far" in caplog.text


def test_embeddings_of_one_topic_are_no_drift(rng):
    offsets = rng.normal(0, 2, 512)
    fit = lp.assign(offsets + rng.standard_normal((3000, 512)), 5)
    topic = offsets + rng.normal(0, 0.7, 512) + rng.standard_normal((200, 512))
    assert lp.assign(topic, centres=fit).warnings == ()


def test_an_array_in_another_unit_or_with_codes_stops_labelling(rng):
    rows = shoppers(rng, 30_000)[0].to_numpy(copy=True)
    fit = lp.assign(rows, 3)
    assert stop(lp.assign, rows * [1, 100, 1], centres=fit).options == {"allow_drift": True}
    rows[-300:, 1] = -9999
    assert stop(lp.assign, rows, centres=fit).options == {"na_values": [-9999], "missing": "drop"}


def test_another_currency_stops_labelling_and_merging(table, as_csv, tmp_path):
    dollars, also_dollars, euros = (
        as_csv(table.assign(spend=table["spend"].map(written.format)))
        for written in ("${}", "{} USD", "\u20ac{}")
    )
    fit = lp.assign(dollars, 3, tmp_path / "model")
    for same in also_dollars, table:
        assert lp.assign(same, centres=tmp_path / "model").cost == pytest.approx(fit.cost)
    error = stop(lp.assign, euros, centres=tmp_path / "model")
    assert "'spend' was in $, and is now in \u20ac" in str(error)
    assert lp.assign(euros, centres=fit, **error.options).n == lp.assign(euros, init=fit).n == len(table)
    lp.summarize(dollars).save(tmp_path / "day.lpc")
    assert "'spend' was in $" in str(stop(lp.elbow, [tmp_path / "day.lpc", lp.summarize(euros)]))
