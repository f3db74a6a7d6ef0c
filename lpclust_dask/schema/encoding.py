"""From a category's codes to a column for each of its values."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.schema.schema import Category


def one_hot(
    rows: Array, values: Sequence[Sequence[str]], categories: Sequence[Category]
) -> tuple[Array, Counter[tuple[str, str]]]:
    """Replace the last columns, which hold codes into `values`, with 1 for a row's value and 0 for others.

    A missing value is NaN in all of them. Also count the rows by (column, value) where a category lacks it.
    """
    numeric = rows.shape[1] - len(categories)
    blocks = [rows[:, :numeric]]
    unseen: Counter[tuple[str, str]] = Counter()
    for codes, texts, category in zip(rows[:, numeric:].T, values, categories, strict=True):
        present = np.flatnonzero(np.isfinite(codes))
        used, which, counts = np.unique(codes[present].astype(int), return_inverse=True, return_counts=True)
        places = np.array([category.place(texts[code]) for code in used], int)
        block = np.full((len(rows), len(category.values)), np.nan)
        block[present] = 0
        is_known = places[which] >= 0
        block[present[is_known], places[which][is_known]] = 1
        blocks.append(block)
        for code, count in zip(used[places < 0], counts[places < 0].tolist(), strict=True):
            unseen[category.name, texts[code]] += count
    return np.hstack(blocks), unseen
