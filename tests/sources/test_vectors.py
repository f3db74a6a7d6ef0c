"""Vectors are read in whatever form they come, or the column is named. An id is never clustered instead."""

import base64
import json

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reading import batches, joined, parquet, refusal, rows, write

from lpclust_dask.sources.formats import text

VECTORS = [[1.5, -2.0, 0.001], [0.0, 4.0, 1.0], [30.0, 0.25, 2.0], [7.0, 0.0, -3.0]]
STARS = [5, 1, 3, 2]


def between(separator, opening="", closing=""):
    return lambda vector: opening + separator.join(map(str, vector)) + closing


SPELLINGS = {
    "Python": str,
    "pgvector": between(",", "[", "]"),
    "PostgreSQL": between(",", "{", "}"),
    "SQL": between(",", "ARRAY[", "]"),
    "a tuple": between(", ", "(", ")"),
    "R": between(", ", "c(", ")"),
    "Spark": between(", ", "DenseVector([", "])"),
    "PyTorch": between(", ", "tensor([", "], device='cuda:0')"),
    "wrapped": lambda vector: str([vector]),
    "printed": lambda vector: np.array2string(np.array(vector), max_line_width=12),
    "repr": lambda vector: repr(np.array(vector, np.longdouble)),
    "NumPy scalars": lambda vector: str(list(np.array(vector))),
    "commas": between(","),
    "spaces": between(" "),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_text_in_every_container(tmp_path, spelling):
    frame = pd.DataFrame({"stars": STARS, "v": map(SPELLINGS[spelling], VECTORS)})
    frame.to_csv(tmp_path / "t.csv")
    frame.to_csv(tmp_path / "t.tsv", sep="\t", index=False)
    frame.to_parquet(tmp_path / "t.parquet")
    frame.to_json(tmp_path / "t.jsonl", orient="records", lines=True)
    for data in *sorted(tmp_path.iterdir()), frame, frame.astype("category"), pa.table(frame):
        assert rows(data) == VECTORS, data


@pytest.mark.parametrize("spelling", ["Python", "PostgreSQL", "printed", "a tuple", "wrapped"])
@pytest.mark.parametrize("line", ["{v}", "r{i}\t{v}", "{i},{v},x y", "{i}, {v}", "{i} {v}", "{v};{i}"])
def test_text_without_quotes(tmp_path, monkeypatch, spelling, line):
    monkeypatch.setattr(text, "CHUNK_BYTES", 17)
    body = "".join(line.format(i=7 * i, v=SPELLINGS[spelling](v)) + "\n" for i, v in enumerate(VECTORS))
    for top in "", "# of [1, 2]\n" + line.format(i="id", v="v").replace("x y", "who") + "\n":
        assert rows(write(tmp_path / "t.txt", top + body), piece_bytes=40) == VECTORS


def test_printed_arrays_longer_than_the_first_look(tmp_path, rng):
    points = rng.integers(-99, 99, (3, 12_000)) / 4
    with np.printoptions(threshold=10**6):
        pd.DataFrame({"text": ["a b, c"] * 3, "v": list(points)}).to_csv(tmp_path / "t.csv")
    assert rows(tmp_path / "t.csv", piece_bytes=50_000) == points.tolist()


@given(st.lists(st.lists(st.floats(-1e100, 1e100), min_size=3, max_size=3), min_size=1, max_size=4))
def test_written_numbers_come_back_exactly(vectors):
    for spelling in "Python", "PostgreSQL", "wrapped", "NumPy scalars":  # through Arrow, and through Python
        assert rows(pa.table({"v": list(map(SPELLINGS[spelling], vectors))})) == vectors


def test_gaps_weights_and_kept_columns(tmp_path):
    content = 'id,w,v\na,1,\n# no, 2, 3\nb,2,"[1, 2]"\nc,1,"[3, None]"\n,,\nd,3,"[5, 6]"\n'
    path = write(tmp_path / "t.csv", content.replace("no, 2, 3", "a remark"))
    (batch,) = batches(path, weights="w", keep="id", missing="drop")
    assert (batch.rows.tolist(), batch.weights.tolist()) == ([[1, 2], [5, 6]], [2, 3])
    assert (batch.kept["id"].to_pylist(), batch.dropped) == (["b", "d"], 2)
    assert "row 1, column 'v': the value is missing" in refusal(path)


def test_vectors_that_start_late(tmp_path):
    late = [None] * 9000 + ["[1, 2]"]
    frame = pd.DataFrame({"id": range(9001), "v": late, "pad": "x" * 9})
    assert rows(write(tmp_path / "t.parquet", parquet(frame)), missing="drop") == [[1, 2]]
    assert rows(frame, missing="drop") == [[1, 2]]
    frame.rename(columns={"v": "embedding"}).to_csv(tmp_path / "t.csv")
    assert rows(tmp_path / "t.csv", missing="drop") == [[1, 2]]


def test_vectors_beyond_the_first_look_are_not_overlooked(tmp_path):
    table = write(tmp_path / "t.csv", "id,v\n" + "1,\n" * 3000 + '2,"[1.5, 2]"\n')
    objects = write(tmp_path / "t.jsonl", '{"id": 1}\n' * 3000 + '{"id": 2, "v": [1.5, 2]}\n')
    for path in table, objects:
        assert "column 'v'" in refusal(path)
        assert rows(path, columns="v", missing="drop", keep="id") == [[1.5, 2]]
        assert len(rows(path, columns="id")) == 3001


def test_a_vector_in_a_list_of_one(tmp_path):
    path = write(tmp_path / "t.parquet", parquet({"stars": STARS, "v": [[[1, 2]], None, [], [[3, 4]]]}))
    assert rows(path, missing="drop") == [[1, 2], [3, 4]]
    assert rows(pd.DataFrame({"stars": STARS, "v": [np.array([v]) for v in VECTORS]})) == VECTORS


def test_pairs_in_parentheses_are_vectors_only_if_named():
    table = pa.table({"stars": [5, 1], "at": ["(48.1, 11.6)", "(52.5, 13.4)"]})
    assert rows(table) == [[5], [1]]
    assert rows(table, columns="at") == [[48.1, 11.6], [52.5, 13.4]]


PACKED = [np.float32(vector).tobytes() for vector in VECTORS]
UNUSABLE = {
    "bytes": (PACKED, "vectors as bytes"),
    "long bytes": ([bytes(range(200))] * 4, "vectors as bytes"),
    "base64": ([base64.b64encode(20 * packed).decode() for packed in PACKED], "vectors as bytes"),
    "nested": ([[vector, vector] for vector in VECTORS], "nested lists"),
    "in a record": ([{"model": "m", "values": vector} for vector in VECTORS], "nested lists"),
    "lists of text": ([list(map(str, vector)) for vector in VECTORS], "unknown form"),
    "sparse text": (["(9,[0,4],[1.0,2.0])"] * 4, "unknown form"),
    "decimal commas": (["[1,5; 2,5]"] * 4, "unknown form"),
    "cut short": ([str(np.arange(2000.0))] * 4, "cut short"),
    "one cut short": ([*map(str, VECTORS[:3]), "[1.0, 2.0, 3"], "row 4"),
    "a row of units": (["metres", *map(str, VECTORS[:3])], "a row of units"),
    "ragged text": ([*map(str, VECTORS[:3]), "[1.0, 2.0]"], "length 2"),
}


@pytest.mark.parametrize("form", UNUSABLE)
def test_what_cannot_be_used_is_named(tmp_path, form):
    column, words = UNUSABLE[form]
    frame = pd.DataFrame({"stars": STARS, "v": column})
    forms = [frame, write(tmp_path / "t.parquet", parquet(frame))]
    if not isinstance(column[0], bytes):
        forms.append(write(tmp_path / "t.jsonl", "\n".join(map(json.dumps, frame.to_dict("records")))))
    if isinstance(column[0], str):
        forms.append(write(tmp_path / "t.csv", frame.to_csv()))
    for data in forms:
        message = refusal(data)
        assert "'v'" in message and words in message, data
        assert rows(data, exclude="v") == rows(data, columns="stars") == [[stars] for stars in STARS]


def test_hashes_pictures_and_records_are_only_left_out(rng):
    others = {
        "uuid": [rng.bytes(16) for _ in STARS],
        "code": [b"12345678"] * 4,
        "picture": [rng.bytes(100 + stars) for stars in STARS],
        "items": [[{"name": "x", "price": 1.5}]] * 4,
        "embedding_model": ["text-embedding-3"] * 4,
    }
    assert rows(pa.table({"stars": STARS, **others})) == [[stars] for stars in STARS]
    assert rows(pa.table({"v": VECTORS, "boxes": [VECTORS] * 4})) == VECTORS


@pytest.mark.parametrize("second", [VECTORS, list(map(str, VECTORS))], ids=["lists", "text"])
def test_one_of_two_vector_columns_must_be_named(second):
    table = pa.table({"year": STARS, "title": VECTORS[::-1], "body": second})
    assert "title, body; name one with `columns`" in refusal(table)
    assert rows(table, columns="body") == rows(table, exclude="title") == VECTORS


def test_vectors_that_only_a_later_file_has(tmp_path):
    write(tmp_path / "1.csv", "id,v\n1,\n")
    write(tmp_path / "2.csv", 'id,v\n2,"[1.5, 2]"\n')
    assert "2.csv has a column 'v'" in refusal(tmp_path)


@pytest.mark.parametrize(
    "content",
    ["a,1.5 2.0 3\nb,4.5 5.0 6\n", "a\t1.5,2.0,3\nb\t4.5,5.0,6\n", '"[None, 1]"\n"[1, 2]"\n"[3, 4]"\n'],
)
def test_a_first_vector_is_not_taken_for_a_header(tmp_path, content):
    path = write(tmp_path / "t.csv", content)
    assert "`header=False`" in refusal(path)
    assert len(rows(path, header=False, missing="drop")) == 2


def test_a_printed_matrix_does_not_lose_its_edges(tmp_path):
    assert "is not a list of numbers" in refusal(
        write(tmp_path / "t.txt", str(np.arange(10, 50.0).reshape(10, 4)))
    )


def test_a_dask_frame_that_made_strings_of_arrays():
    def frame(vectors):
        return dd.from_pandas(pd.DataFrame({"stars": STARS, "v": list(np.array(vectors))}), npartitions=2)

    assert rows(frame(VECTORS)) == VECTORS
    assert "dataframe.convert-string" in refusal(frame(np.ones((4, 1536))))


def test_masks_in_rows_are_missing_values():
    masked = list(np.ma.masked_equal(VECTORS, 4))
    for data in masked, pd.DataFrame({"v": masked}):
        assert joined(batches(data, missing="drop"), "positions") == [0, 2, 3]
