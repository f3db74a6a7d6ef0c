"""Whatever fails, one whole result remains, and nothing else is touched."""

import itertools
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from exact import PAIRS

import lpclust_dask as lp
from lpclust_dask.store import access, results
from lpclust_dask.store.publishing import INCOMPLETE, Publication
from lpclust_dask.store.writing import require_writable


def result(content, parts):
    files = dict.fromkeys([*map(results.labels_name, range(parts)), "centres.npy"], content)
    record = json.dumps({"format": results.RECORD_FORMAT, "files": list(files)}).encode()
    return {results.RECORD: record} | files


OLD = result(b"old", 2)
NEW = result(b"new", 1)


@pytest.fixture
def through(proxy, monkeypatch):
    monkeypatch.setattr(access, "RETRY_WAITS", ())
    return {"endpoint_url": proxy.endpoint, "config_kwargs": {"retries": {"total_max_attempts": 1}}}


def publish(url, files, options=None, before_publishing=lambda: None):
    with Publication(str(url), options, True, results.holdings).drafting() as folder:
        for name, content in files.items():
            folder.add(name, content)
        before_publishing()
        folder.publish(list(files), results.CENTRES)


def on_disk(folder):
    return {str(x.relative_to(folder)): x.read_bytes() for x in Path(folder).rglob("*") if x.is_file()}


def on_s3(s3, folder):
    return {path.removeprefix(f"{folder}/"): s3.cat_file(path) for path in s3.find(folder)}


def state_of(files):
    """Check the promise, and say which of its cases this is."""
    visible = {name: content for name, content in files.items() if not name.startswith(("_", "."))}
    draft = {name.partition("/")[2]: content for name, content in files.items() if name.startswith("_draft")}
    if visible == NEW:
        return "new"
    assert NEW.items() <= draft.items()
    if visible == OLD:
        return "old"
    assert INCOMPLETE in files and "centres.npy" not in files
    return "incomplete"


@pytest.mark.slow
def test_a_store_that_fails_from_any_request_on(s3, bucket, proxy, through):
    states = set()
    for first in itertools.count():
        folder, count = f"{bucket}/{first}", itertools.count()
        s3.pipe({f"{folder}/{name}": content for name, content in OLD.items()})
        proxy.fault, proxy.injected, said = lambda *_: None, [], None

        def start_failing(count=count, first=first):
            proxy.fault = lambda *_: 403 if next(count) >= first else None

        try:
            publish(f"s3://{folder}", NEW, through, start_failing)
        except lp.InputError as error:
            said = str(error)
        states.add(state := state_of(on_s3(s3, folder)))
        assert "whole in s3://" in said if said else state == "new"
        if not proxy.injected:
            break
    assert states == {"old", "incomplete", "new"} and on_s3(s3, folder) == NEW


@pytest.mark.parametrize("lasting", [False, True])
@pytest.mark.parametrize("fault", [PermissionError, KeyboardInterrupt])
def test_a_disk_that_fails_or_a_ctrl_c_at_any_step(tmp_path, caplog, fault, lasting):
    states = set()
    for first in itertools.count():
        folder, steps = tmp_path / str(first), []
        publish(folder, OLD)

        def failing(real, steps=steps, first=first):
            def step(*args, **keywords):
                steps.append(real)
                if len(steps) == first + 1 or (lasting and len(steps) > first):
                    raise fault
                return real(*args, **keywords)

            return step

        def start_failing():
            for name in "replace", "remove":
                patch.setattr(os, name, failing(getattr(os, name)))

        with pytest.MonkeyPatch.context() as patch:
            try:
                publish(folder, NEW, None, start_failing)
            except (lp.InputError, KeyboardInterrupt):
                assert len(steps) > first
        states.add(state := state_of(on_disk(folder)))
        if fault is KeyboardInterrupt and not lasting:
            assert on_disk(folder) == NEW  # and no draft
            assert ("The result was finished" in caplog.text) == (len(steps) > first)
        caplog.clear()
        if state == "incomplete":
            with pytest.raises(lp.InputError, match="an incomplete result"):
                Publication(str(folder), None, False, results.holdings)
            publish(folder, NEW)
            assert on_disk(folder) == NEW
        if len(steps) <= first:
            break
    assert states == ({"old", "incomplete", "new"} if lasting else {"new"})


def test_without_deletes_a_new_result_is_written_and_an_old_one_is_kept(s3, bucket, proxy, through, caplog):
    proxy.fault = lambda method, path: 403 if method == "DELETE" or "?delete" in path else None
    publish(f"s3://{bucket}/out", OLD, through)
    assert "safe to delete" in caplog.text
    with pytest.raises(lp.InputError, match="needs deletes"):
        publish(f"s3://{bucket}/out", NEW, through, pytest.fail)
    assert {k: v for k, v in on_s3(s3, f"{bucket}/out").items() if not k.startswith("_draft")} == OLD


def test_without_deletes_no_copy_of_the_rows_is_written(s3, bucket, proxy, through):
    proxy.fault = lambda method, path: 403 if method == "DELETE" or "?delete" in path else None
    with pytest.raises(lp.InputError, match="may not delete"):
        lp.assign(PAIRS, 2, output=f"s3://{bucket}/out", partition=True, storage_options=through)
    assert not any(on_s3(s3, f"{bucket}/out").values())


def test_a_result_that_appears_meanwhile_is_kept_and_so_is_ours(tmp_path):
    with Publication(str(tmp_path), None, False, results.holdings).drafting() as folder:
        for name, content in NEW.items():
            folder.add(name, content)
        publish(tmp_path, OLD)
        with pytest.raises(lp.InputError, match=r"already holds.*whole in"):
            folder.publish(list(NEW), results.CENTRES)
    assert state_of(on_disk(tmp_path)) == "old"


@pytest.mark.parametrize(
    "name", ["labels/mine.parquet", "labels/a/b", "labels", "centres.npy", "clusters.json"]
)
def test_overwriting_refuses_a_file_that_no_result_owns(tmp_path, name):
    (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / name).write_bytes(b"mine")
    with pytest.raises(lp.InputError, match="not part of an earlier result"):
        lp.assign(PAIRS, 2, tmp_path, overwrite=True)
    assert on_disk(tmp_path) == {name: b"mine"}


def test_overwriting_leaves_other_files_whatever_a_marker_claims(tmp_path):
    publish(tmp_path, OLD)
    others = {"notes.txt": b"mine", "labels/_SUCCESS": b"", "keep/a": b"mine"}
    for name, content in others.items():
        access.write_bytes(tmp_path / name, content)
    (tmp_path / INCOMPLETE).write_text(str({"files": [*OLD, *others], "drafts": ["keep"]}).replace("'", '"'))
    publish(tmp_path, NEW)
    assert on_disk(tmp_path) == NEW | others


def test_a_label_file_that_the_record_does_not_list_is_not_owned(tmp_path):
    lp.assign(PAIRS, 2, tmp_path)
    (tmp_path / results.labels_name(7)).write_bytes(b"mine")
    with pytest.raises(lp.InputError, match=r"part-0000007\.parquet is not part"):
        lp.assign(PAIRS, 2, tmp_path, overwrite=True)


def test_a_result_that_is_the_data_is_not_replaced(tmp_path):
    lp.assign(PAIRS, 2, tmp_path / "out")
    (tmp_path / "link").symlink_to(tmp_path / "out")
    before = on_disk(tmp_path / "out")
    for data in "out/centres.npy", "link/labels":
        with pytest.raises(lp.InputError, match="would overwrite the data"):
            lp.assign(tmp_path / data, 1, tmp_path / "out", overwrite=True)
    assert on_disk(tmp_path / "out") == before


@pytest.mark.parametrize("denied", ["PUT", "POST"])
def test_trying_an_output_changes_nothing(s3, bucket, proxy, through, denied):
    s3.pipe_file(f"{bucket}/a.lpc", b"old")
    for name in "a.lpc", "b.lpc":
        require_writable(f"s3://{bucket}/{name}", through)
    proxy.fault = lambda method, path: 403 if method == denied else None
    with pytest.raises(lp.InputError, match=r"cannot write .*a\.lpc: access is denied"):
        require_writable(f"s3://{bucket}/a.lpc", through)
    assert on_s3(s3, bucket) == {"a.lpc": b"old"}
    assert not s3.list_multipart_uploads(bucket)


def test_an_unwritable_folder_is_found_before_the_data_is_read(s3, bucket, proxy, through):
    s3.pipe_file(f"{bucket}/a.csv", pd.DataFrame(np.eye(2), columns=["x", "y"]).to_csv().encode())
    proxy.fault = lambda method, path: 403 if method == "PUT" else None
    with pytest.raises(lp.InputError, match="cannot write"):
        lp.assign(f"s3://{bucket}/a.csv", 1, f"s3://{bucket}/out", standardize=True, storage_options=through)
    assert not proxy.downloads


def test_sigterm_removes_the_draft_and_then_ends_the_program(tmp_path):
    code = """
import signal, sys
from lpclust_dask.store import publishing, results
with publishing.Publication(sys.argv[1], None, False, results.holdings).drafting() as folder:
    folder.add("a", b"")
    signal.raise_signal(signal.SIGTERM)
"""
    assert subprocess.run([sys.executable, "-c", code, tmp_path / "out"]).returncode == -signal.SIGTERM
    assert not on_disk(tmp_path)


def mode(path):
    return path.stat().st_mode & 0o777


@pytest.mark.parametrize("kept", [0o600, 0o640, 0o664])
def test_a_replaced_file_keeps_its_mode(tmp_path, kept):
    summary = lp.summarize(PAIRS, 2)
    summary.save(path := tmp_path / "day.lpc")
    path.chmod(kept)
    summary.save(path)
    assert mode(path) == kept


def test_a_new_file_has_the_usual_mode(tmp_path):
    (tmp_path / "usual").touch()
    access.write_bytes(tmp_path / "ours", b"")
    assert mode(tmp_path / "ours") == mode(tmp_path / "usual")


def test_a_replaced_result_is_as_private_as_the_last(tmp_path):
    publish(tmp_path, NEW)
    (tmp_path / results.labels_name(0)).chmod(0o600)
    (tmp_path / "centres.npy").chmod(0o640)
    publish(tmp_path, OLD)
    assert [mode(tmp_path / name) for name in OLD if name != results.RECORD] == [0o600, 0o600, 0o640]


def test_a_large_file_reaches_s3_in_parts(s3, bucket, rng, monkeypatch):
    monkeypatch.setattr(access, "UPLOAD_BYTES", 5 << 20)
    files = {results.labels_name(0): rng.bytes(11 << 20), "centres.npy": b"new"}
    publish(f"s3://{bucket}/out", files)
    assert on_s3(s3, f"{bucket}/out") == files


def test_a_task_that_outlives_a_cancelled_job_leaves_no_folder(tmp_path):
    folder = Publication(str(tmp_path / "new/out"), None, False, results.holdings)
    with pytest.raises(KeyboardInterrupt), folder.drafting():
        folder.add(results.labels_name(0), b"early")
        raise KeyboardInterrupt
    with pytest.raises(lp.InputError):
        folder.add(results.labels_name(1), b"late")
    assert not os.listdir(tmp_path)
