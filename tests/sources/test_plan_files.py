import gzip
import io
import os
import pickle
import sys
import zipfile

import numpy as np
import pytest
from reading import batches, batches_of, joined, parquet, refusal, rows, saved, write

from lpclust_dask.errors import InputError
from lpclust_dask.schema.options import ReadOptions
from lpclust_dask.schema.schema import Schema
from lpclust_dask.sources.planning import plan
from lpclust_dask.store.access import read_bytes, shown, write_bytes


def part(path, *values):
    return write(path, parquet({"a": values}))


def test_folders_globs_and_lists(tmp_path):
    for number in 1, 2, 10:
        part(tmp_path / f"day={number}/part-{number}.parquet", number)
    for name in (
        "_SUCCESS",
        "_temporary/0/p.parquet",
        "day=1/.p.parquet",
        "day=1/_metadata",
        "README.txt",
        "m.json",
    ):
        part(tmp_path / name, -1)
    for source in tmp_path, f"{tmp_path}/", f"file://{tmp_path}", tmp_path / "*", tmp_path / "**/*.parquet":
        assert rows(source) == [[1], [2], [10]]
    assert rows(tmp_path / "day=?") == [[1], [2]]
    assert rows([tmp_path / "day=2", tmp_path / "day=1"]) == [[2], [1]]
    assert rows(tmp_path / "_temp*") == [[-1]]
    assert "README.txt, m.json" in plan(tmp_path, ReadOptions()).schema.notes[0]


def test_a_literal_name_wins_over_a_pattern(tmp_path):
    part(tmp_path / "p1.parquet", 1)
    assert rows(part(tmp_path / "p[1].parquet", 2)) == [[2]]


def test_links_are_followed(tmp_path):
    part(tmp_path / "data/1.parquet", 1)
    (tmp_path / "data/2.parquet").symlink_to(part(tmp_path / "other/2.parquet", 2))
    (tmp_path / "data/3").symlink_to(part(tmp_path / "more/3.parquet", 3).parent)
    assert rows(tmp_path / "data") == [[1], [2], [3]]
    assert rows(tmp_path / "data/2.parquet") == [[2]]
    assert "named twice" in refusal([tmp_path / "data", tmp_path / "other"])


def test_formats_are_told_by_name_or_content(tmp_path):
    part(tmp_path / "000000_0", 1)
    assert rows(tmp_path) == [[1]]
    assert rows(write(tmp_path / "t.parquet", "a\n2\n"), format="csv") == [[2]]
    write(tmp_path / "t.csv", "a\n3\n")
    assert "`format`" in refusal(tmp_path)
    assert rows(tmp_path, format="csv") == [[3]]
    assert "not supported" in refusal(write(tmp_path / "t.json", "[1,2,3]"))


def test_notes_beside_the_data_are_passed_over_but_larger_data_is_not(tmp_path):
    part(tmp_path / "p.parquet", 1)
    write(tmp_path / "manifest.jsonl", '{"rows": 1}\n')
    assert rows(tmp_path) == [[1]]
    write(tmp_path / "vectors.jsonl", '{"v": [1, 2]}\n' * 500)
    assert "vectors.jsonl" in refusal(tmp_path)
    assert rows(tmp_path, format="parquet") == [[1]]


def zipped(name):
    sink = io.BytesIO()
    with zipfile.ZipFile(sink, "w") as archive:
        archive.writestr(name, b"\0")
        archive.writestr("other", b"")
    return sink.getvalue()


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("t.safetensors", b"\2\0\0\0\0\0\0\0{}", "safetensors, which is not supported"),
        ("t.bin", zipped("model/data.pkl"), "PyTorch"),
        ("t.bin", b"2 2\nthe " + np.float32([1, 2]).tobytes(), "binary word2vec"),
        ("t", pickle.dumps([1.5]), "pickle"),
        ("t.gz", gzip.compress(pickle.dumps([1.5])), "pickle"),
        ("t.csv", zipped("[Content_Types].xml"), "spreadsheet"),
        ("t.fvecs", np.int32([2, 0, 0]).tobytes(), "numpy.save"),
        ("t", b"SQLite format 3\0", "SQLite"),
        ("t", b"Obj\x01\x04", "Avro"),
        ("t.mtx", b"%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 5\n", "save_npz"),
        ("t.json", b'[{"a": 1}, {"a": 2}]', "one object a line"),
        ("t.parquet", b"version https://git-lfs", "git lfs pull"),
        ("t.csv", parquet({"a": [1]}), '`format="parquet"`'),
        ("t.gz", gzip.compress(parquet({"a": [1]})), "decompress"),
        ("t.npy.gz", gzip.compress(saved(np.save, [1])), "decompress"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_formats_are_named(tmp_path, name, content, words):
    assert words in refusal(write(tmp_path / name, content))


@pytest.mark.parametrize(
    ("module", "name", "extra"),
    [
        ("h5py", "t.h5", "hdf5"),
        ("deltalake", "_delta_log/0.json", "delta"),
        ("pyiceberg", "v1.metadata.json", "iceberg"),
    ],
)
def test_an_absent_extra_is_named(tmp_path, monkeypatch, module, name, extra):
    monkeypatch.setitem(sys.modules, module, None)
    path = write(tmp_path / name, "{}")
    assert f"{extra} extra: pip install '{module}>=" in refusal(tmp_path if extra == "delta" else path)


def test_nothing_to_read(tmp_path):
    assert "does not exist" in refusal(tmp_path / "absent")
    assert "no rows" in refusal(tmp_path)
    assert "no data files" in refusal(tmp_path / "*.csv")
    assert "nowhere://x" in refusal("nowhere://x")
    os.mkfifo(tmp_path / "pipe")
    assert "not a regular file" in refusal(tmp_path / "pipe")


def test_small_files_share_a_piece_and_only_the_first_is_opened(tmp_path):
    write(tmp_path / "0.csv", "a\n1\n")
    for number in range(1, 300):
        write(tmp_path / f"{number}.csv", b"\0\0\0\0")
    assert [piece.nbytes for piece in plan(tmp_path, ReadOptions(piece_bytes=400)).pieces] == [400] * 3
    assert [piece.nbytes for piece in plan(tmp_path, ReadOptions()).pieces] == [512, 512, 176]


def test_positions_run_through_a_piece_and_ids_restart_in_each_file(tmp_path):
    part(tmp_path / "1.parquet", 1, None, 3)
    part(tmp_path / "2.parquet", None, 5)
    dataset = pickle.loads(pickle.dumps(plan(tmp_path, ReadOptions(missing="drop"))))
    first, second = batches_of(dataset)
    assert joined([first, second], "positions") == [0, 2, 4]
    assert joined([first, second], "ids") == [first.source_id, first.source_id + 2, second.source_id + 1]


def test_source_ids_follow_the_file_and_not_its_folder(tmp_path):
    def source_ids(source):
        return [batch.source_id for batch in batches(source)]

    for folder, value in ("a", 1), ("b", 2), ("c", 1):
        write(tmp_path / folder / "p.csv", f"x\n{value}\n")
    a, b, c = source_ids(tmp_path)
    assert len({a, b, c}) == 3
    assert source_ids(tmp_path / "a") == source_ids(tmp_path / "c/p.csv") == [a]
    assert source_ids(tmp_path / "b") == [b]


def test_source_ids_are_part_of_the_saved_format(tmp_path):
    path = write(tmp_path / "p.csv", "x\n" + "".join(f"{value}\n" for value in range(5, 9000)))
    assert [batch.source_id for batch in batches(path)] == [0x08E17FE77FD788AD]
    assert [batch.source_id for batch in batches(path, piece_bytes=30_000)] == [
        0x251808758E5F270B,
        0xC99B56DE7C3ABF3B,
    ]


def test_identity_follows_the_data_and_the_options(tmp_path):
    def identity(factor=None, **options):
        dataset = plan(path, ReadOptions(**options))
        return (
            (dataset.read_as(Schema(1, factors=np.array([factor]))) if factor else dataset).pieces[0].identity
        )

    path = part(tmp_path / "p.parquet", 1)
    assert identity() == identity(storage_options={"secret": "x"})
    seen = {identity(), identity(normalize=True), identity(missing="drop"), identity(2), identity(3)}
    os.utime(path, (1, 1))
    assert len(seen | {identity()}) == 6


def test_a_file_that_changes_is_an_error(tmp_path):
    path = write(tmp_path / "p.csv", "x\n1\n")
    (piece,) = plan(path, ReadOptions()).pieces
    midway = piece.batches()
    next(midway)
    write(path, "x\n1\n2\n")
    for stream in midway, piece.batches():
        with pytest.raises(InputError, match=r"p\.csv changed"):
            list(stream)


def test_writes_are_atomic(tmp_path, monkeypatch):
    path = tmp_path / "new/out.bin"
    write_bytes(path, b"old")

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(InputError, match=r"cannot write .*out\.bin: No space"):
        write_bytes(path, b"new")
    assert read_bytes(path) == b"old" and os.listdir(path.parent) == ["out.bin"]


@pytest.mark.parametrize(
    ("url", "expected"),
    [
        ("s3://name:pass/word@bucket/key", "s3://bucket/key"),
        ("https://token@127.0.0.1:9/a.csv?sig=abc&x=1", "https://127.0.0.1:9/a.csv"),
        ("https://127.0.0.1:9/me@home/a.csv?abc", "https://127.0.0.1:9/me@home/a.csv"),
        ("s3://bucket/me@home/part-?/day=1", "s3://bucket/me@home/part-?/day=1"),
        ("odd?a=b.csv", "odd?a=b.csv"),
    ],
)
def test_urls_are_shown_without_secrets(url, expected):
    assert shown(url) == expected
