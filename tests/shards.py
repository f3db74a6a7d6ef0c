"""Make a small coreset count as large, so that tests reach the search in shards in a second or two."""

import numpy as np

from lpclust_dask import spec

NUMBERS_A_TASK = 2**19  # 12,000 rows of 12 columns, which serve k up to 93
USUAL = spec.NUMBERS_A_TASK


def set_numbers_a_task(numbers):
    from lpclust_dask import spec

    spec.NUMBERS_A_TASK = numbers


def planted(rng, k, d=12, fewest=20, most=120):
    """Return shuffled rows in clusters that are far apart, and their labels."""
    labels = rng.permutation(np.repeat(np.arange(k), rng.integers(fewest, most, k)))
    return (30 * rng.normal(size=(k, d))[labels] + rng.normal(size=(len(labels), d))).astype("f4"), labels
