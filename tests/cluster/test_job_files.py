"""TOML job files: the rules, and the ones in configs/."""

import json
import tomllib

import pytest
from scenario import CLUSTERS, POINTS, ROOT, ROWS, SECRET, answer, invoke, output, parquet, refusal

CONFIGS = ROOT / "configs"


@pytest.fixture(autouse=True)
def demo_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "demo/points").mkdir(parents=True)
    (tmp_path / "demo/points/all.parquet").write_bytes(parquet(POINTS))


@pytest.fixture
def configured(tmp_path):
    def run(text, *flags, command="elbow"):
        (tmp_path / "job.toml").write_text(f'data = "demo/points"\neps = 0.2\njson = true\n{text}')
        return invoke(command, "--config", "job.toml", "--quiet", *flags)

    return run


def test_flags_override_the_file(configured):
    text = "p = 1\nseed = 3\nk = [2, 4]\nnormalize = true\npiece-bytes = 100000"

    def settings(result):
        return result["p"], result["seed"], [point["k"] for point in result["curve"]], result["scaling"]

    assert settings(answer(configured(text))) == (1, 3, [2, 4], "normalize")
    assert settings(answer(configured(text, "--seed", 0, "--k", 3, "--no-normalize"))) == (1, 0, [3], "none")


def test_one_file_serves_several_commands(configured):
    text = 'p = 1\nk = "1:5"\nk_max = 5\nplot = "curve.png"'
    assert answer(configured(text, "-o", "day.lpc", command="sketch"))["k_max"] == 5
    assert answer(configured(text, "--k", 3, "-o", "out", command="assign"))["k"] == 3


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ('schedular = "local"', "unknown key 'schedular'; did you mean 'scheduler'?"),
        ("[storage_option]", "did you mean 'storage_options'?"),
        ("zzz = 1", "the keys are the flags"),
        (f'secret = "{SECRET}"', "unknown key 'secret'"),
        ("seed = 2.5", "seed must be an integer"),
        ("seed = true", "seed must be an integer"),
        ('p = "1"', "p must be a number"),
        ('normalize = "no"', "normalize must be true or false"),
        ('scheduler = ["local"]', "scheduler must be a string"),
        ("columns = [{ a = 1 }]", "columns must be a string or a list of strings"),
        ('missing = "ignore"', "missing must be one of error, drop"),
        ("k = 2.5", "k must be"),
        ("k_max = 5\nk-max = 6", "'k_max' is given twice"),
        (f'storage_options = "{SECRET}"', "must be a table"),
        ("[storage_options]\nseed = 1", "move it above"),
        (f"[storage_options]\nsecret = {SECRET}", "not valid TOML in UTF-8 (at line 5"),
    ],
)
def test_a_mistake_is_named(configured, text, complaint):
    assert complaint in refusal(configured(text))


def test_an_absent_file():
    assert "cannot read absent.toml" in refusal(invoke("elbow", "--config", "absent.toml"))


def test_every_shipped_file_is_tested_below():
    assert {path.stem for path in CONFIGS.glob("*.toml")} == {"laptop", "cluster-s3", "daily"}


@pytest.mark.slow
def test_laptop(tmp_path):
    assert answer(invoke("elbow", "--config", CONFIGS / "laptop.toml", "--json"))["suggested_k"] == CLUSTERS
    assert (tmp_path / "demo/curve.png").exists()


@pytest.mark.slow
def test_cluster_s3(s3, bucket, cluster, tmp_path):
    text = (CONFIGS / "cluster-s3.toml").read_text()
    text = text.replace("my-bucket", bucket).replace(tomllib.loads(text)["scheduler"], cluster.address)
    (tmp_path / "job.toml").write_text(text)
    s3.pipe_file(f"{bucket}/embeddings/all.parquet", parquet(POINTS[:500]))
    output(invoke("elbow", "--config", "job.toml"))
    assert json.loads(s3.cat(f"{bucket}/results/curve.json"))["n"] == 500
    assert s3.exists(f"{bucket}/results/curve.png") and s3.find(f"{bucket}/checkpoints")


@pytest.mark.slow
def test_daily(tmp_path):
    config = "--config", CONFIGS / "daily.toml"
    for day in 0, 1:
        (tmp_path / f"{day}.parquet").write_bytes(parquet(POINTS[day::2]))
        assert answer(invoke("sketch", f"{day}.parquet", "-o", f"days/{day}.lpc", *config))["n"] == ROWS // 2
    result = answer(invoke("elbow", "days/*.lpc", *config))
    assert (result["n"], result["suggested_k"]) == (ROWS, CLUSTERS)
