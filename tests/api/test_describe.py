"""`describe`, against pandas on the labels."""

import json
from collections import Counter

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from corpus import TOPICS, by_day, documents
from hypothesis import given
from hypothesis import strategies as st

import lpclust_dask as lp
from lpclust_dask.display.plot import rendered
from lpclust_dask.model import terms
from lpclust_dask.model.terms import Terms
from lpclust_dask.model.words import words_in

DESCRIBED = ["text", "site", "price"]


def saved(table, tmp_path, form):
    as_text = table.assign(embedding=[json.dumps(one.tolist()) for one in table["embedding"]])
    path = tmp_path / f"documents.{form}"
    if form == "parquet":
        table.to_parquet(path, row_group_size=400)
    elif form == "arrow":
        table.to_feather(path, chunksize=400)
    elif form == "jsonl":
        table.to_json(path, orient="records", lines=True)
    elif form == "csv":
        as_text.to_csv(path, index=False)
    elif form == "txt":
        as_text.to_csv(path, index=False, sep=";", decimal=",")
    elif form == "dask":
        return dd.from_pandas(as_text, 3)
    else:
        return pa.table(table) if form == "table" else table
    return path


@pytest.mark.parametrize("form", ["parquet", "arrow", "jsonl", "csv", "txt", "frame", "table", "dask"])
def test_words_shares_and_means_in_every_form(rng, tmp_path, form):
    table, topic = documents(rng)
    table.loc[::7, DESCRIBED] = None
    result = lp.assign(saved(table, tmp_path, form), 3, describe=DESCRIBED, piece_bytes=40_000)
    for cluster in result.clusters:
        is_member = result.labels == cluster["cluster"]
        about = cluster["about"]
        assert set(about["text"]["words"][:4]) == set(TOPICS[topic[is_member][0]].split())
        assert about["site"] == {"shares": pytest.approx(dict(table["site"][is_member].value_counts(True)))}
        assert about["price"] == {"mean": pytest.approx(table["price"][is_member].mean())}


def test_describing_and_keeping_change_no_cluster(rng, tmp_path):
    table, _ = documents(rng, 20_000)
    table.to_parquet(tmp_path / "t.parquet")
    plain = lp.assign(tmp_path / "t.parquet", 7)
    described = lp.assign(tmp_path / "t.parquet", 7, describe="*", keep="*")
    assert (described.centres == plain.centres).all()
    assert list(described.clusters[0]["about"]) == ["id", *DESCRIBED]


def test_a_described_number_is_no_feature_and_counts_by_weight():
    table = pd.DataFrame(
        {"x": [0, 1, 10, 11], "w": [1, 3, 1, 0], "y": [2.5, 6.5, -9.0, 1.0], "kind": list("abab")}
    )
    result = lp.assign(table, 2, describe=["y", "kind"], weights="w", na_values=[-9])
    near, far = (result.clusters[result.labels[row]]["about"] for row in (0, 2))
    assert result.model.columns == ("x",)
    assert near == {"y": {"mean": 5.5}, "kind": {"shares": {"b": 0.75, "a": 0.25}}}
    assert far == {"y": {"mean": None}, "kind": {"shares": {"a": 1}}}
    assert result.figure()


def test_the_first_values_decide_what_is_told(rng, tmp_path):
    table = pd.DataFrame(
        {
            "x": rng.normal(size=100),
            "stars": rng.integers(1, 6, 100),
            "zip": rng.choice([10115, 80331], 100),
            "amount": [f"${1000 + row:,}.50" for row in range(100)],
            "city": rng.choice(["New York", "Los Angeles"], 100),
            "date": pd.Timestamp("2024-03-01"),
            "churned": rng.random(100) < 0.5,
        }
    )
    table.to_csv(tmp_path / "t.csv", index=False)
    both = {"mean", "shares"}
    for data in table, tmp_path / "t.csv":
        about = lp.assign(data, 1, describe=table.columns[1:]).clusters[0]["about"]
        assert list(map(set, about.values()))[:5] == [both, {"shares"}, {"mean"}, {"shares"}, {"shares"}]
        assert about["amount"]["mean"] == pytest.approx(1050)
        assert about["date"]["shares"] == {"2024-03-01": 1}
        assert about["churned"]["shares"]["True"] == pytest.approx(table["churned"].mean())


def test_names_among_numbers_make_a_category_and_a_stray_word_is_reported(rng):
    rooms = rng.choice(["1", "2", "3", "4+"], 100)
    table = pd.DataFrame(
        {"x": rng.normal(size=100), "rooms": rooms, "age": [*map(str, range(99)), "unknown"]}
    )
    assert "4+" in lp.assign(table, 1, columns="x", describe="rooms").clusters[0]["about"]["rooms"]["shares"]
    with pytest.raises(lp.InputError, match="row 100, column 'age': 'unknown' is not a number"):
        lp.assign(table, 1, columns="x", describe="age")
    result = lp.assign(table, 1, columns="x", describe="age", na_values="unknown")
    assert result.clusters[0]["about"]["age"]["mean"] == pytest.approx(49)


def test_a_code_for_gaps_does_not_pass_into_a_mean(rng):
    table = pd.DataFrame({"x": rng.normal(size=100), "age": np.r_[[-9999] * 5, rng.uniform(20, 60, 95)]})
    with pytest.raises(lp.InputError, match="'age' has -9999") as stop:
        lp.assign(table, 1, describe="age")
    about = lp.assign(table, 1, describe="age", **stop.value.options).clusters[0]["about"]
    assert about["age"]["mean"] == pytest.approx(table["age"][5:].mean())


@pytest.mark.parametrize(
    "topic",
    [
        "Двигатель котёл м'яч",
        "ΔΡΌΜΟΣ θάλασσα Ήλιος",
        "किताब हिन्दी पानी",
        "물 바다 학교",
        "Größe İzmir می\u200cروم",
    ],
)
def test_words_of_any_script(rng, topic):
    table, topics = documents(rng, 300, (topic, TOPICS[0]), (0.5, 0.5))
    result = lp.assign(table.assign(text=table["text"].str.normalize("NFD")), 2, describe="text")
    words = result.clusters[result.labels[topics.argmin()]]["about"]["text"]["words"]
    assert set(words[:3]) == set(topic.lower().split())


@given(st.lists(st.none() | st.text("aéЖ𐐀C1 ,.\n\0", max_size=20), min_size=1))
def test_each_word_is_from_its_own_text(texts):
    words, owners = words_in(pa.array(texts, pa.large_string()))
    found = list(zip(words.to_pylist(), owners, strict=True))
    spaced = ["".join(c if c.isalnum() else " " for c in (text or "").lower()) for text in texts]
    runs = [(word, at) for at, text in enumerate(spaced) for word in text.split()]
    assert found == [(word, at) for word, at in runs if word not in ("a", "é", "ж", "c", "1")]


def test_counts_stay_bounded_and_keep_the_frequent_terms(rng, monkeypatch):
    monkeypatch.setattr(terms, "COUNTS", 1)
    monkeypatch.setattr(terms, "TOTALS", 100)
    clusters = rng.integers(5, size=200_000)
    spellings = (rng.zipf(1.3, len(clusters)) + 1000 * clusters).astype(str)
    parts = [
        Terms.counted(pa.array(spellings[some]), clusters[some], np.ones(len(some)), 5)
        for some in np.array_split(np.arange(len(clusters)), 20)
    ]
    merged = Terms.merged(parts)
    assert len(merged.spellings) <= 5 * terms.FEWEST_TERMS + 100 < len(set(spellings))
    for cluster, best in enumerate(merged.best(merged.counts.data, 10)):
        assert best == dict(Counter(spellings[clusters == cluster]).most_common(10))


def test_a_users_text_stays_text_wherever_it_is_shown(tmp_path):
    value = "<b>$x^$\x1b[2J"
    table = pd.DataFrame({"x": [0, 1, 10, 11], value: [value, value, "b", "b"]})
    result = lp.assign(table, 2, tmp_path, describe=[value])
    assert "\x1b" not in repr(result) and "<b>$x^$\\x1b[2J 100%" in repr(result)
    assert "<b>" not in result._repr_html_() and "&lt;b&gt;" in result._repr_html_()
    assert b"<b>" not in rendered(result.figure(), "svg").replace(b"<!-- <b>", b"")
    stored = json.loads((tmp_path / "clusters.json").read_text())
    assert {value: {"shares": {value: 1}}} in [cluster["about"] for cluster in stored["clusters"]]


def test_the_table_and_the_picture_show_words_and_not_places_in_a_vector(rng, tmp_path):
    by_day(documents(rng)[0], tmp_path)
    result = lp.assign(tmp_path, 3, describe=[*DESCRIBED, "day"])
    drawn = " ".join(text.get_text() for ax in result.figure().axes for text in ax.texts)
    for shown in repr(result), result._repr_html_(), drawn:
        assert "violin" in shown and "Site 1" in shown and "embedding[" not in shown
    assert list(result.clusters[0]["about"]["day"]) == ["mean", "shares"]


@pytest.mark.parametrize(
    ("column", "cause"),
    [("embedding", "holds vectors"), ("tags", "holds list"), ("txet", "did you mean 'text'")],
)
def test_what_cannot_be_described_is_refused(rng, column, cause):
    table, _ = documents(rng, 30)
    with pytest.raises(lp.InputError, match=cause):
        lp.assign(table.assign(tags=[["a"]] * 30), 2, describe=column)


def test_an_array_has_nothing_to_describe():
    with pytest.raises(lp.InputError, match="`describe` needs named columns"):
        lp.assign([[1], [2]], 1, describe="text")


def test_new_data_without_rows_has_nothing_to_tell(rng):
    table, _ = documents(rng, 30)
    result = lp.assign(table[:0], centres=lp.assign(table, 2), describe="price")
    assert [cluster["about"] for cluster in result.clusters] == [{"price": {}}] * 2
    assert "price" in repr(result) and result.figure()
