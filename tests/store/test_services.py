"""What S3, GCS and Azure document, and moto does not do by itself."""

from types import SimpleNamespace
from urllib.parse import parse_qs, urlsplit

import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from fsspec.implementations.memory import MemoryFileSystem

import lpclust_dask as lp
from lpclust_dask.store import access, folders


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr(access, "RETRY_WAITS", (0.01, 0.01))


@pytest.fixture
def through(proxy):
    return {"endpoint_url": proxy.endpoint, "config_kwargs": {"retries": {"total_max_attempts": 1}}}


def parquet(shift=0):
    content = pa.BufferOutputStream()
    pq.write_table(pa.table({"x": np.arange(4.0) + shift}), content)
    return content.getvalue().to_pybytes()


def error(status, code):
    return status, f"<Error><Code>{code}</Code><Message>injected</Message></Error>"


def query(path):
    return {name: value for name, (value,) in parse_qs(urlsplit(path).query).items()}


def test_an_empty_page_that_is_truncated_hides_no_log(s3, bucket, proxy, through):
    keys = "t/_delta_log/0.json", "t/_delta_log/1.json", "t/a.parquet"
    s3.pipe({f"{bucket}/{key}": b"x" for key in keys})
    listed = s3.call_s3("list_objects_v2", Bucket=bucket, Prefix="t/_delta_log/", MaxKeys=1)
    token = f"<NextContinuationToken>{listed['NextContinuationToken']}</NextContinuationToken>"
    empty = 200, f"<ListBucketResult><IsTruncated>true</IsTruncated>{token}</ListBucketResult>"
    proxy.fault = lambda _, path: None if "continuation-token" in query(path) else empty
    found = folders.find_subfolders([f"s3://{bucket}/t"], ["_delta_log", ".hoodie"], through)
    assert found == [f"s3://{bucket}/t/_delta_log"]


def outage(name, **attributes):
    failure = type(name, (Exception,), {})("try later")
    vars(failure).update(attributes)
    return failure


@pytest.mark.parametrize(
    ("failure", "may_pass"),
    [
        (outage("HttpError", code=429), True),  # gcsfs
        (outage("HttpError", code=503), True),
        (outage("HttpResponseError", status_code=503), True),  # Azure
        (outage("ServiceRequestError"), True),
        (outage("HfHubHTTPError", response=SimpleNamespace(status_code=429)), True),
        (outage("HttpResponseError", status_code=403), False),
    ],
)
def test_an_outage_is_not_taken_for_a_folder_without_a_log(tmp_path, monkeypatch, failure, may_pass):
    def ls(*_, **__):
        raise failure

    fsspec.filesystem("memory").pipe(f"{tmp_path}/a.parquet", parquet())
    monkeypatch.setattr(MemoryFileSystem, "ls", ls)
    if may_pass:
        with pytest.raises(lp.InputError, match=r"cannot list.*keeps failing") as caught:
            lp.summarize(f"memory://{tmp_path}/a.parquet")
        assert caught.value.may_pass
    else:
        assert lp.summarize(f"memory://{tmp_path}/a.parquet").n == 4


def test_a_directory_bucket_lists_only_whole_folders(s3, bucket, proxy, through):
    s3.pipe({f"{bucket}/t/part-0.parquet": parquet(), f"{bucket}/t/other.parquet": parquet(1)})
    refusal = error(400, "InvalidRequest")
    proxy.fault = lambda _, path: None if query(path).get("prefix", "/").endswith("/") else refusal
    result = lp.assign(f"s3://{bucket}/t/part-*.parquet", 2, f"s3://{bucket}/out", storage_options=through)
    assert result.n == 4 and proxy.injected and s3.exists(f"{bucket}/out/centres.npy")


def test_an_access_point_stands_for_a_bucket(s3, bucket):
    from aiobotocore.session import AioSession

    def to_bucket(params, **_):
        for request in params, params.get("CopySource", {}):
            if request.get("Bucket") == arn:
                request["Bucket"] = bucket
            elif request:
                raise ValueError(f"no such bucket: {request}")

    arn = "arn:aws:s3:us-east-1:123456789012:accesspoint/team"
    session = AioSession()
    session.register("provide-client-params.s3", to_bucket)
    options = {"session": session, "skip_instance_cache": True}
    s3.pipe({f"{bucket}/t/{day}/{day}.parquet": parquet(day) for day in range(20)})
    for data in "t", "t/*/*.parquet":
        assert lp.summarize(f"s3://{arn}/{data}", storage_options=options).n == 80
    s3.pipe_file(f"{bucket}/t/7/_delta_log/0.json", b"{}")
    with pytest.raises(lp.InputError, match="t/7 is a Delta table"):
        lp.summarize(f"s3://{arn}/t", storage_options=options)


def test_a_request_timeout_is_tried_again(s3, bucket, proxy, through):
    faults = iter([error(400, "RequestTimeout")] * 2)
    proxy.fault = lambda method, _: next(faults, None) if method == "PUT" else None
    access.write_bytes(f"s3://{bucket}/a", b"whole", through)
    assert len(proxy.injected) == 2 and s3.cat(f"{bucket}/a") == b"whole"


def test_an_archived_object_needs_a_restore(s3, bucket):
    s3.pipe_file(f"{bucket}/t/a.parquet", parquet(), StorageClass="DEEP_ARCHIVE")
    with pytest.raises(lp.InputError, match=r"a\.parquet: it is archived; restore it") as caught:
        lp.summarize(f"s3://{bucket}/t/")
    assert not caught.value.may_pass


def test_a_catalogs_client_keys_are_used_unless_it_has_keys_for_s3():
    from lpclust_dask.sources.lakehouse.iceberg import settings_of

    properties = {"client.access-key-id": "a", "client.secret-access-key": "b", "client.region": "c"}
    table = SimpleNamespace(
        io=SimpleNamespace(properties=properties | {"s3.secret-access-key": "d"}),
        metadata=SimpleNamespace(location="s3://bucket/table"),
    )
    assert settings_of(table) == {"key": "a", "secret": "d", "client_kwargs": {"region_name": "c"}}


def test_a_store_that_fails_under_deltalake_is_a_fault_that_may_pass(s3, bucket, proxy, through, tmp_path):
    pytest.importorskip("deltalake").write_deltalake(tmp_path, pa.table({"x": [1.0, 2.0]}))
    s3.put(f"{tmp_path}/", f"{bucket}/t", recursive=True)
    for status, may_pass in (503, True), (403, False):
        proxy.fault = lambda _, path, status=status: status if "_delta_log/" in urlsplit(path).path else None
        with pytest.raises(lp.InputError, match="cannot read the Delta table") as caught:
            lp.summarize(f"s3://{bucket}/t", storage_options=through)
        assert caught.value.may_pass == may_pass
