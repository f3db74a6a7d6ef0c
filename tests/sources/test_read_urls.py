"""URLs that hold more than a path: an archive, an account, or a repository."""

import io
import os
import shutil
import zipfile

import fsspec
import pytest
from fsspec.implementations.memory import MemoryFile, MemoryFileSystem
from reading import POINTS, parquet, refusal, rows

from lpclust_dask.store.access import shown
from lpclust_dask.store.urls import base_name, join, parent

HALVES = {"rows/a.parquet": parquet({"v": POINTS[:2]}), "rows/b.parquet": parquet({"v": POINTS[2:]})}


@pytest.fixture
def archive(tmp_path):
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as made:
        for name, content in HALVES.items():
            made.writestr(name, content)
    return tmp_path / "all.zip"


@pytest.fixture
def store():
    """Register a store in memory that has the quirks of the class that it is given."""

    def register(kind):
        kind.store = {}
        kind.pseudo_dirs = [""]
        fsspec.register_implementation(kind.protocol, kind, clobber=True)
        return kind

    return register


@pytest.mark.parametrize("inside", ["rows", "rows/*.parquet", "**/*.parquet", ""])
def test_files_in_an_archive(archive, inside):
    assert rows(f"zip://{inside}::{archive}") == POINTS


def test_one_file_of_an_archive_by_a_relative_path(archive, monkeypatch):
    monkeypatch.chdir(archive.parent)
    assert rows("zip://rows/b.parquet::all.zip") == POINTS[2:]
    assert "all.zip" in refusal("zip://rows/c.parquet::all.zip")


def test_chains_that_end_on_s3(archive, s3, bucket):
    s3.put_file(archive, f"{bucket}/all.zip")
    s3.pipe({f"{bucket}/{name}": content for name, content in HALVES.items()})
    assert rows(f"zip://rows::s3://{bucket}/all.zip") == POINTS
    assert rows(f"simplecache::s3://{bucket}/rows") == POINTS


def test_a_later_link_has_its_own_storage_options(archive, s3, bucket, monkeypatch):
    s3.put_file(archive, f"{bucket}/all.zip")
    options = {"s3": {"endpoint_url": os.environ["AWS_ENDPOINT_URL"]}}
    monkeypatch.setenv("AWS_ENDPOINT_URL", "http://127.0.0.1:9")
    assert rows(f"zip://rows::s3://{bucket}/all.zip", storage_options=options) == POINTS


def test_a_tar_archive(archive, tmp_path):
    shutil.unpack_archive(archive, tmp_path / "unpacked")
    packed = shutil.make_archive(tmp_path / "all", "tar", tmp_path / "unpacked", "rows")
    assert rows(f"tar://rows::{packed}") == POINTS


def test_the_account_in_an_azure_url_is_kept(store):
    @store
    class Azure(MemoryFileSystem):
        protocol = "likeazure"

        def __init__(self, account, **options):
            super().__init__(**options)

        @classmethod
        def _strip_protocol(cls, path):
            return super()._strip_protocol(path.replace("@firm.dfs.core.windows.net", "").split("://")[-1])

        @staticmethod
        def _get_kwargs_from_urls(url):
            return {"account": "firm"} if "@firm." in url else {}

    Azure("firm").pipe({f"/box/{name}": content for name, content in HALVES.items()})
    url = "likeazure://box@firm.dfs.core.windows.net/rows"
    assert rows(url) == rows(f"{url}/*.parquet") == POINTS
    assert rows(f"{url}/a.parquet") == POINTS[:2]
    assert shown(url) == url


def test_a_store_that_refuses_the_folders_above_a_repository(store):
    @store
    class Hub(MemoryFileSystem):
        protocol = "likehub"

        @classmethod
        def _strip_protocol(cls, path):
            path = super()._strip_protocol(path.split("://")[-1])
            if path.count("/") < 3:
                raise ValueError("A repository's id has two parts")
            return path

        def _open(self, path, *_, **__):
            return io.BytesIO(self.store[path].getvalue())

    for name, content in HALVES.items():
        Hub.store[f"/datasets/user/repo/{name}"] = MemoryFile(data=content)
    assert rows("likehub://datasets/user/repo/rows") == POINTS


@pytest.mark.parametrize(
    "folder", ["/data/rows", "s3://bucket/rows", "zip://rows::s3://bucket/all.zip", "zip://::/data/all.zip"]
)
def test_a_url_is_taken_apart_as_it_was_joined(folder):
    file = join(folder, "a.csv")
    assert (parent(file), base_name(file)) == (folder, "a.csv")
