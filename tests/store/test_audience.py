"""An output that holds rows is no more open than its inputs."""

import os
import struct

import numpy as np
import pytest
from exact import PAIRS

import lpclust_dask as lp
from lpclust_dask.store.audience import ACL


@pytest.fixture(autouse=True)
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


def saved(path, mode, shift=0):
    path.parent.mkdir(exist_ok=True)
    np.save(path, np.add(PAIRS, shift))
    path.chmod(mode)
    return path


def modes(*paths):
    files = [file for path in paths for file in (path, *path.rglob("*")) if file.is_file()]
    return {file.stat().st_mode & 0o777 for file in files}


@pytest.mark.parametrize(
    ("given", "expected"), [(0o600, 0o600), (0o640, 0o640), (0o604, 0o600), (0o400, 0o600), (0o666, 0o644)]
)
def test_summaries_checkpoints_and_results_follow_the_data(tmp_path, given, expected):
    data = saved(tmp_path / "rows.npy", given)
    lp.summarize(data, 2, checkpoint=tmp_path / "resume").save(tmp_path / "a.lpc")
    lp.median_sketch(data).save(tmp_path / "b.lpc")
    lp.assign(data, 2, tmp_path / "out")
    for name in "resume", "a.lpc", "b.lpc", "out":
        assert modes(tmp_path / name) == {expected}
    assert not list(tmp_path.rglob(".*"))


def test_one_private_day_makes_the_total_private_even_if_it_replaces_an_open_one(tmp_path):
    for day, mode in (1, 0o644), (2, 0o600):
        lp.summarize(saved(tmp_path / f"{day}.npy", mode, day), 2).save(tmp_path / f"{day}.lpc")
    assert modes(tmp_path / "1.lpc") == {0o644}
    (lp.load(tmp_path / "1.lpc") + lp.load(tmp_path / "2.lpc")).save(tmp_path / "1.lpc")
    assert modes(tmp_path / "1.lpc") == {0o600}


def test_a_closed_folder_counts_only_for_outputs_outside_it(tmp_path):
    data = saved(tmp_path / "home/rows.npy", 0o644)
    data.parent.chmod(0o700)
    (tmp_path / "link.npy").symlink_to(data)
    summary = lp.summarize(tmp_path / "link.npy", 2)
    for name, expected in ("home/a.lpc", 0o644), ("a.lpc", 0o600):
        summary.save(tmp_path / name)
        assert modes(tmp_path / name) == {expected}


def test_an_archive_and_a_zarr_store_count_too(tmp_path):
    import zipfile

    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        archive.write(saved(tmp_path / "rows.npy", 0o644), "rows.npy")
    pytest.importorskip("zarr").save(str(tmp_path / "rows.zarr"), np.array(PAIRS, float))
    (tmp_path / "all.zip").chmod(0o600)
    (tmp_path / "rows.zarr").chmod(0o700)
    for name, data in ("a.lpc", f"zip://rows.npy::{tmp_path}/all.zip"), ("b.lpc", tmp_path / "rows.zarr"):
        lp.summarize(data, 2).save(tmp_path / name)
        assert modes(tmp_path / name) == {0o600}


@pytest.mark.skipif(os.getuid() != 0, reason="only root is sure to have other groups")
def test_a_group_reads_the_output_only_if_it_reads_all_inputs(tmp_path):
    files = [saved(tmp_path / f"{gid}.npy", 0o640, gid) for gid in (11, 12)]
    for file in files:
        os.chown(file, -1, int(file.stem))
    lp.summarize(files[0], 2).save(one := tmp_path / "one.lpc")
    lp.summarize(files, 2).save(both := tmp_path / "both.lpc")
    assert (modes(one), one.stat().st_gid, modes(both)) == ({0o640}, 11, {0o600})


def test_group_bits_that_stand_for_an_access_list_are_not_given_to_the_group(tmp_path):
    data = saved(tmp_path / "rows.npy", 0o600)
    entries = (1, 6, -1), (2, 4, 1234), (4, 0, -1), (16, 4, -1), (32, 0, -1)  # the owner and user 1234
    try:
        os.setxattr(data, ACL, struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *one) for one in entries))
    except (AttributeError, OSError):
        pytest.skip("this disk has no access lists")
    lp.summarize(data, 2).save(tmp_path / "a.lpc")
    assert (modes(data), modes(tmp_path / "a.lpc")) == ({0o640}, {0o600})
