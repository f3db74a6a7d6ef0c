"""The picture of a clustering, read back from its artists."""

import io
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from older import cli_runner
from scipy.sparse import csr_array

import lpclust_dask as lp
from lpclust_dask.cli import lpclust

TABLE = pd.DataFrame({"spend": [10.0, 30, 900, 1000, 1100], "plan": ["free", "pro", "pro", "pro", "pro"]})


def drawn(result):
    figure = result.figure()
    figure.savefig(io.BytesIO(), format="png")
    return figure


def marks(panel):
    """Return the values of the rest and of the clusters, from the top down."""
    _, rest, own = panel.collections
    return rest.get_offsets()[:, 0], own.get_offsets()[:, 0]


def test_sizes_and_differences_are_in_the_data_s_own_units():
    result = lp.assign(TABLE, 2, categorical="plan", standardize=True)
    sizes, spend, free, _ = drawn(result).axes
    assert [bar.get_width() for bar in sizes.patches] == pytest.approx([0.6, 0.4])
    assert [label.get_text() for label in sizes.get_yticklabels()] == [str(c) for c in result.labels[[4, 0]]]
    assert (spend.get_title(), free.get_title()) == ("spend", "plan = free")
    assert_allclose(marks(spend), [[20, 1000], [1000, 20]])
    assert_allclose(marks(free), [[0.5, 0], [0, 0.5]])


@pytest.mark.slow
@pytest.mark.parametrize("form", [np.asarray, csr_array])
def test_many_clusters_and_columns_are_cut_down_and_say_so(form):
    rows = np.diag(np.arange(1.0, 61))
    figure = drawn(lp.assign(form(rows), centres=rows))
    assert (len(figure.axes), len(figure.axes[0].patches)) == (9, 50)
    assert figure.get_suptitle().endswith("the 50 largest, and the 8 columns that set them apart most")


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-7, 1e-3, 1, 1e3, 4e5, 1e7, -1e7, 1e12])
def test_long_names_and_numbers_do_not_overlap(rng, scale):
    names = [f"total $\\spend$ in the last ninety days in region {i}" for i in range(3)]
    figure = drawn(lp.assign(pd.DataFrame(scale * rng.uniform(1, 3, (40, 3)), columns=names), 4))
    titles = [panel.title for panel in figure.axes]
    assert [title.get_text()[-1] for title in titles[1:]] == ["0", "1", "2"]
    numbers = [
        label
        for panel in figure.axes
        for label in panel.get_xticklabels()
        if panel.get_xlim()[0] <= label.get_position()[0] <= panel.get_xlim()[1]
    ]
    for texts in titles, numbers:
        assert all(a.get_window_extent().x1 < b.get_window_extent().x0 for a, b in pairwise(texts))


def test_a_batch_of_no_rows_is_drawn():
    fit = lp.assign(TABLE, 2, categorical="plan")
    assert [bar.get_width() for bar in drawn(lp.assign(TABLE[:0], centres=fit)).axes[0].patches] == [0, 0]


@pytest.fixture
def assign(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("t.csv", index=False)
    return lambda flags: cli_runner().invoke(lpclust, f"assign t.csv --k 2 --categorical plan {flags}")


def test_the_command_draws_into_its_own_folder_again_and_again(assign, tmp_path):
    for _ in range(2):
        result = assign("-o model --plot model/clusters.png --overwrite")
        assert result.exit_code == 0, result.stderr
        assert "plan=free 50% (0%)" in result.stdout
    assert (tmp_path / "model/clusters.png").read_bytes().startswith(b"\x89PNG")
    assert lp.load("model").k == 2


def test_a_picture_of_an_unknown_kind_is_refused_before_the_job(assign, tmp_path):
    result = assign("-o model --plot clusters.gif")
    assert result.exit_code == 2 and "--plot" in result.stderr
    assert not (tmp_path / "model").exists()


def test_a_job_file_s_picture_of_the_curve_is_not_replaced(assign, tmp_path):
    (tmp_path / "job.toml").write_text('plot = "curve.png"')
    assert assign("-o model --config job.toml").exit_code == 0
    assert not (tmp_path / "curve.png").exists()
