"""A listing is complete or an error, and holds no result."""

import glob
import os
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

import fsspec
import numpy as np
import pytest
from exact import PAIRS
from hypothesis import given
from hypothesis import strategies as st
from older import needs

import lpclust_dask as lp
from lpclust_dask.store import access
from lpclust_dask.store.files import open_file
from lpclust_dask.store.listing import list_files, matches

NAMES = ["a.csv", "b.txt", "d1/a.csv", "d1/e/b.csv", "d2/b.csv", "d2/e/a.csv", "d2/e/f/a.csv"]
PARTS = ["*", "**", "d1", "d?", "e", "*.csv", "a.csv", "[ab].*"]


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr(access, "RETRY_WAITS", (0.01,))


@pytest.fixture
def team(s3, bucket):
    s3.pipe({f"{bucket}/team/{name}": b"x\n1\n" for name in NAMES})
    return f"s3://{bucket}/team"


@pytest.fixture
def through(proxy):
    return {"endpoint_url": proxy.endpoint, "config_kwargs": {"retries": {"total_max_attempts": 1}}}


@pytest.fixture
def disk(tmp_path):
    for name in NAMES:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("x\n1\n")
    return str(tmp_path)


def names(root, pattern="", options=None):
    return [file.url.removeprefix(f"{root}/") for file in list_files(f"{root}/{pattern}", options)[0]]


def test_globs_agree_with_pythons_on_every_kind_of_store(disk, team):
    memory = f"memory://{disk}"
    fsspec.filesystem("memory").pipe({f"{disk}/{name}": b"x" for name in NAMES})

    @given(st.lists(st.sampled_from(PARTS), min_size=1, max_size=3).map("/".join))
    def check(pattern):
        found = [path.rstrip("/") for path in glob.glob(pattern, root_dir=disk, recursive=True)]
        if pattern.endswith("/**"):  # Python lets a file stand for the folder before it
            found = [path for path in found if path not in glob.glob(pattern.rstrip("/*"), root_dir=disk)]
            found += [path for path in NAMES if path in glob.glob(pattern, root_dir=disk, recursive=True)]
        expected = [name for name in NAMES if any(f"{name}/".startswith(f"{path}/") for path in found)]
        for root in disk, team, memory:
            if expected:
                assert names(root, pattern) == expected
            else:
                with pytest.raises(lp.InputError, match=r"no data files|does not exist|Not a directory"):
                    names(root, pattern)

    check()


@pytest.mark.parametrize("status", [403, 500])
@pytest.mark.parametrize("lister", [list_files, matches])
def test_a_folder_that_s3_will_not_list_is_an_error(team, proxy, through, status, lister):
    proxy.fault = lambda method, path: status if "prefix=team/d2/" in unquote(path) else None
    with pytest.raises(lp.InputError, match=r"cannot list s3://.*/team/d2"):
        lister(f"{team}/*/*.csv", through)


@pytest.mark.parametrize("pattern", ["", "*", "*/*.csv", "**/*.csv", "*/e/a.csv"])
def test_a_folder_that_the_disk_will_not_list_is_an_error(disk, monkeypatch, pattern):
    def listdir(path, real=os.listdir):  # permission bits would not stop root
        if path.rstrip("/").endswith("d2"):
            raise PermissionError(13, "Permission denied")
        return real(path)

    monkeypatch.setattr(os, "listdir", listdir)
    with pytest.raises(lp.InputError, match=r"d2: access is denied"):
        names(disk, pattern)
    with pytest.raises(lp.InputError, match=r"d2: access is denied"):
        lp.elbow(f"{disk}/*/*.lpc")


@pytest.mark.parametrize("pattern", ["", "*/*.csv", "**/*.csv"])
def test_a_link_to_a_disk_that_is_gone_is_an_error(disk, pattern):
    os.symlink(f"{disk}/unmounted", f"{disk}/d3")
    with pytest.raises(lp.InputError, match="d3"):
        names(disk, pattern)


def test_a_loop_of_links_is_an_error(disk):
    os.symlink(disk, f"{disk}/d1/up")
    with pytest.raises(lp.InputError, match="up links to a folder above"):
        names(disk)


def test_a_glob_of_summaries_keeps_names_that_data_would_hide(tmp_path):
    for name, rows in ("_base", PAIRS[:2]), ("day", PAIRS[2:]):
        lp.summarize(rows, k_max=1).save(tmp_path / f"{name}.lpc")
    assert lp.elbow(tmp_path / "*.lpc").to_dict()["n"] == 4


@needs("s3fs", "2026.9", "setting the size of a page")
def test_long_listings_are_read_to_their_last_page(team, monkeypatch):
    fs = access.filesystem(team)[0]
    monkeypatch.setattr(fs, "req_kw", {"MaxKeys": 2})
    assert names(team) == names(team, "*") == NAMES


def test_credentials_for_one_prefix_can_read_and_write_it(team, proxy, through):
    proxy.fault = lambda method, path: None if "team/" in unquote(path) else 403
    assert names(team, options=through) == names(team, "*", through) == NAMES
    assert len(list_files(team, through)[0]) == len(NAMES)
    assert lp.assign(f"{team}/d2", 1, f"{team}/out", storage_options=through).n == 3


def test_a_denied_file_is_not_taken_for_a_pattern(s3, team, proxy, through):
    s3.pipe_file(f"{team}/[a].csv", b"x\n2\n")
    proxy.fault = lambda method, path: 403 if method == "HEAD" else None
    with pytest.raises(lp.InputError, match="access is denied"):
        names(team, "[a].csv", through)


def test_an_empty_object_named_like_a_folder_is_that_folder(s3, team):
    for mark in team, f"{team}/d1", f"{team}/d2/e":
        s3.pipe_file(mark, b"")
    assert names(team) == names(team, "*") == NAMES
    assert len(list_files(team, None)[0]) == len(NAMES)


def test_renewed_credentials_are_used(team, monkeypatch, tmp_path):
    def key_in_use():
        fs = access.filesystem(team)[0]
        return fs.url(f"{team}/a.csv")  # a signed URL names its key

    hosts_own = fsspec.filesystem("s3")
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "FIRST")
    assert "FIRST" in key_in_use()
    assert access.filesystem(team)[0] is access.filesystem(team)[0]
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "SECOND")
    assert "SECOND" in key_in_use()
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "keys"))
    for key in "THIRD", "FOURTH":
        (tmp_path / "keys").write_text(f"[default]\naws_access_key_id={key}\naws_secret_access_key=x\n")
        assert key in key_in_use()
    assert fsspec.filesystem("s3") is hosts_own


def test_fsspecs_own_configuration_is_kept(monkeypatch):
    monkeypatch.setitem(
        fsspec.config.conf, "s3", {"config_kwargs": {"read_timeout": 7, "connect_timeout": 8}}
    )
    fs = access.filesystem("s3://bucket", {"config_kwargs": {"connect_timeout": 9}})[0]
    ours = {"retries": {"total_max_attempts": 2}, "max_pool_connections": access.S3_CONNECTIONS}
    assert fs.config_kwargs == {"read_timeout": 7, "connect_timeout": 9, **ours}


def test_a_web_file_that_changes_is_noticed_by_its_date(disk):
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=disk)) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        try:
            (file,), _ = list_files(f"http://127.0.0.1:{server.server_port}/a.csv?token=1", None)
            os.utime(f"{disk}/a.csv", (1e9, 1e9))
            with pytest.raises(lp.InputError, match="changed"), open_file(file, None):
                pass
        finally:
            server.shutdown()


def test_a_result_is_data_only_when_its_name_is_spelled_out(tmp_path):
    np.save(tmp_path / "rows.npy", PAIRS)
    for output in tmp_path, tmp_path, tmp_path / "below":
        assert lp.assign(tmp_path / "*.npy", 2, output, overwrite=True).n == 4
    assert names(tmp_path) == names(tmp_path, "**/*") == ["rows.npy"]
    assert names(tmp_path, "labels") == names(tmp_path, "labels/*") == ["labels/part-0000000.parquet"]
    assert names(tmp_path, "**/centres.npy") == ["below/centres.npy", "centres.npy"]


def test_a_file_that_only_has_a_results_name_is_data(tmp_path):
    for name in "centres.npy", "rows.npy":
        np.save(tmp_path / name, PAIRS)
    assert names(tmp_path) == ["centres.npy", "rows.npy"]
