"""A file of a table with a log is never read as a plain file, however it is reached."""

from urllib.parse import unquote

import pytest
import s3fs
from reading import parquet, refusal, rows, write

from lpclust_dask.store import access, folders

PART = parquet({"a": [1]})
LOGS = {
    "Delta": "_delta_log/00000000000000000000.json",
    "Iceberg": "metadata/00001-a.metadata.json",
    "Hudi": ".hoodie/hoodie.properties",
    "Spark streaming": "_spark_metadata/0",
}
WAYS_IN = ["", "/lake", "/lake/t=1", "/lake/t=1/x", "/lake/t=1/x/y/z/p.parquet", "/**/*.parquet", "/*/*/x"]


@pytest.mark.parametrize("kind", LOGS)
def test_on_disk(tmp_path, kind):
    for number in range(40):
        write(tmp_path / f"lake/plain{number}/p.parquet", PART)
    write(tmp_path / "lake/t=1/x/y/z/p.parquet", PART)
    write(tmp_path / "lake/t=1" / LOGS[kind], "{}")
    for way in WAYS_IN:
        assert f"{kind} table" in refusal(f"{tmp_path}{way}")
    (tmp_path / "link").symlink_to(tmp_path / "lake/t=1/x/y")
    assert f"{kind} table" in refusal(tmp_path / "link")
    assert rows(tmp_path / "lake/plain*") == [[1]] * 40


@pytest.mark.parametrize(("kind", "folders_a_page"), list(zip(LOGS, [1, 100, 1, 100], strict=True)))
def test_on_s3(s3, bucket, monkeypatch, kind, folders_a_page):
    monkeypatch.setattr(folders, "FOLDERS_A_PAGE", folders_a_page)
    names = "plain/p.parquet", "t=1/x/y/z/p.parquet", f"t=1/{LOGS[kind]}"
    s3.pipe({f"{bucket}/lake/{name}": PART for name in names})
    for way in WAYS_IN:
        assert f"{kind} table" in refusal(f"s3://{bucket}{way}")
    assert rows(f"s3://{bucket}/lake/plain") == [[1]]


def test_a_log_beyond_the_first_page_of_a_listing(s3, bucket, monkeypatch):
    call = s3fs.S3FileSystem.call_s3

    def one_key_a_page(fs, method, **request):
        return call(fs, method, **({"MaxKeys": 1} if method == "list_objects_v2" else {}) | request)

    monkeypatch.setattr(s3fs.S3FileSystem, "call_s3", one_key_a_page)
    s3.pipe({f"{bucket}/t/{name}": PART for name in ("0.parquet", "1/p.parquet", LOGS["Delta"])})
    for folders_a_page in 1, 2, 100:
        monkeypatch.setattr(folders, "FOLDERS_A_PAGE", folders_a_page)
        assert "Delta table" in refusal(f"s3://{bucket}/t/*.parquet")


def test_only_spark_keeps_a_log_of_other_formats(tmp_path):
    write(tmp_path / "day=1/p.csv", "a\n1\n")
    write(tmp_path / LOGS["Delta"], "{}")
    assert rows(tmp_path / "day=1") == [[1]]
    write(tmp_path / LOGS["Spark streaming"], "v1")
    assert "Spark streaming table" in refusal(tmp_path / "day=1")


def test_other_metadata_is_no_log(tmp_path):
    write(tmp_path / "metadata/survey.metadata.json", "{}")
    assert rows(write(tmp_path / "data/p.parquet", PART)) == [[1]]


def test_a_denied_listing_is_passed_over_and_a_failed_one_is_not(s3, bucket, proxy, monkeypatch):
    monkeypatch.setattr(access, "RETRY_WAITS", ())
    s3.pipe_file(f"{bucket}/team/a/p.parquet", PART)
    url = f"s3://{bucket}/team/a/p.parquet"
    settings = {"endpoint_url": proxy.endpoint, "config_kwargs": {"retries": {"total_max_attempts": 1}}}
    proxy.fault = lambda _, path: None if "team/a/" in unquote(path) else 403
    assert rows(url, storage_options=settings) == [[1]]
    proxy.fault = lambda _, path: None if "team/a/" in unquote(path) else 500
    assert "cannot list" in refusal(url, storage_options=settings)
