"""Any bytes give rows or an InputError, and what the csv module writes is read back exactly."""

import csv
import io
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import feather
from reading import POINTS, batches, joined, saved, write

from lpclust_dask.errors import InputError

WORDS = [
    *'0129,,;\t |"#.-e:x\n\n\r\0é',
    "\ufeff",
    "NA",
    "inf",
    "true",
    "1,5",
    "1e999",
    "1,2\n",
    "a,b\n",
    "qid:",
    "[1, 2]",
    '{"a": ',
    "w 0.5 1",
    *"[]{}",
]
TEXT = st.lists(st.sampled_from(WORDS), max_size=40).map("".join)
VALID = {
    "npy": saved(np.save, POINTS),
    "arrow": saved(lambda sink: feather.write_feather(pa.table({"v": POINTS}), sink, "uncompressed")),
    "npz": saved(sp.save_npz, sp.csr_array(POINTS), compressed=False),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz")


@settings(max_examples=300)
@given(
    content=st.binary(max_size=60) | st.builds(str.encode, TEXT, st.sampled_from(["utf-8", "utf-16"])),
    name=st.sampled_from(["t.csv", "t.csv", "t.svm", "t", "t.jsonl", "t.vec"]),
    header=st.sampled_from([None, None, True, False]),
    piece_bytes=st.sampled_from([9, 1000]),
)
def test_any_text(folder, content, name, header, piece_bytes):
    with suppress(InputError):
        batches(write(folder / name, content), header=header, piece_bytes=piece_bytes, missing="drop")


@pytest.mark.parametrize("suffix", VALID)
@settings(max_examples=100)
@given(changes=st.dictionaries(st.integers(0, 2000), st.integers(0, 255), min_size=1, max_size=3))
def test_any_damage(folder, suffix, changes):
    content = bytearray(VALID[suffix])
    for offset, value in changes.items():
        content[offset % len(content)] = value
    with suppress(InputError):
        batches(write(folder / f"t.{suffix}", content))


NUMBERS = st.floats(-1e100, 1e100)


@settings(max_examples=100)
@given(
    table=st.lists(
        st.tuples(NUMBERS, TEXT.map(lambda text: text.replace("\0", "")), NUMBERS), min_size=1, max_size=6
    ),
    delimiter=st.sampled_from(",;\t|"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    needs_python=st.booleans(),
    piece_bytes=st.sampled_from([40, 1000]),
)
def test_written_tables_come_back(folder, table, delimiter, quoting, needs_python, piece_bytes):
    sink = io.StringIO()
    csv.writer(sink, delimiter=delimiter, quoting=quoting).writerows([("a", "note", "b"), *table])
    path = write(folder / "t.csv", sink.getvalue() + "# the end\n" * needs_python)
    found = batches(path, keep=("note",), delimiter=delimiter, decimal=".", piece_bytes=piece_bytes)
    assert joined(found, "rows") == [[a, b] for a, _, b in table]
    assert [note for batch in found for note in batch.kept["note"].to_pylist()] == [row[1] for row in table]
