import itertools
import traceback

import numpy as np
import pyarrow as pa
import pytest
import zarr
from reading import POINTS, batches, joined, parquet, refusal, rows, saved, write
from servers import free_port

from lpclust_dask.errors import InputError
from lpclust_dask.schema.options import ReadOptions
from lpclust_dask.sources import planning
from lpclust_dask.sources.planning import plan
from lpclust_dask.store import access, ahead
from lpclust_dask.store.access import read_bytes, write_bytes

NO_CLIENT_RETRIES = {"config_kwargs": {"retries": {"total_max_attempts": 1}}}


@pytest.fixture(autouse=True)
def short_waits(monkeypatch):
    monkeypatch.setattr(access, "RETRY_WAITS", (0.01,) * 4)


def through(proxy):
    return {"endpoint_url": proxy.endpoint, **NO_CLIENT_RETRIES}


@pytest.mark.parametrize("suffix", ["parquet", "npy", "csv", "npz"])
def test_s3_gives_the_same_batches_as_a_disk(s3, bucket, tmp_path, rng, suffix):
    points = rng.normal(size=(300, 2))
    content = {
        "parquet": parquet({"v": points.tolist()}, row_group_size=50),
        "npy": saved(np.save, points),
        "csv": saved(np.savetxt, points),
        "npz": saved(np.savez, points),
    }[suffix]
    for name in f"day=1/p.{suffix}", f"day=2/p.{suffix}", "_SUCCESS":
        write(tmp_path / name, content)
        s3.pipe_file(f"{bucket}/data/{name}", content)
    s3.call_s3("put_object", Bucket=bucket, Key="data/day=1/")  # as the console marks a folder
    local, remote = (batches(url, piece_bytes=len(content) - 1) for url in (tmp_path, f"s3://{bucket}/data"))
    assert joined(remote, "rows") == 2 * points.tolist()
    assert joined(remote, "ids") == joined(local, "ids") and len(set(joined(local, "ids"))) == 600


def test_of_very_many_lookalikes_only_equal_etags_are_sampled(s3, bucket, proxy, monkeypatch):
    monkeypatch.setattr(planning, "MANY_LOOKALIKES", 2)
    for day, value in enumerate([1, 2, 3, 2]):
        s3.pipe_file(f"{bucket}/{day}/p.csv", f"a\n{value}\n".encode())
    assert len(set(joined(batches(f"s3://{bucket}"), "ids"))) == 4
    plan(f"s3://{bucket}", ReadOptions(storage_options=through(proxy)))
    assert {path.split("/")[2] for _, path, _ in proxy.requests if path.endswith(".csv")} == {"0", "1", "3"}


def test_globs_zarr_and_delta(s3, bucket):
    for name in "t/1.parquet", "t/2.parquet":
        s3.pipe_file(f"{bucket}/{name}", parquet({"v": POINTS}))
    assert rows(f"s3://{bucket}/t/?.parquet") == rows(f"s3://{bucket}") == 2 * POINTS
    s3.pipe_file(f"{bucket}/t/_delta_log/0.json", b"{}")
    assert "Delta" in refusal(f"s3://{bucket}/t/*.parquet")
    zarr.save_array(f"s3://{bucket}/a.zarr", np.array(POINTS))
    assert rows(f"s3://{bucket}/a.zarr") == POINTS


@pytest.mark.parametrize("wide", [False, True], ids=["vectors", "scalars"])
def test_each_byte_is_fetched_about_once_in_few_requests(s3, bucket, proxy, rng, wide):
    points = rng.random((64, 48_000), np.float32)
    vectors = {"v": pa.FixedSizeListArray.from_arrays(points.T.ravel(), 64)}
    columns = {f"x{i}": column for i, column in enumerate(points)} if wide else vectors
    content = parquet(columns, row_group_size=12_000, use_dictionary=False)
    s3.pipe_file(f"{bucket}/p.parquet", content)
    dataset = plan(
        f"s3://{bucket}/p.parquet", ReadOptions(piece_bytes=7 << 20, storage_options=through(proxy))
    )
    found = [batch.rows for piece in dataset.pieces for batch in piece.batches()]
    assert np.array_equal(np.concatenate(found), points.T)
    assert sum(proxy.downloads) < 1.05 * len(content) and len(proxy.downloads) <= 12


def test_a_small_file_takes_one_download(s3, bucket, proxy):
    s3.pipe_file(f"{bucket}/p.parquet", content := parquet({"v": POINTS}))
    (piece,) = plan(f"s3://{bucket}", ReadOptions(storage_options=through(proxy))).pieces
    proxy.requests.clear()
    list(piece.batches())
    assert proxy.downloads == [len(content)]


@pytest.mark.parametrize("fault", [500, 502, 503, "reset", "cut"])
def test_transient_errors_are_retried(s3, bucket, proxy, fault):
    s3.pipe_file(f"{bucket}/p.parquet", parquet({"v": POINTS}))
    (piece,) = plan(f"s3://{bucket}", ReadOptions(storage_options=through(proxy))).pieces
    proxy.fail_downloads([fault] * 2)
    assert joined(list(piece.batches()), "rows") == POINTS
    assert proxy.injected == [fault] * 2


def test_listings_and_writes_are_retried(bucket, proxy):
    seen = set()

    def first_time(*request):
        return None if request in seen else seen.add(request) or 500

    proxy.fault = first_time
    write_bytes(f"s3://{bucket}/d/p.csv", b"a\n1\n", through(proxy))
    assert rows(f"s3://{bucket}/d", storage_options=through(proxy)) == [[1]]
    assert read_bytes(f"s3://{bucket}/d/p.csv", through(proxy)) == b"a\n1\n"


def test_a_lasting_failure_is_not_called_damage(s3, bucket, proxy):
    s3.pipe_file(f"{bucket}/p.parquet", parquet({"v": POINTS}))
    proxy.fail_downloads(itertools.repeat(500))
    assert "keeps failing" in refusal(f"s3://{bucket}", storage_options=through(proxy))


def test_an_object_that_changes_is_an_error(s3, bucket, monkeypatch):
    points = np.zeros((3 << 18, 2), np.float32)
    s3.pipe_file(f"{bucket}/p.npy", saved(np.save, points))
    monkeypatch.setattr(planning, "SMALL_FILE", 0)
    monkeypatch.setattr(ahead, "REQUEST_BYTES", 1 << 20)
    monkeypatch.setattr(ahead, "AHEAD_BYTES", 0)
    (piece,) = plan(f"s3://{bucket}", ReadOptions()).pieces
    midway = piece.batches()
    next(midway)
    s3.pipe_file(f"{bucket}/p.npy", saved(np.save, points + 1))
    for stream in midway, piece.batches():
        with pytest.raises(InputError, match=r"p\.npy changed"):
            list(stream)
    assert plan(f"s3://{bucket}", ReadOptions()).pieces[0].identity != piece.identity


def test_absent_data(bucket):
    assert "s3://no-such-bucket/data" in refusal("s3://no-such-bucket/data")
    assert "no-such-bucket" in refusal("s3://no-such-bucket/*.csv")
    assert "does not exist" in refusal(f"s3://{bucket}/data")
    with pytest.raises(InputError, match="bucket does not exist"):
        write_bytes("s3://no-such-bucket/out", b"")


def test_denied_access(bucket, proxy):
    proxy.fault = lambda *_: 403
    assert "access is denied" in refusal(f"s3://{bucket}/data", storage_options=through(proxy))


def test_missing_credentials(bucket, monkeypatch):
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    assert "no credentials" in refusal(f"s3://{bucket}/data", storage_options={"skip_instance_cache": True})


def test_an_unreachable_endpoint():
    settings = {"endpoint_url": f"http://127.0.0.1:{free_port()}", **NO_CLIENT_RETRIES}
    assert "unreachable" in refusal("s3://bucket/data", storage_options=settings)


def test_secrets_stay_out_of_messages(s3, bucket):
    secret = "hunter" + "2"
    options = ReadOptions(storage_options={"key": "me", "secret": secret})
    s3.pipe_file(f"{bucket}/p.csv", b"a\n1\n")
    assert secret not in repr(plan(f"s3://{bucket}", options))
    for url in f"s3://me:{secret}@{bucket}/absent", f"s3://{bucket}/absent?token={secret}":
        with pytest.raises(InputError) as caught:
            plan(url, ReadOptions())
        assert secret not in "".join(traceback.format_exception(caught.value))
