"""`empty` and `zeros` for kernels.

Numba compiles NumPy's as functions of their own, two or three for each type of shape and values. That is a
quarter of a first run. These go straight into the kernel, by private names. An unchecked Numba gets NumPy's.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numba import types
from numba.extending import intrinsic

from lpclust_dask.arrays import Array
from lpclust_dask.kernel_cache import NUMBA_IS_CHECKED

if TYPE_CHECKING:
    from llvmlite.ir import IRBuilder, Value
    from numba.core.base import BaseContext
    from numba.core.typing import Signature


def _allocator(zeroed: bool) -> Callable[..., Array]:
    def allocate(
        typing_context: object, shape: types.Type, dtype: types.NumberClass
    ) -> tuple[Signature, Callable[..., Value]]:
        dimensions = len(shape) if isinstance(shape, types.BaseTuple) else 1
        array_type = types.Array(dtype.dtype, dimensions, "C")

        def generate(
            context: BaseContext, builder: IRBuilder, signature: Signature, arguments: Sequence[Value]
        ) -> Value:
            # Parts of the compiler, which a run from cached kernels does not import.
            from numba.core import cgutils
            from numba.np.arrayobj import _empty_nd_impl, _parse_shape

            lengths = _parse_shape(context, builder, shape, arguments[0])
            array = _empty_nd_impl(context, builder, array_type, lengths)
            if zeroed:
                cgutils.memset(builder, array.data, builder.mul(array.itemsize, array.nitems), 0)
            return array._getvalue()

        return array_type(shape, dtype), generate

    return intrinsic(allocate)


empty: Callable[..., Array] = _allocator(zeroed=False) if NUMBA_IS_CHECKED else np.empty
zeros: Callable[..., Array] = _allocator(zeroed=True) if NUMBA_IS_CHECKED else np.zeros
