"""The rule that chooses k, on curves and valleys that are given."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lpclust_dask.advice.suggest import Suggestion, suggest
from lpclust_dask.advice.valleys import Valleys


def bent(*elbows, ks=range(1, 31)):
    """A curve that falls like k^-0.1, with an extra drop by each (k, factor)."""
    return {k: k**-0.1 * np.prod([factor for at, factor in elbows if k >= at]) for k in ks}


def choose(costs, ks, *, peak=None, separated=(), touching=(), stable=(), rows=10**6, tested=None):
    """The silhouette peaks at `peak`. `separated` ks have valleys, and `touching` ones only on the whole."""

    def valleys(k):
        if tested is not None:
            tested.append(k)
        pooled_z = 8.0 * (k in separated or k in touching)
        return Valleys(np.full(k, 8.0 * (k in separated)), np.full(k, 0.9), pooled_z)

    def stability(k):
        return 0.95 if k in stable else 0.5

    silhouettes = {k: 0.7 * min(k / peak, peak / k) ** 0.5 if peak else 0.3 + 0.1 / k for k in costs if k > 1}
    return suggest(costs, silhouettes, ks, rows, valleys, stability)


@pytest.mark.parametrize("last", [7, 8, 12, 25])
def test_the_suggestion_does_not_depend_on_where_the_range_ends(last):
    found = choose(bent((7, 0.5), ks=range(1, last + 4)), range(1, last + 1))
    assert found[:3] == (7, (), False)
    assert found.evidence.rule == "bend"


def test_nested_clusters_give_runners_up():
    assert choose(bent((3, 0.5), (9, 0.5)), range(1, 21))[:2] == (9, (3,))
    assert choose(bent((9, 0.5)), range(1, 21), peak=3, separated={3, 9})[:2] == (9, (3,))


@pytest.mark.parametrize("dimension", [1, 2, 50])
def test_a_power_law_without_valleys_has_only_weak_candidates(dimension):
    found = choose({k: k ** (-2 / dimension) for k in range(1, 24)}, range(1, 21), peak=6)
    assert found == Suggestion(None, candidates=(6,), stabilities=dict.fromkeys([5, 6, 7, 8], 0.5))


def test_valleys_decide_where_the_curve_is_smooth():
    found = choose(bent(), range(1, 21), peak=6, separated={4, 5, 6})
    assert (found.k, found.evidence.rule, found.evidence.valley_depth) == (6, "valleys", 0.9)


SLIGHT_BEND_AT_5 = bent((5, 0.99))


def test_a_slight_bend_names_stable_clusters_that_touch():
    found = choose(SLIGHT_BEND_AT_5, range(1, 21), peak=5, touching={5}, stable={5})
    assert (found.k, found.evidence.rule, found.stabilities[5]) == (5, "stability", 0.95)
    assert set(found.stabilities) == {5, 6, 7, 8}  # the shortlist by score


@pytest.mark.parametrize(
    ("costs", "touching", "stable"),
    [(bent(), {5}, {5}), (SLIGHT_BEND_AT_5, (), {5}), (SLIGHT_BEND_AT_5, {5}, ())],
)
def test_no_two_of_the_three_weak_signs_are_enough(costs, touching, stable):
    found = choose(costs, range(1, 21), peak=5, touching=touching, stable=stable)
    assert (found.k, found.candidates) == (None, (5,))


def test_a_stable_finer_level_is_a_runner_up_unless_the_curve_has_bent():
    signs = {"peak": 2, "separated": {2}, "touching": {3}}
    assert choose(bent(), range(1, 21), stable={3}, **signs)[:2] == (2, (3,))
    assert choose(bent(), range(1, 21), **signs)[:2] == (2, ())
    assert choose(bent((2, 0.9)), range(1, 21), stable={3}, **signs)[:2] == (2, ())


def test_stable_candidates_come_first():
    costs = bent((5, 0.985), (9, 0.99))
    assert choose(costs, range(1, 21), peak=9).candidates == (9, 5)
    assert choose(costs, range(1, 21), peak=9, stable={5}).candidates == (5, 9)


def test_a_slight_bend_among_joined_clusters_gives_way_to_the_k_that_parts_them_all():
    assert choose(bent((8, 0.985)), range(1, 21), peak=10, separated=range(2, 11)).k == 10


def test_a_range_that_ends_among_joined_clusters_is_too_short():
    costs = {k: 13 - k for k in range(1, 12)}  # twelve equal clusters, parted one at a time
    assert choose(costs, range(1, 9), peak=12, separated=range(2, 13))[:3] == (None, (), True)


def test_a_cost_of_zero_is_an_elbow_only_if_rows_repeat():
    costs = dict(enumerate([9, 5, 3, 2, 0, 0, 0, 0, 0], 1))
    assert choose(costs, range(1, 7), rows=1000).k == 5
    assert choose(costs, range(1, 7), rows=5).k is None


def test_an_uneven_search_makes_no_elbow_at_a_large_k():
    costs = bent((500, 0.998), ks=range(1, 1004))
    assert choose(costs, range(1, 1001)).k is None
    assert choose(costs, range(1, 1001), separated={500}).k is None


@given(st.integers(20, 140), st.floats(0.995, 1))
def test_a_step_in_the_search_does_not_outweigh_the_true_bend(step_at, step):
    costs = {k: min(k, 60) ** -0.1 * max(k / 60, 1) ** -0.03 for k in range(1, 154)}
    costs = {k: cost / step if step_at - 3 <= k < step_at else cost for k, cost in costs.items()}
    found = choose(costs, range(1, 151), peak=60, separated=range(2, 154))
    assert found.k is None or abs(found.k - 60) <= 3


def test_among_many_clusters_valleys_need_a_slight_bend():
    found = choose(bent(ks=range(1, 84)), range(1, 81), peak=59, separated=range(2, 84))
    assert (found.k, found.candidates[0], found.range_too_short) == (None, 59, True)


def test_a_coarse_grid_names_a_stretch_and_no_k_whose_neighbours_are_unknown():
    ks, solved = [10, 30, 100, 300, 1000], [1, 9, 10, 11, 29, 30, 31, 100, 300, 1000]
    found = choose(bent((100, 0.2), ks=solved), ks, peak=100, separated={100})
    assert (found.k, found.candidates[0], found.look_next) == (None, 100, (30, 300))
    found = choose(bent(ks=solved), ks, peak=50, separated=range(2, 51))
    assert (found.k, found.look_next) == (None, (30, 100))
    assert choose(bent((30, 0.5), ks=solved), ks).k == 30


def test_few_ks_are_tested_however_many_are_asked_for():
    tested = []
    choose(bent(ks=range(1, 1004)), range(1, 1001), peak=400, tested=tested)
    assert 0 < len(tested) <= 10


@given(st.dictionaries(st.integers(1, 60), st.floats(0, 1), min_size=1), st.data())
def test_any_curve_gets_an_answer_among_the_ks_asked_for(factors, data):
    solved = sorted({1, *factors})
    costs = dict(zip(solved, np.cumprod([factors.get(k, 1) for k in solved]).tolist(), strict=True))
    ks = sorted(data.draw(st.sets(st.sampled_from(solved), min_size=1)))
    separated, rows = data.draw(st.sets(st.sampled_from(solved))), data.draw(st.integers(1, 200))
    found = choose(costs, ks, peak=data.draw(st.integers(2, 60)), separated=separated, rows=rows)
    assert {found.k, *found.runners_up, *found.candidates} <= {None, *ks}
    assert (found.k is None) == (found.evidence is None)
    assert not found.look_next or set(found.look_next) <= {1, *ks}
