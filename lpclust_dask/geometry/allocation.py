"""`empty` and `zeros` for kernels.

Numba compiles NumPy's as functions of their own, two or three for each type of shape and values. That is a
quarter of a first run. These go straight into the kernel, by a private name, so a newer Numba gets NumPy's.
"""

from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic

from lpclust_dask.kernel_cache import NEWEST_CHECKED_NUMBA


def _allocator(zeroed: bool) -> Any:
    def allocate(typing: Any, shape: Any, dtype: Any) -> Any:
        kind = types.Array(dtype.dtype, getattr(shape, "count", 1), "C")

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            from numba.core import cgutils
            from numba.np.arrayobj import _empty_nd_impl, _parse_shape

            array = _empty_nd_impl(context, builder, kind, _parse_shape(context, builder, shape, values[0]))
            if zeroed:
                cgutils.memset(builder, array.data, builder.mul(array.itemsize, array.nitems), 0)
            return array._getvalue()

        return kind(shape, dtype), generate

    return intrinsic(allocate)


_IS_CHECKED = numba.version_info.short <= NEWEST_CHECKED_NUMBA
empty: Any = _allocator(zeroed=False) if _IS_CHECKED else np.empty
zeros: Any = _allocator(zeroed=True) if _IS_CHECKED else np.zeros
