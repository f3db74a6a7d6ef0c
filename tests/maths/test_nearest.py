"""The nearest-centre search against plain NumPy, behind each screen and with each kind of instruction."""

import os
import platform
import subprocess
import sys
from unittest.mock import patch

import numpy as np
import pytest
from exact import centre_costs
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from lpclust_dask.arrays import read_only
from lpclust_dask.geometry import nearest as module
from lpclust_dask.geometry import processor
from lpclust_dask.geometry.nearest import CentreIndex, nearest
from lpclust_dask.geometry.rounding import Rounded, Viewpoint, round_rows
from lpclust_dask.geometry.screening import NONE, rank

SEEDS = st.integers(0, 2**32)
TYPES = st.sampled_from(["f4", "f8"])
WIDTHS = st.sampled_from([1, 2, 3, 7, 16, 33, 127, 128, 129, 301])
needs_bytes = pytest.mark.skipif(not processor.MULTIPLIES_BYTES, reason="this processor has only floats")


@pytest.fixture(params=[pytest.param("bytes", marks=needs_bytes), "floats"])
def screen(request):
    """One screen does all the work, whatever the sizes and however little it rules out."""
    is_of_bytes = request.param == "bytes"
    with patch.multiple(
        module, MULTIPLIES_BYTES=is_of_bytes, FEWEST_VALUES=1, FEWEST_COLUMNS=1, MEASURED_SHARE=1.0
    ):
        yield


def assert_exact(points, centres, p=2, count=1):
    table = centre_costs(points, centres, p)
    labels, costs = CentreIndex(centres.astype(float), p).ranked(points, count)
    tolerance = 1e-12 if p in (1, 2) else 1e-8
    assert_allclose(costs, np.sort(table, axis=1)[:, :count], rtol=tolerance)
    assert_allclose(costs, np.take_along_axis(table, labels, axis=1), rtol=tolerance)
    assert all(len(set(row)) == count for row in labels.tolist())


def far_offset(rng, vectors):
    return vectors + 10.0 ** rng.integers(1, 13) * rng.normal(size=vectors.shape[1])


def loud_columns(rng, vectors):
    return vectors * rng.lognormal(0, 4, vectors.shape[1])


def far_groups(rng, vectors):
    return vectors + 10.0 ** rng.integers(1, 9) * rng.integers(3, size=(len(vectors), 1))


def heavy_tails(rng, vectors):
    return vectors * rng.lognormal(0, 5, (len(vectors), 1))


def one_sign(rng, vectors):
    """Every value is as large as a byte allows, and the products add up without cancelling."""
    return np.sign(vectors[:, :1]) * rng.uniform(0.9, 1.1, (len(vectors), 1)) + 1e-3 * vectors


def mostly_zeros(rng, vectors):
    return vectors * (rng.random(vectors.shape) < 0.05)


def any_unit(rng, vectors):
    return vectors * 10.0 ** rng.integers(-30, 30)


SHAPES = st.sampled_from(
    [far_offset, loud_columns, far_groups, heavy_tails, one_sign, mostly_zeros, any_unit]
)


@pytest.mark.parametrize("count", [1, 9])
@given(SEEDS, SHAPES, WIDTHS, TYPES)
def test_the_nearest_centres_are_exact_on_data_of_any_shape(screen, count, seed, shape, d, dtype):
    rng = np.random.default_rng(seed)
    vectors = shape(rng, rng.normal(size=(45 + rng.integers(count, 150), d))).astype(dtype)
    assert_exact(vectors[:45], vectors[45:], count=count)


@pytest.mark.parametrize("p", [1, 1.5])
@given(SEEDS, SHAPES, WIDTHS, TYPES)
def test_they_are_exact_below_p_2(p, seed, shape, d, dtype):
    rng = np.random.default_rng(seed)
    vectors = shape(rng, rng.normal(size=(45 + rng.integers(1, 150), d))).astype(dtype)
    assert_exact(vectors[:45], vectors[45:], p)


@given(SEEDS, WIDTHS, st.integers(2, 10))
def test_a_row_just_past_the_middle_of_two_centres_goes_to_the_nearer(screen, seed, d, digits):
    rng = np.random.default_rng(seed)
    centres = rng.normal(size=(100, d))
    first, second = centres[rng.integers(100, size=(2, 60))]
    assert_exact((first + second) / 2 + 10.0**-digits * (second - first), centres)


@pytest.mark.parametrize("dtype", [np.int8, np.float32])
@given(SEEDS, WIDTHS)
def test_the_levels_bound_a_distance_even_if_rounding_errs_along_the_other_vector(dtype, seed, d):
    def rounded(vectors):
        room = Rounded.room_for(len(vectors), d, dtype)
        round_rows(read_only(vectors), Viewpoint(np.zeros(d), 1.0), True, room)
        return room.values[:, :d] * room.scales[:, None].astype(float), room.levels.astype(float)

    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(50, d))
    rough_rows, row_levels = rounded(rows)
    errors = rows - rough_rows
    lengths = np.linalg.norm(errors, axis=1, keepdims=True)
    centres = errors / np.where(lengths, lengths, 1) * d**0.5 * rng.lognormal(size=(50, 1))
    rough_centres, centre_levels = rounded(centres)
    bounds = row_levels + centre_levels - 2 * (rough_rows * rough_centres).sum(axis=1)
    costs = np.square(rows - centres).sum(axis=1)
    assert (bounds <= costs).all()
    assert (bounds >= costs - 0.1 * np.square(np.c_[rows, centres]).sum(axis=1)).all()


@given(SEEDS, WIDTHS)
def test_of_equally_near_centres_the_lowest_number_wins(screen, seed, d):
    rng = np.random.default_rng(seed)
    points, centres = rng.integers(2, size=(40, d)).astype(float), rng.integers(2, size=(90, d)).astype(float)
    table = np.square(points[:, None] - centres).sum(axis=2)
    assert_array_equal(CentreIndex(centres, 2).ranked(points, 4).labels, table.argsort(kind="stable")[:, :4])


@pytest.mark.parametrize("rows", [1, 7, 8, 9, 1023, 1025, 2100])
@pytest.mark.parametrize("k", [1, 31, 33, 1024, 2500])
def test_every_row_meets_every_centre_whatever_the_tiling(screen, rng, rows, k):
    assert_exact(rng.normal(size=(rows, 3)), rng.normal(size=(k, 3)))


@pytest.mark.parametrize("d", [4096, 2**17 + 5])
def test_sums_over_very_many_columns_do_not_overflow(screen, rng, d):
    vectors = one_sign(rng, rng.normal(size=(14, d)))
    assert_exact(vectors[:5], vectors[5:])


@pytest.mark.parametrize("p", [1, 1.5, 2])
@given(SEEDS, st.sampled_from([0, 1e6, 1e12]), st.sampled_from([1e-60, 1, 1e9, 1e38, 1e139]))
def test_the_nearest_centre_is_exact_at_any_offset_beside_huge_values(screen, p, seed, offset, far):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(150, 5)) + offset
    points[rng.random(points.shape) < rng.random() / 3] = far
    assert_exact(points, points[rng.choice(150, rng.integers(1, 140))] + rng.normal(size=5) / 4, p)


@pytest.mark.parametrize("p", [1, 1.3, 2])
@pytest.mark.parametrize("scale", [1e-30, 1e-8, 1e5, 1e7, 1e9, 1e30])
def test_rows_of_any_size_find_their_centre_beside_a_far_one(screen, rng, p, scale):
    points = scale * rng.normal(size=(300, 9))
    points[:6] *= np.array([1e3, 1e5, 1e8, 1e11, 1e15, 1e20])[:, None]
    centres = 1.01 * points[2:40]
    assert_array_equal(nearest(points, centres, p)[0], centre_costs(points, centres, p).argmin(axis=1))


@given(SEEDS, st.integers(1, 120), st.integers(1, 6), st.integers(1, 3))
def test_a_row_is_offered_the_centres_of_its_cells_and_no_others(screen, seed, k, cells, probes):
    rng = np.random.default_rng(seed)
    points, centres = rng.normal(size=(50, 4)), rng.normal(size=(k, 4))
    homes = rng.integers(cells, size=k, dtype="i4")
    probed = np.array([rng.permutation(np.arange(NONE, cells + 1))[:probes] for _ in points], "i4")
    found = CentreIndex(centres, 2, homes).ranked(points, 5, probed).labels
    for costs, its_cells, got in zip(centre_costs(points, centres, 2), probed, found, strict=True):
        offered = [c for c in costs.argsort() if homes[c] in its_cells]
        assert got.tolist() == (offered + 5 * [NONE])[:5]


def test_no_rows_get_no_labels(screen, rng):
    labels, costs = nearest(np.empty((0, 3)), rng.normal(size=(5, 3)), 2)
    assert labels.shape == costs.shape == (0,)


@needs_bytes
@pytest.mark.parametrize(("shift", "screens"), [(0, ["int8"]), (100, ["int8", "float32"])])
def test_floats_take_over_from_the_row_where_bytes_rule_out_too_little(rng, shift, screens):
    centres = rng.normal(size=(600, 40))
    points = centres[rng.integers(400, size=3000)] + rng.normal(size=(3000, 40))
    centres[400:] += shift
    points[1500:] += shift
    with patch.object(module, "rank", wraps=rank) as spy:
        assert_exact(points, centres)
    assert [call.args[4].rows.values.dtype for call in spy.call_args_list] == screens
    assert shift == 0 or 0 < len(spy.call_args.args[0]) < len(points)


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="other processors have one path")
@pytest.mark.parametrize(
    ("name", "features", "needs", "expected"),
    [
        ("generic", "", "sse2", "8 False False"),
        ("x86-64-v3", "", "avx2", "8 True False"),
        ("x86-64-v3", "+avx2,+avxvnni", "avxvnni", "8 True True"),
        ("x86-64-v4", "", "avx512bw", "16 True False"),
    ],
)
def test_all_of_this_holds_for_older_processors(name, features, needs, expected):
    from llvmlite.binding import get_host_cpu_features

    if not get_host_cpu_features().get(needs):
        pytest.skip(f"this processor lacks {needs}")
    environment = os.environ | {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": features}
    program = f"from {processor.__name__} import *; print(LANES, MULTIPLIES_BYTES, HAS_VNNI)"
    assert (
        subprocess.check_output([sys.executable, "-c", program], env=environment, text=True).strip()
        == expected
    )
    command = [sys.executable, "-m", "pytest", __file__, "-q", "-m", "not slow", "-p", "no:cacheprovider"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout
