"""The command where nobody watches: what it may replace, what it refuses, and how it says so."""

import io
import json
import os
import zipfile
from pathlib import Path

import numpy as np
import pytest
from exact import PAIRS
from older import cli_runner
from servers import free_port

import lpclust_dask as lp
from lpclust_dask.cli import lpclust
from lpclust_dask.store import access


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, shift in ("jan.csv", 0), ("feb.csv", 5):
        np.savetxt(name, np.add(PAIRS, shift), delimiter=",", header="x,y", comments="")


def run(line, status=0):
    result = cli_runner().invoke(lpclust, line.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def error_of(line, status=2):
    return json.loads(run(f"{line} --json", status).stdout)["error"]


@pytest.mark.parametrize("output", ["-o a.csv", "-o a.json", "--plot a.png", "--plot a.svg", "--plot a.pdf"])
def test_a_curve_replaces_a_curve_and_nothing_else(output):
    file = Path(output.split()[1])
    file.touch()  # as mktemp leaves it
    for _ in range(2):
        run(f"elbow jan.csv --k 1:2 {output}")
    mine = 'x,y\n1,2\n{"summary_bytes": 1}'
    file.write_text(mine)
    assert f"{file} exists, and is not" in error_of(f"elbow jan.csv --k 1:2 {output}")
    assert file.read_text() == mine


def test_the_clusters_picture_does_not_replace_the_curves():
    run("elbow jan.csv --k 1:2 --plot a.svg")
    assert "not a picture of clusters" in error_of("assign jan.csv --k 2 -o out --plot a.svg")
    for _ in range(2):
        run("assign jan.csv --k 2 -o out --overwrite --plot b.svg")


def test_data_on_s3_is_not_replaced_either(s3, bucket):
    s3.pipe_file(f"{bucket}/feb.csv", b"x,y\n1,2\n")
    assert "is not a curve" in error_of(f"elbow jan.csv --k 1 -o s3://{bucket}/feb.csv")
    for _ in range(2):
        run(f"elbow jan.csv --k 1 -o s3://{bucket}/curve.csv")


@pytest.mark.parametrize("command", ["sketch feb.csv", "median feb.csv", "merge feb.lpc"])
def test_a_summary_is_replaced_only_when_asked(command):
    run("sketch feb.csv -o feb.lpc")
    run("sketch jan.csv -o total.lpc")
    before = Path("total.lpc").read_bytes()
    assert "--overwrite" in error_of(f"{command} -o total.lpc")
    assert Path("total.lpc").read_bytes() == before
    run(f"{command} -o total.lpc --overwrite")
    assert Path("total.lpc").read_bytes() != before
    Path("other.lpc").write_text("another program's")
    assert "is not a summary" in error_of(f"{command} -o other.lpc --overwrite")


def test_a_running_total_is_updated_in_place():
    run("sketch jan.csv -o total.lpc")
    run("sketch feb.csv -o feb.lpc")
    run("merge ./total.lpc feb.lpc -o total.lpc")
    assert lp.load("total.lpc").n == 8


def test_a_file_that_appears_during_the_job_is_kept_and_the_result_is_printed(monkeypatch):
    from lpclust_dask.cli import outputs

    def as_table(*_):
        Path("a.csv").write_text("mine")
        return b""

    monkeypatch.setattr(outputs, "as_table", as_table)
    printed = json.loads(run("elbow jan.csv --k 1 -o a.csv --json", 2).stdout)
    assert printed["n"] == 4 and "a.csv exists" in printed["error"]
    assert Path("a.csv").read_text() == "mine"


def test_the_curves_picture_is_as_private_as_the_rows_in_it():
    os.chmod("jan.csv", 0o600)
    run("elbow jan.csv --k 1:2 --plot a.svg")
    assert os.stat("a.svg").st_mode & 0o77 == 0


def test_errors_are_json_when_results_are():
    assert "absent.csv" in error_of("elbow absent.csv")
    assert "--colour" in error_of("elbow jan.csv --colour")
    Path("job.toml").write_text("json = true\neps = 'small'")
    assert "eps" in json.loads(run("elbow jan.csv --config job.toml", 2).stdout)["error"]
    assert not run("elbow absent.csv", 2).stdout


def test_a_fault_that_may_pass_has_its_own_status(s3, bucket, proxy, monkeypatch):
    assert "cannot reach" in error_of(
        f"elbow jan.csv --scheduler tcp://127.0.0.1:{free_port()} --timeout 1", 75
    )
    assert "cannot reach" in error_of("elbow jan.csv --scheduler pigeon://127.0.0.1:1 --timeout 1")
    monkeypatch.setattr(access, "RETRY_WAITS", ())
    Path("job.toml").write_text(f"[storage_options]\nendpoint_url = '{proxy.endpoint}'")
    for fault, status in (502, 75), (403, 2):
        proxy.fault = lambda *_, fault=fault: fault
        assert bucket in error_of(f"elbow s3://{bucket}/a.csv --config job.toml", status)


def test_a_result_says_what_made_it():
    def made_by(folder):
        return json.loads(Path(folder, "clusters.json").read_text())["made_by"]

    lp.assign("jan.csv", np.int64(2), "fit", seed=np.int64(7), columns="x", piece_bytes=np.int32(1000))
    expected = {
        "version": lp.__version__,
        "seed": 7,
        "k": 2,
        "eps": 0.05,
        "columns": ["x"],
        "centres": "fitted",
    }
    assert expected.items() <= made_by("fit").items()
    run("assign feb.csv --centres fit -o labelled")
    assert {"seed": None, "centres": "given"}.items() <= made_by("labelled").items()


def test_one_job_file_serves_sketch_and_elbow_under_cosine(rng):
    np.save("day.npy", rng.normal(size=(300, 5)))
    Path("job.toml").write_text('metric = "cosine"\nk_max = 3\nk = "1:3"\njson = true')
    run("sketch day.npy -o day.lpc --config job.toml")
    saved, direct = (json.loads(run(f"elbow {x} --config job.toml").stdout) for x in ("day.lpc", "day.npy"))
    assert saved["metric"] == "cosine" and saved["curve"] == direct["curve"]


def nested(depth, opening='{"a":', closing="}"):
    return ('{"x":1,"y":2,"z":' + opening * depth + "1" + closing * depth + "}\n") * 3


def header(shape):
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": shape})
    return file.getvalue() + bytes(64)


def archive(**members):
    file = io.BytesIO()
    np.savez(file, **{name: value for name, value in members.items() if not isinstance(value, bytes)})
    with zipfile.ZipFile(file, "a") as added:
        for name in (name for name, value in members.items() if isinstance(value, bytes)):
            added.writestr(f"{name}.npy", members[name])
    return file.getvalue()


ONE_VALUE = {"format": "coo", "row": [0], "col": [0], "data": [1.0], "shape": [2, 2]}
PAST_LIMITS = {
    "objects.jsonl": (lambda: nested(900), "over 64 levels"),
    "lists.jsonl": (lambda: nested(100_000, "[", "]"), "over 64 levels"),
    "keys.jsonl": (lambda: json.dumps(dict.fromkeys(range(300_000), 1)), "over 262,144 columns"),
    "commas.csv": (lambda: ("1.5," * 10**6 + "1\n") * 3, "over 262,144 columns"),
    "blanks.txt": (lambda: ("1.5 " * 10**6 + "1\n") * 3, "over 262,144 columns"),
    "lists.toml": (lambda: "k=" + "[" * 2000 + "]" * 2000, "levels deep"),
    "dots.toml": (lambda: "a." * 10**6 + "a=1", "levels deep"),
    "tables.toml": (lambda: "storage_options=" + "{a.b.c=" * 50 + "1" + "}" * 50, "levels deep"),
    "long.toml": (lambda: "#" * (17 << 20), "too large"),
    "rows.npy": (lambda: header((2**40, 2)), "but there are"),
    "rows.npz": (lambda: archive(**ONE_VALUE | {"shape": [2**40, 2]}), "the limit is"),
    "values.npz": (lambda: archive(**ONE_VALUE | {"data": header((2**40,))}), "but there are"),
}


@pytest.mark.parametrize("name", PAST_LIMITS)
def test_input_past_a_limit_is_refused_in_one_line(name):
    make, reason = PAST_LIMITS[name]
    content = make()
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    line = {
        ".toml": f"elbow jan.csv --config {name}",
        ".npy": f"assign jan.csv --init {name} -o out",
        ".npz": f"assign jan.csv --centres {name} -o out",
    }.get(Path(name).suffix, f"elbow {name} --k 1")
    said = error_of(line)
    assert name in said and reason in said and "\n" not in said


def test_input_within_the_limits_is_read():
    Path("deep.jsonl").write_text(nested(63))
    Path("books.csv").write_text("x,text\n" + "".join(f"{x},{'word ' * 300_000}\n" for x in (1.5, 2.5)))
    assert (lp.summarize("deep.jsonl").d, lp.summarize("books.csv").d) == (2, 1)
