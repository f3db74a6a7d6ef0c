import numpy as np
import pandas as pd
import pytest
from exact import allowed_misses, cluster_cost, misses
from scipy.sparse import random_array

import lpclust_dask as lp

both = pytest.mark.parametrize("sketch", ["fold", "paper"])
SHAPES = {
    "tall": lambda rng: rng.lognormal(size=(3000, 3)) + 1e6,
    "wide": lambda rng: rng.exponential(size=(40, 600)) / np.arange(1, 601),
    "sparse": lambda rng: random_array((200, 10**6), density=4e-6, format="csr", random_state=rng),
}


@both
@pytest.mark.parametrize(
    ("shape", "p"), [("tall", 1), ("tall", 1.5), ("tall", 2), ("wide", 1), ("sparse", 1)]
)
@pytest.mark.slow
def test_the_cost_is_within_eps_nine_times_in_ten(rng, sketch, shape, p):
    rows = SHAPES[shape](rng)
    weights = rng.random(rows.shape[0])
    truth = cluster_cost(rows, p, weights)
    found = [lp.median_sketch(rows, p, 0.2, seed, sketch, weights=weights).estimate() for seed in range(20)]
    assert misses([x["cost"] for x in found], truth, eps=0.2) <= allowed_misses(20, 0.1)
    assert sum(not x["low"] <= truth <= x["high"] for x in found) <= allowed_misses(20, 0.1)
    assert np.mean([x["cost"] for x in found]) == pytest.approx(truth, rel=0.1)


@both
def test_a_subtracted_batch_leaves_no_trace(rng, sketch):
    a, b, c = (
        lp.median_sketch(scale * rng.lognormal(size=(700, 4)), 1, 0.2, 0, sketch) for scale in (1, 2, 500)
    )
    assert (a + c + b - c).cost() == pytest.approx((a + b).cost(), rel=1e-7)
    assert (a + c + b - c).n == 1400
    assert (a - a).cost() == 0


@both
def test_single_rows_are_inserted_and_deleted_by_id(rng, sketch):
    rows = rng.lognormal(size=(300, 3))
    at_once, one_by_one = (lp.MedianSketch(3, p=1, eps=0.2, sketch=sketch) for _ in range(2))
    at_once.insert(rows, range(300))
    one_by_one.insert(rows[5:], np.arange(5, 300))
    one_by_one.insert([9e3, 9e3, 9e3], "a mistake", weights=2)
    for i in range(5):
        one_by_one.insert(rows[i], i)
    assert one_by_one.cost() > 10 * at_once.cost()
    one_by_one.delete([9e3, 9e3, 9e3], "a mistake", weights=2)
    assert one_by_one.cost() == pytest.approx(at_once.cost(), rel=1e-7)
    assert at_once.cost() == pytest.approx(cluster_cost(rows, 1), rel=0.4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda sketch: sketch.insert(np.ones((2, 3)), [1, 1]), "all different"),
        (lambda sketch: sketch.insert(np.ones((2, 3)), 1), "one id for each row"),
        (lambda sketch: sketch.insert(np.ones(3), 1.5), "an id must be"),
        (lambda sketch: sketch.insert(np.ones(4), 1), "3 and 4"),
        (lambda sketch: sketch.delete(np.ones(3), 1), "holds 0 with ids"),
        (lambda sketch: sketch - lp.median_sketch(np.eye(3)[:2]), "was not added as such"),
        (lambda sketch: sketch + sketch, "counted twice"),
        (lambda sketch: sketch.draws(), '`sketch="paper"`'),
    ],
)
def test_what_would_give_a_wrong_number_is_refused(call, message):
    sketch = lp.median_sketch(np.eye(3))
    with pytest.raises(lp.InputError, match=message):
        call(sketch)
    assert sketch.n == 3


@pytest.mark.parametrize(
    "setting", [{"p": 1}, {"eps": 0.2}, {"seed": 1}, {"sketch": "paper"}, {"width": 200}]
)
def test_sketches_with_different_settings_name_the_difference(setting):
    a = lp.median_sketch(np.eye(3), eps=0.3)
    b = lp.median_sketch(2 * np.eye(3), **{"eps": 0.3} | setting)
    for combine in a.__add__, a.__sub__:
        with pytest.raises(lp.InputError, match=f"`{next(iter(setting))}` differs"):
            combine(b)


def test_explain_names_the_column_that_carries_the_cost(rng):
    frame = pd.DataFrame(rng.normal(size=(500, 3)) * [1, 100, 1], columns=["a", "loud", "c"])
    first = lp.median_sketch(frame, 1, 0.2, sketch="paper", standardize=False).explain()[0]
    assert (first["column"], first["name"]) == (1, "loud")
    assert first["share"] > 0.7


@both
def test_equal_rows_cost_nothing(sketch):
    assert lp.median_sketch(np.tile([3.0, 0.5], (999, 1)), 1, 0.2, sketch=sketch).cost() == pytest.approx(
        0, abs=1e-6
    )


@pytest.mark.parametrize("p", [1, 1.5, 2])
def test_a_few_rows_of_very_different_weight_have_an_almost_exact_cost(rng, p):
    rows = rng.normal(size=(4, 3))
    weights = np.array([1e6, 1e3, 1, 1])
    costs = [lp.median_sketch(rows, p, seed=seed, weights=weights).cost() for seed in range(10)]
    assert misses(costs, cluster_cost(rows, p, weights), eps=0.01) <= allowed_misses(10, 0.01)
