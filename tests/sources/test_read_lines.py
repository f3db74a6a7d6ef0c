"""JSON Lines and word vectors."""

import gzip
import json

import pytest
from reading import POINTS, batches, joined, refusal, rows, write

from lpclust_dask.schema.options import ReadOptions
from lpclust_dask.sources.planning import plan


def lines(*objects):
    return "".join(json.dumps(one) + "\n" for one in objects)


EMBEDDINGS = lines(*({"id": i, "text": "a, b", "tags": [], "v": point} for i, point in enumerate(POINTS)))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("t.jsonl", EMBEDDINGS),
        ("part-0", EMBEDDINGS),
        ("part-0.json", EMBEDDINGS.replace("\n", "\r\n\r\n").rstrip()),
        ("t.txt", EMBEDDINGS.encode("utf-8-sig")),
        ("t.jsonl", EMBEDDINGS.encode("utf-16")),
        ("t.ndjson.gz", gzip.compress(EMBEDDINGS.encode())),
        ("t.jsonl", lines(*POINTS)),
        (
            "t.jsonl",
            lines(
                {"a": 1.5, "b": -2},
                {"b": 4, "a": 0, "z": "x"},
                {"a": 30, "b": 0.25},
                {"a": 7, "b": 0, "z": {}},
            ),
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 20 else "",
)
def test_json_lines(tmp_path, name, content):
    write(tmp_path / name, content)
    assert rows(tmp_path) == rows(tmp_path / name, piece_bytes=30) == POINTS


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ('{"id": 1, "v": [1, 2', "is not a whole JSON object"),
        ("null", "is not a whole JSON object"),
        ('{"id": 1, "v": [1, "x"]}', "column 'v'"),
        ('{"id": 1, "v": [1, 2, 3]}', "length 3"),
        ('{"id": 1, "v": [1, NaN]}', "missing"),
        ('{"id": 1}', "missing"),
    ],
)
@pytest.mark.parametrize("before", [1, 400])
def test_bad_json_lines(tmp_path, line, words, before):
    message = refusal(write(tmp_path / "t.jsonl", EMBEDDINGS * before + line))
    assert words in message and f"t.jsonl, row {4 * before + 1}" in message


def test_json_types_may_change_after_the_first_lines(tmp_path):
    first = [{"id": "x", "a": 1, "embedding": None}] * 2000
    path = write(tmp_path / "t.jsonl", lines(*first, {"id": 7, "a": 0.5, "embedding": [1, 2.5]}))
    assert rows(path, columns="a")[-2:] == [[1], [0.5]]
    (batch,) = batches(path, keep="id", weights="a", missing="drop")
    assert (batch.rows.tolist(), batch.weights.tolist()) == ([[1, 2.5]], [0.5])
    assert batch.kept.to_pydict() == {"id": ["7"]}


def test_a_word_among_json_numbers_is_reported(tmp_path):
    path = write(tmp_path / "t.jsonl", lines({"a": 1, "b": 2}, {"a": "1O", "b": 2}, {"a": 3, "b": 2}))
    assert "row 2, column 'a'" in refusal(path)


def vectors(*words, ending="\n"):
    return "".join(f"{word} {a} {b}{ending}" for word, (a, b) in zip(words, POINTS, strict=True))


@pytest.mark.parametrize(
    "words", [("the", '"', "of", '"'), ("#", "a", ",", "#b"), ("a", "7", "\u00a0", "\u0085")]
)
@pytest.mark.parametrize(
    ("name", "counts", "ending"), [("t.txt", "", "\n"), ("t.vec", "4 2\n", " \n"), ("t", "4 2\r\n", "\r\n")]
)
def test_word_vectors(tmp_path, words, name, counts, ending):
    path = write(tmp_path / name, counts + vectors(*words, ending=ending))
    for piece_bytes in 3, 1000:
        found = batches(path, keep="word", piece_bytes=piece_bytes)
        assert joined(found, "rows") == POINTS
        assert tuple(word for batch in found for word in batch.kept["word"].to_pylist()) == words


def test_word_vectors_in_utf_16(tmp_path):
    path = write(tmp_path / "t.vec", ("4 2\n" + vectors("é", '"', "#", "d")).encode("utf-16"))
    assert rows(path, piece_bytes=20) == POINTS


def test_words_with_spaces_and_bad_lines(tmp_path):
    start = vectors("a", "b", "c", "d") * 10
    (batch,) = batches(write(tmp_path / "t.txt", start + vectors(". . .", "at x@y", " ", "z")), keep="word")
    assert batch.rows.tolist() == POINTS * 11 and batch.kept["word"].to_pylist()[-4:-2] == [". . .", "at x@y"]
    for line in "a 1.5", "a 1.5 2.5 3.5", "a 1 2 3", "a 1.5 x", "# 1.5":
        assert "t.txt, row 41" in refusal(write(tmp_path / "t.txt", start + line))


def test_word_vectors_have_the_names_and_ids_that_they_have_as_csv(tmp_path):
    path = write(tmp_path / "t.txt", vectors("a", "b", "c", "d"))
    assert plan(path, ReadOptions()).schema.columns == plan(path, ReadOptions(format="csv")).schema.columns
    assert joined(batches(path, piece_bytes=20), "ids") == joined(
        batches(path, piece_bytes=20, format="csv"), "ids"
    )
    assert rows(path, keep="word", columns="c3") == [[b] for _, b in POINTS]
