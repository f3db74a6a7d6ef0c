import csv
import json
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from exact import PAIRS, PAIRS_COSTS, cluster_cost, planted
from older import cli_runner

from lpclust_dask.cli import lpclust, options, progress, tables
from lpclust_dask.curve import warnings
from lpclust_dask.model.centres import Centres
from lpclust_dask.schema.options import ReadOptions
from lpclust_dask.sources.formats import FORMATS


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("pairs.csv", PAIRS)
    return tmp_path


def write(name, rows, header="x,y"):
    np.savetxt(name, rows, delimiter=",", header=header, comments="")


def run(line, *more, status=0):
    result = cli_runner().invoke(lpclust, [*line.split(), *more], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def run_json(line):
    return json.loads(run(f"{line} --json").stdout)


@pytest.mark.parametrize(
    ("text", "ks"), [("1:4", [1, 2, 3, 4]), ("2", [2]), ("4,1", [1, 4]), ("1:2,4", [1, 2, 4])]
)
def test_k_takes_ranges_and_lists(text, ks):
    curve = run_json(f"elbow pairs.csv --k {text} --p 1")["curve"]
    assert {x["k"]: x["cost"] for x in curve} == {k: PAIRS_COSTS[1][k - 1] for k in ks}


@pytest.mark.parametrize(
    ("text", "ks"),
    [
        ("10:40:10", [10, 20, 30, 40]),
        ("1:12:log", [1, 2, 3, 5, 7, 10, 12]),
        ("12:1000:log", [12, 15, 20, 30, 50, 70, 100, 150, 200, 300, 500, 700, 1000]),
        ("2,8:8:log", [2, 8]),
    ],
)
def test_k_takes_steps(text, ks):
    assert options.Ks().convert(text, None, None) == ks


def test_solving_is_shown_as_a_percentage(monkeypatch, capsys):
    monkeypatch.setattr(progress, "SECONDS_BETWEEN_LINES", 0)
    with progress.reporting(quiet=False) as report:
        for done in 0, 2999, 3000:
            report("Solving", done, 3000, 0)
    assert [x.split(",")[0] for x in capsys.readouterr().err.splitlines()] == [
        "Solving: 99%",
        "Solving: 100%",
    ]


def test_the_table_marks_the_suggestion_and_notes_go_to_stderr(rng):
    write("blobs.csv", planted(rng, 900, 3, 3)[0], "a,b,c")
    result = run("elbow blobs.csv --k 1:6")
    lines = result.stdout.splitlines()
    assert [line.split()[:2] for line in lines if line.startswith("*")] == [["*", "3"]]
    assert "Suggested k: 3." in lines
    assert lines[-1].startswith("900 rows, 3 columns, ")
    assert "a, b, c" in result.stderr
    assert run("elbow blobs.csv --k 1:6 --quiet").stderr == ""


def test_warnings_name_flags_wherever_they_are_shown_or_written(folder, rng, monkeypatch):
    advice = "'`p`' is loud; use `exclude`, or `missing=\"drop\"`."
    monkeypatch.setattr(warnings, "only_a_sample", lambda _: advice)
    expected = "'`p`' is loud; use --exclude, or --missing drop."
    write("blobs.csv", planted(rng, 900, 3, 3)[0], "a,b,c")
    result = run("elbow blobs.csv --k 1:4 --json -o curve.json")
    assert f"Warning: {expected}" in result.stderr.splitlines()
    assert json.loads(result.stdout)["warnings"] == [expected]
    assert json.loads((folder / "curve.json").read_text())["warnings"] == [expected]


def test_the_verdict_names_flags(monkeypatch):
    monkeypatch.setattr(tables.wording, "verdict", lambda _: "Look from 10 to 50 next: `k=range(10, 51, 2)`.")
    assert "Look from 10 to 50 next: --k 10:50:2." in run("elbow pairs.csv --k 1:4").stdout.splitlines()


def test_output_files_hold_the_printed_curve(folder):
    printed = run_json("elbow pairs.csv --k 1:4 -o out/curve.json")
    assert json.loads((folder / "out/curve.json").read_text()) == printed
    run("elbow pairs.csv --k 1:4 -o curve.csv")
    rows = csv.DictReader((folder / "curve.csv").read_text().splitlines())
    assert [float(row["cost"]) for row in rows] == PAIRS_COSTS[2]


@pytest.mark.parametrize(("name", "start"), [("a.png", b"\x89PNG"), ("a.svg", b"<?xml"), ("a.PDF", b"%PDF")])
def test_plots_are_written_in_the_format_of_their_name(folder, name, start):
    run(f"elbow pairs.csv --k 1:5 --plot {name}")
    assert (folder / name).read_bytes().startswith(start)


def test_days_are_sketched_merged_inspected_and_swept():
    write("mon.csv", PAIRS[:2])
    write("tue.csv", PAIRS[2:])
    for day in "mon", "tue":
        run(f"sketch {day}.csv --k-max 4 --p 1 -o days/{day}.lpc")
    run("merge days/mon.lpc days/tue.lpc -o both.lpc")
    assert {"n": 4, "p": 1, "k_max": 4, "columns": ["x", "y"]}.items() <= run_json("inspect both.lpc").items()
    assert "summary" in run("inspect both.lpc").stdout
    for saved in "both.lpc", "days/*.lpc":
        assert [x["cost"] for x in run_json(f"elbow {saved}")["curve"]] == PAIRS_COSTS[1]
    assert run_json("assign pairs.csv --k 2 --summary both.lpc -o out")["cost"] == 4


def test_days_that_really_are_identical_merge_when_told_to():
    for day in "mon", "tue":
        run(f"sketch pairs.csv --k-max 2 -o days/{day}.lpc")
    assert "--allow-repeats" in run("merge days/*.lpc -o days/all.lpc", status=2).stderr
    assert run_json("merge days/*.lpc -o days/all.lpc --allow-repeats")["n"] == 8
    assert run_json("elbow days/all.lpc --k 2")["curve"][0]["cost"] == pytest.approx(2 * PAIRS_COSTS[2][1])
    assert "overwrite" in run("merge days/*.lpc -o days/all.lpc --allow-repeats", status=2).stderr
    assert run_json("merge days/all.lpc days/mon.lpc -o days/all.lpc --allow-repeats")["n"] == 12


def test_median_deletes_files_and_saved_sketches(rng, folder):
    rows = rng.lognormal(size=(2000, 2))
    for day, scale in ("a", 1), ("b", 50):
        (folder / "all" / day).mkdir(parents=True)
        np.save(f"all/{day}/part.npy", rows * scale)
        run(f"median all/{day} --p 1 -o {day}.lpc")
    run("merge a.lpc b.lpc -o all.lpc")
    alone = run_json("median a.lpc")["cost"]
    assert alone == pytest.approx(cluster_cost(rows, 1), rel=0.15)
    for line in "all --p 1 --minus all/b", "all.lpc --minus b.lpc", "all.lpc --minus all/b":
        assert run_json(f"median {line}")["cost"] == pytest.approx(alone, rel=1e-7)


def test_medoid_and_assign_print_their_results():
    assert run("medoid pairs.csv").stdout.split()[:2] == ["cost", "208"]
    assert run("assign pairs.csv --k 2 -o out").stdout.split()[:3] == ["exact", "cost", "4"]


def test_one_job_file_serves_fitting_and_labelling(folder):
    (folder / "job.toml").write_text('k = "1:3"\nk_max = 3\np = 1\neps = 0.2\nrefine = 1')
    run("assign pairs.csv --config job.toml --k 2 -o model")
    write("later.csv", PAIRS[:, ::-1] + [0, 3], "y,x")
    lines = run("assign later.csv --config job.toml --centres model -o new").stdout.splitlines()
    assert lines[2].startswith("when fitted   1 (now +")


def test_names_from_the_data_stay_text(rng):
    write("odd.csv", rng.normal(size=(99, 2)) * [1000, 1], "[red]$x$\x1b[2J,y")
    result = run("median odd.csv --sketch paper --eps 0.3 --explain --no-standardize")
    assert "[red]$x$\\x1b[2J" in result.stdout
    assert "\x1b" not in result.output + run("elbow odd.csv --k 1:2", status=2).output


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("elbow absent.csv", "absent.csv"),
        ("elbow nan.csv", "--missing drop"),
        ("elbow empty.csv", "rows"),
        ("elbow pairs.csv --p 2.5", "between 1"),
        ("elbow pairs.csv --k 0:3", "k must be"),
        ("elbow pairs.csv --k 1:99999999999", "k must be"),
        ("elbow pairs.csv --k 5:2", "upwards"),
        ("elbow pairs.csv --k 1:5:-1", "upwards"),
        ("elbow pairs.csv --k 1:5:2:1", "10:200:10"),
        ("elbow [p]*.csv -o pairs.csv", "overwrite the data"),
        ("elbow . -o nan.csv", "overwrite the data"),
        ("median pairs.csv --minus pairs.lpc -o pairs.lpc", "overwrite the data"),
        ("assign pairs.csv --k 2 -o pairs.csv", "cannot write"),
        ("elbow pairs.csv --k many", "1:20"),
        ("elbow pairs.csv -o curve.txt", ".json or .csv"),
        ("elbow pairs.csv -o pairs.csv", "overwrite the data"),
        ("elbow pairs.csv --plot pairs.csv/a.png", "cannot write"),
        ("elbow pairs.lpc pairs.csv", "cannot be mixed"),
        ("elbow pairs.lpc --p 1", "made with p=2"),
        ("elbow pairs.lpc --normalize", "normalize applies to data"),
        ("elbow pairs.lpc --k 1:9", "up to 3"),
        ("elbow none*.lpc", "no file matches"),
        ("sketch pairs.lpc -o again.lpc", "merge"),
        ("merge pairs.lpc pairs.lpc -o twice.lpc", "counted twice"),
        ("inspect pairs.csv", "not a saved summary"),
        ("median pairs.csv --explain", "--sketch paper"),
        ("median pairs.lpc", "`lpclust elbow` with --k 1"),
        ("medoid pairs.lpc", "factor of 2"),
        ("assign pairs.lpc --k 2 -o out", "--summary"),
        ("assign pairs.csv --k 2 -o out --keep cluster", "'cluster'"),
        ("assign pairs.csv -o out", "give --k"),
        ("assign pairs.csv --k 1:3 -o out", "whole number or auto"),
        ("assign pairs.csv --centres nowhere -o out", "has no centres"),
        ("assign pairs.csv --centres nowhere --refine 1 -o out", "as they are"),
        ("assign nan.csv --k 2 -o out", "--missing drop"),
    ],
)
def test_bad_input_gets_one_line_and_status_2_and_writes_nothing(folder, line, cause):
    write("nan.csv", [[1, 2], [np.nan, 3]])
    write("empty.csv", [])
    run("sketch pairs.csv --k-max 3 -o pairs.lpc")
    before = {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}
    result = run(line, "--quiet", status=2)
    said, *proposal = (result.stdout + result.stderr).splitlines()
    assert cause in said
    assert [words.split()[:2] for words in proposal] in ([], [["Try:", "lpclust"]])
    assert {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")} == before


def test_an_output_beside_the_data_may_be_written_again(folder):
    (folder / "in").mkdir()
    np.save("in/a.npy", PAIRS)
    for _ in range(2):
        assert run_json("elbow in --k 1 --plot in/curve.svg")["n"] == 4


def test_a_result_that_the_shell_lists_with_the_data_is_refused():
    np.save("rows.npy", PAIRS)
    run("assign rows.npy --k 2 -o .")
    assert "not data" in run("elbow centres.npy rows.npy", status=2).stderr
    assert run_json("elbow centres.npy --k 1")["n"] == 2


@pytest.mark.parametrize("line", ["URL", "inspect a.lpc URL", "elbow a --p URL", "elbow a --k URL", "--URL"])
def test_a_usage_error_leaves_out_a_signature(line):
    said = run(line.replace("URL", "https://me:hush@127.0.0.1:9/a.csv?Signature=hush"), status=2).stderr
    assert "127.0.0.1:9/a.csv" in said and "hush" not in said


@pytest.mark.slow
def test_closed_pipes_lose_no_file(folder):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "lpclust_dask", "elbow", "pairs.csv", "--k", "1", "-o", "curve.json"]
    with open(writer, "w") as closed:
        assert subprocess.run(command, stdout=closed, stderr=closed).returncode == 0
    assert json.loads((folder / "curve.json").read_text())["n"] == 4


def test_sigterm_cleans_up_as_ctrl_c_does(folder, monkeypatch):
    monkeypatch.setattr(Centres, "nearest", lambda *_, **__: signal.raise_signal(signal.SIGTERM))
    assert run("assign pairs.csv --k 2 -o out -q", status=143).stderr == "Cancelled.\n"
    assert not (folder / "out").exists()
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_the_help_has_every_format_and_every_reading_option():
    assert all(name in run("assign --help").stdout.replace("-\n", "-").replace(" ", "") for name in FORMATS)
    flags = {param.name for param in lpclust.commands["assign"].params}
    internal = {"storage_options", "fitted", "zeros_are_missing", "doubts", "is_stream", "folder_keys", "id"}
    assert vars(ReadOptions()).keys() - flags == internal


def test_help_imports_nothing_slow():
    command = [sys.executable, "-X", "importtime", "-m", "lpclust_dask", "elbow", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "--scheduler" in done.stdout
    assert not imported & {"numpy", "numba", "dask", "pyarrow", "rich"}


def test_cosine_from_the_curve_to_a_refit(folder):
    write("old.csv", [[5, 0], [1, 0], [0, 2]])
    write("new.csv", [[3, 4], [1, 0], [-7, 0]])
    assert run_json("elbow old.csv --k 1:2 --metric cosine")["curve"][0]["cost"] == pytest.approx(3 - 5**0.5)
    run("assign old.csv --k 2 --metric cosine -o model")
    (folder / "job.toml").write_text('k = "auto"')  # which was for the first fit
    assert "moved" in run("assign new.csv --init model --config job.toml -o same").stdout
    larger = run_json("assign new.csv --init model --k 3 -o larger")
    assert larger["metric"] == "cosine"
    assert [cluster["moved"] for cluster in larger["clusters"]] == [0, pytest.approx(0.2), None]
    assert "--init has 2 clusters" in run("assign new.csv --init model --k 1 -o less", status=2).stderr
    assert "--metric cosine cannot" in run("elbow old.csv --metric cosine --p 1", status=2).stderr


def test_one_job_file_serves_from_duplicates_to_a_subset(folder):
    write("rows.csv", [[1, 0], [2, 0], [0, 1], [1, 9], [5, 1]])
    (folder / "job.toml").write_text(
        'data = "rows.csv"\nk = 2\nfraction = 0.6\nresult = "out"\npartition = true'
    )
    assert run_json("deduplicate --config job.toml --similarity 1 -o twins")["duplicates"] == 1
    run("assign --config job.toml -o out")
    assert "Took 4 of 5 rows" in run("select --config job.toml --without twins -o subset").stdout
    assert run_json("index --config job.toml -o ivf") == {"n": 5, "d": 2, "k": 2, "warnings": []}
