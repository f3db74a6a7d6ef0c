"""Turning columns into rows."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from lpclust_dask.schema.transposing import by_rows


@given(st.integers(0, 3000), st.integers(1, 300), st.sampled_from(["f4", "f8"]))
def test_it_gives_the_same_table_by_rows(rows, columns, dtype):
    table = np.arange(rows * columns, dtype=dtype).reshape((rows, columns), order="F")
    found = by_rows(table)
    assert_array_equal(found, table, strict=True)
    assert found.flags.c_contiguous and found.flags.writeable and table.flags.writeable
