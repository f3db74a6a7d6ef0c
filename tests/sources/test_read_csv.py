import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pyarrow as pa
import pytest
from reading import POINTS, batches, joined, refusal, rows, write

from lpclust_dask.schema.options import ReadOptions
from lpclust_dask.sources.formats import text
from lpclust_dask.sources.formats.delimited import dialect
from lpclust_dask.sources.planning import plan

BODY = "1.5,-2\n0,4\n30,0.25\n7,0\n"
CSV = "a,b\n" + BODY
SEMICOLONS = CSV.replace(",", ";").replace(".", ",")

WITH_NAMES = {
    "plain": CSV,
    "no final line end": CSV[:-1],
    "CRLF": CSV.replace("\n", "\r\n"),
    "CR": CSV.replace("\n", "\r"),
    "double spaced": CSV.replace("\n", "\r\r\n"),
    "tabs": CSV.replace(",", "\t"),
    "bars": CSV.replace(",", "|"),
    "aligned": "".join(f"  {line.replace(',', '    ')} \n" for line in CSV.splitlines()),
    "padded cells": CSV.replace(",", " , "),
    "no-break spaces": CSV.replace(",", "\u00a0,"),
    "decimal commas": SEMICOLONS,
    "decimal commas and spaces": SEMICOLONS.replace(";", " "),
    "quoted decimal commas": '"' + SEMICOLONS.replace(";", '","').replace("\n", '"\n"')[:-1],
    "Excel's hint": "sep=;\n" + SEMICOLONS,
    "UTF-8 mark": CSV.encode("utf-8-sig"),
    "UTF-16": CSV.encode("utf-16"),
    "UTF-32": CSV.encode("utf-32"),
    "title": "Survey 12 of the lake\n" + CSV,
    "title with a footnote": "Survey [1]\n\n" + CSV,
    "numbers in a sentence": "a,b,note\n" + BODY.replace("\n", ',"see (1, 2) too"\n'),
    "a bar in a label": "pair,a,b\n" + "".join(f"7|8,{float(a)},{float(b)}\n" for a, b in POINTS),
    "title with a comma": "Survey, June\n\n" + CSV,
    "padded title": "Survey,\n,\n" + CSV,
    "comments": "# made on 3,4\n# by hand\n" + CSV.replace("30,", "# later\n30,") + "# end\n",
    "header in a comment": "# a b\n" + BODY.replace(",", " "),
    "empty rows": "\n\na,b\n\n" + BODY.replace("30,", ',\n  \n"",""\n30,') + ",\n\x1a",
    "trailing delimiters": CSV.replace("\n", ",\n"),
    "trailing delimiters below the header": "a,b\n" + BODY.replace("\n", ",\n"),
    "other spellings": "a,b\n+1.50,\u22122\n0e0,4.\n3E1,.25\n007,-0\n",
    "an index": ",a,b\n0,1.5,-2\n1,0,4\n2,30,0.25\n3,7,0\n",
    "text": 'who,a,b\n"x, ""y""",1.5,-2\n5" disk,0,4\n#ff0000,30,0.25\n"two\n\nlines",7,0\n',
    "R's write.table": '"a" "b"\n"1" 1.5 -2\n"2" 0 4\n"7" 30 0.25\n"9" 7 0\n',
    "R's, without quotes": "a\tb\n1\t1.5\t-2\n2\t0\t4\n3\t30\t0.25\n4\t7\t0\n",
    "R's, with row names": "a,b\nw,1.5,-2\nx,0,4\ny,30,0.25\nz,7,0\n",
    "places, ranges and ids in brackets": "a,at,bin,ids,b\n"
    + "".join(
        line.replace(",", f',"(48.1, 11.6)","(0.5, 1.5]","{list(range(n))}",') + "\n"
        for n, line in enumerate(BODY.splitlines(), 1)
    ),
    "dates": "day,a,b\n" + "".join(f"2031-01-02 10:00,{line}\n" for line in BODY.splitlines()),
}


@pytest.mark.parametrize("form", WITH_NAMES)
@pytest.mark.parametrize("piece_bytes", [1 << 20, 7])
def test_every_spelling_gives_the_same_rows(tmp_path, form, piece_bytes):
    path = write(tmp_path / "t.csv", WITH_NAMES[form])
    assert rows(path, piece_bytes=piece_bytes) == POINTS
    assert plan(path, ReadOptions()).schema.columns == ("a", "b")


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        (BODY, {}, POINTS),
        ("\ufeff" + BODY, {}, POINTS),
        ("Survey\n\n" + BODY, {}, POINTS),
        ("0,1\n" + BODY.replace("0,4", "0.0,4.0"), {"header": True}, POINTS),
        ("0,1\n0.5,2.5\n", {}, [[0.5, 2.5]]),
        (",0,1\n0,5,6\n1,8,2\n", {}, [[5, 6], [8, 2]]),
        ("name,2030,2031\nx,5,9\ny,8,2\n", {"header": True}, [[5, 9], [8, 2]]),
        ("0,1\n2,3\n", {}, [[0, 1], [2, 3]]),
        ("0,1\n5,3\n", {"header": False}, [[0, 1], [5, 3]]),
        ("0,5;1,5\n2,5;3,5\n", {}, [[0.5, 1.5], [2.5, 3.5]]),
        ("depth in m\n1.5\n2\n", {}, [[1.5], [2]]),
        ("x\n1,5\n2,5\n", {"decimal": ","}, [[1.5], [2.5]]),
        ("a;b\n1.234;5\n1.234.567,5;6\n", {"decimal": ","}, [[1234, 5], [1234567.5, 6]]),
        ('a,b\n"1,234",5\n', {"decimal": "."}, [[1234, 5]]),
        ('a,b\n"1,234.5",1 000\n2,3\n', {}, [[1234.5, 1000], [2, 3]]),
        ("a;b\n0,5;1\n2,25;-3\n10;4,5\n", {}, [[0.5, 1], [2.25, -3], [10, 4.5]]),
        ("firm,a\nBP,1\nEni,2\nTotal,9\n", {}, [[1], [2], [9]]),
        ("1st,2nd\n1,2\n3,4\n", {}, [[1, 2], [3, 4]]),
        ("id,2019_sales\nx,2\ny,4\n", {}, [[2], [4]]),
        ("total,1,2\n9,4,7\n8,3,9\n", {}, [[9, 4, 7], [8, 3, 9]]),
        ('a,b\n"25,649",5.3\n7,1\n', {}, [[25649, 5.3], [7, 1]]),
        ("a;b\n25.649;5,3\n7;1\n", {}, [[25649, 5.3], [7, 1]]),
        ("a:b\n1:2\n", {"delimiter": ":"}, [[1, 2]]),
        ("a,on\n1,True\n2,false\n", {}, [[1, 1], [2, 0]]),
        ("a,b,note\n1,2,\n3,4,\n", {}, [[1, 2], [3, 4]]),
        ("a,b\n1,2\nNA,1\n?,1\n#N/A,1\n3,\n-inf,0\n5,6\n", {"missing": "drop"}, [[1, 2], [5, 6]]),
        ("深さ,b\n1,2\n".encode("shift_jis"), {"encoding": "shift_jis", "columns": ("深さ",)}, [[1]]),
        ("größe,b\n1,2\n".encode("cp1252"), {"columns": ("größe",)}, [[1]]),
    ],
)
def test_headers_and_numbers(tmp_path, content, options, expected):
    assert rows(write(tmp_path / "t.csv", content), **options) == expected


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("a,b\n1,2\n3,4\n5x,6\n", "row 3, column 'a': '5x'"),
        ("a,b\n5x,6\n1,2\n3,4\n", "row 1, column 'a': '5x'"),
        ("a,b\nnone given,none given\n1,2\n3,4\n", "row 1, column 'a'"),
        ("a,b\n" + "1,2\n" * 30_000 + "3,l\n", "row 30001, column 'b'"),
        ("a,b\ncm,%\n1,2\n3,4\n", "a second header row or a row of units"),
        ("a,b\n1,2\n3,4\na,b\n5,6\n", "repeats the header"),
        ("1O\n2\n3\n", "`header=True`"),
        ("a,b\n1,2\n3,\n", "row 2, column 'b': the value is missing"),
        ("a,b\n1,2\n3,4\n5\n", "row 3: '5' has 1 cells"),
        ("a,b\n1,2\n3,4\n5,6,7\n", "row 3: '5,6,7' has 3 cells"),
        ("a,b\n1\n3,4\n5,6\n", "'1' has 1 cells"),
        ("5x,6\n1,2\n3,4\n", "`header=True`"),
        ("0,1\n5,3\n", "`header=False`"),
        ("x\n1,5\n2,5\n", "`decimal`"),
        ("a;b\n1,234;5\n", '`decimal=","`'),
        ("a;b\n1.234;5\n", '`decimal=","`'),
        ("a;b\n1,5;2,5\n1.5;3\n", '`decimal=","`'),
        ("firm,a\nBP,1\nEni,2\nTotal,3\n", "row 3 is the total"),
        ("a,a\n1,2\n", "2 columns named 'a'"),
        ('a,b,c\n1,2,x\n3,4,"y\n5,6,z\n', "quote"),
        ('a,b,c\n1,2,"x\n3,4,"y\n5,6,z\n', "quote"),
        ("a,b\nx,y\n", "no numeric columns"),
        ("The export failed\n", "no rows"),
        ("", "no rows"),
        (b"\x00\x00\x00\x01\x02\x03\x00\x07", "not text"),
        (gzip.compress(CSV.encode(), mtime=0)[:-9], "truncated"),
        (CSV.encode("utf-16")[:-1], "truncated"),
    ],
    ids=lambda value: repr(value[:24]),
)
def test_faults_and_ambiguities_are_named(tmp_path, content, words):
    message = refusal(write(tmp_path / "t.csv", content))
    assert words in message and "t.csv" in message


def zipped(content):
    sink = io.BytesIO()
    with zipfile.ZipFile(sink, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("t.csv", content)
    return sink.getvalue()


COMPRESSORS = {
    "csv.gz": gzip.compress,
    "csv": gzip.compress,
    "csv.bz2": bz2.compress,
    "csv.xz": lzma.compress,
    "zip": zipped,
    "csv.zst": lambda content: pa.compress(content, "zstd", asbytes=True),
    "zst": lambda content: b"P*M\x18\4\0\0\0abcd" + pa.compress(content, "zstd", asbytes=True),
    "csv.lz4": lambda content: pa.compress(content, "lz4", asbytes=True),
}


@pytest.mark.parametrize("suffix", COMPRESSORS)
def test_compressed(tmp_path, suffix):
    content = COMPRESSORS[suffix](CSV.encode())
    assert rows(write(tmp_path / f"t.{suffix}", content), piece_bytes=20) == POINTS
    assert "truncated" in refusal(write(tmp_path / f"t.{suffix}", content[:-12]))


def test_a_large_file_is_shared_and_streamed(tmp_path, rng, monkeypatch):
    monkeypatch.setattr(text, "CHUNK_BYTES", 10_000)
    points = rng.normal(size=(3000, 3))
    np.savetxt(tmp_path / "t.txt", points)
    found = batches(tmp_path / "t.txt", piece_bytes=50_000)
    assert joined(found, "rows") == points.tolist()
    assert len({batch.source_id for batch in found}) == 5 and len(found) > 20


@pytest.mark.parametrize("form", ["UTF-16", "text"])
def test_a_file_that_cannot_be_shared_is_one_piece_of_its_full_size(tmp_path, form):
    path = write(tmp_path / "t.csv", WITH_NAMES[form])
    assert [piece.nbytes for piece in plan(path, ReadOptions(piece_bytes=9)).pieces] == [path.stat().st_size]


def test_text_that_resembles_another_format(tmp_path):
    assert rows(write(tmp_path / "t.txt", "FEA1,FEA2\n" + BODY)) == POINTS
    assert rows(write(tmp_path / "t.mat", "ORC\tELF\n" + BODY.replace(",", "\t"))) == POINTS


def test_a_late_line_break_in_a_cell_is_never_cut_silently(tmp_path):
    path = write(tmp_path / "t.csv", "a,note\n" + "1,x\n" * 20_000 + '2,"' + "9,y\n" * 20_000 + '"\n3,z\n')
    assert rows(path)[-3:] == [[1], [2], [3]]
    assert "`piece_bytes`" in refusal(path, piece_bytes=100_000)


def test_rows_longer_than_the_first_look(tmp_path):
    points = np.arange(60_000).reshape(3, -1) + 0.5
    np.savetxt(tmp_path / "t.csv", points, delimiter=",", fmt="%.1f")
    assert rows(tmp_path / "t.csv") == points.tolist()


def test_a_header_of_very_many_names(tmp_path):
    names = [f"g{i}" for i in range(10_000)]
    path = write(tmp_path / "t.csv", ",".join(names) + "\n" + ",".join(map(str, range(10_000))) + "\n")
    (piece,) = plan(path, ReadOptions(columns=names[::-1], exclude=names[::2])).pieces
    assert joined(list(piece.batches()), "rows") == [list(range(9_999, 0, -2))]


def test_the_length_of_a_line_is_limited(tmp_path, monkeypatch):
    for module in text, dialect:
        monkeypatch.setattr(module, "MAX_LINE", 1 << 17)
    monkeypatch.setattr(text, "CHUNK_BYTES", 1 << 14)
    for before in "", "1,2\n" * 20_000:
        assert "has a line of over" in refusal(write(tmp_path / "t.csv", before + "1," * (1 << 17)))


def test_files_are_matched_by_column_name(tmp_path):
    write(tmp_path / "1.csv", "")
    write(tmp_path / "2.csv", "a,b\n")
    write(tmp_path / "3.csv", "a,b\n1.5,-2\n0,4\n")
    write(tmp_path / "4.tsv", "who\tb\ta\nx\t0,25\t30\ny\t0\t7\n")
    assert rows(tmp_path) == POINTS
    write(tmp_path / "5.csv", "a,b,c\n1,2,3\n")
    assert "5.csv has a column 'c'" in refusal(tmp_path)
    assert rows(tmp_path, columns=("a", "b")) == [*POINTS, [1, 2]]
    write(tmp_path / "5.csv", "a\n1\n")
    assert "5.csv has no column 'b'" in refusal(tmp_path)
    write(tmp_path / "5.csv", "The export failed\n")
    assert "5.csv has no column 'a'" in refusal(tmp_path)


@pytest.mark.parametrize("ending", ["", ",,,\n"], ids=["pyarrow", "python"])
def test_kept_columns_are_unchanged_text(tmp_path, ending):
    path = write(tmp_path / "t.csv", 'id,who,a,w\n007,"x, y",1,2\n008,z,NA,1\n1e3, NA,3,0\n' + ending)
    (batch,) = batches(path, keep=("id", "who"), weights="w", missing="drop")
    assert batch.kept.to_pydict() == {"id": ["007", "1e3"], "who": ["x, y", " NA"]}
    assert (batch.rows.tolist(), batch.weights.tolist()) == ([[1], [3]], [2, 0])
    assert (batch.positions.tolist(), batch.dropped) == ([0, 2], 1)


def test_guesses_are_reported(tmp_path):
    path = write(tmp_path / "t.csv", "Größen\nwho;a\nx;1,5\n".encode("cp1252"))
    notes = " ".join(plan(path, ReadOptions()).schema.notes)
    for words in "skipped 1 line", "decimal marks", "cp1252", "Using 1 column: a.", "who (not numeric)":
        assert words in notes


def test_utf_16_without_a_mark_needs_its_encoding(tmp_path):
    path = write(tmp_path / "t.csv", CSV.encode("utf-16-be"))
    assert "give its `encoding`" in refusal(path)
    assert rows(path, encoding="utf-16-be") == POINTS


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("plain_rows", [0, 20_000])
def test_pounds_euros_and_accents_come_out_right(tmp_path, encoding, plain_rows):
    text = "a,shop\n" + "1.5,plain\n" * plain_rows + "2.5,caf\u00e9 \u00a3\u20ac\n"
    found = batches(write(tmp_path / "t.csv", text.encode(encoding)), keep="shop")
    assert found[-1].kept["shop"][-1].as_py() == "caf\u00e9 \u00a3\u20ac"


@pytest.mark.parametrize("shift", range(3))
def test_a_letter_that_the_first_look_cuts_in_two_is_still_utf_8(tmp_path, shift):
    text = "a,s" + "x" * shift + "\n" + ("1.5," + "\u20ac" * 99 + "\n") * 500
    (found,) = batches(write(tmp_path / "t.csv", text), keep="s*")
    assert set(found.kept[0].to_pylist()) == {"\u20ac" * 99}


def test_a_column_may_be_named_inf(tmp_path):
    assert rows(write(tmp_path / "t.csv", "rate,inf\n1.5,2\n")) == [[1.5, 2]]
