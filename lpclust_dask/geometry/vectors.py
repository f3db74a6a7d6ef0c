"""How a kernel gets instructions that the compiler would not find by itself."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from lpclust_dask.arrays import Array
from lpclust_dask.geometry.processor import LANES

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.typing import Signature

Value: TypeAlias = Any  # llvmlite has no types for its values

WORD = ir.IntType(32)
INDEX = ir.IntType(64)
_CACHE_LINE = 64  # bytes


def aligned_zeros(shape: tuple[int, ...], dtype: type) -> Array:
    """A vector that straddles two cache lines takes twice as long to load."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    spare = np.zeros(size + _CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, spare, -spare.ctypes.data % _CACHE_LINE)


class Code:
    """Writes instructions into a kernel."""

    def __init__(self, context: BaseContext, builder: ir.IRBuilder) -> None:
        self.context = context
        self.ir: Any = builder

    def load(self, kind: ir.Type, address: Value, skip: int | Value = 0) -> Value:
        """Load a value of any kind, after skipping so many like it."""
        return self.ir.load(self.after(kind, address, skip), align=1)

    def store(self, value: Value, address: Value, skip: int = 0) -> None:
        self.ir.store(value, self.after(value.type, address, skip), align=1)

    def after(self, kind: ir.Type, address: Value, skip: int | Value) -> Value:
        return self.ir.gep(self.ir.bitcast(address, kind.as_pointer()), [_as_index(skip)])

    def spread(self, value: Value, lanes: int = LANES) -> Value:
        first = self.ir.insert_element(ir.VectorType(value.type, lanes)(None), value, WORD(0))
        return self.ir.shuffle_vector(first, first, ir.VectorType(WORD, lanes)(None))

    def call(self, name: str, result: ir.Type, *arguments: Value, **options: object) -> Value:
        """Call one of LLVM's own functions."""
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        return self.ir.call(cgutils.get_or_insert_function(self.ir.module, kind, name), arguments, **options)


class Memory:
    """An array, as the instructions get it."""

    def __init__(self, code: Code, kind: types.Array, value: Value) -> None:
        self.kind = kind
        self._code = code
        self._array = code.context.make_array(kind)(code.context, code.ir, value)

    def __getitem__(self, index: int | Value) -> Value:
        """Return the address of a row or an item."""
        indices = [_as_index(index)] + [INDEX(0)] * (self.kind.ndim - 1)
        return cgutils.get_item_pointer(self._code.context, self._code.ir, self.kind, self._array, indices)

    @property
    def length(self) -> Value:
        return self._code.ir.extract_value(self._array.shape, 0)


def _as_index(index: int | Value) -> Value:
    return INDEX(index) if isinstance(index, int) else index


def instructions(result: types.Type = types.void) -> Callable[[Callable[..., Value]], Callable[..., Any]]:
    """Make a function for kernels out of one that writes its code.

    That one gets a `Code` first, a `Memory` for each array, and the type of any tuple.
    """

    def decorate(write: Callable[..., Value]) -> Callable[..., Any]:
        def generate(
            context: BaseContext, builder: ir.IRBuilder, signature: Signature, packed: Sequence[Value]
        ) -> Value:
            code = Code(context, builder)

            def argument(kind: types.Type, value: Value) -> object:
                if isinstance(kind, types.Array):
                    return Memory(code, kind, value)
                return kind if isinstance(kind, types.BaseTuple) else value

            return write(code, *map(argument, signature.args[0], cgutils.unpack_tuple(builder, packed[0])))

        def typed(typing_context: object, *kinds: types.Type) -> tuple[Signature, Callable[..., Value]]:
            return result(types.StarArgTuple.from_types(kinds)), generate

        return intrinsic(typed)

    return decorate


@instructions(types.int64)
def trailing_zeros(code: Code, value: Value) -> Value:
    """Count the zero bits below the lowest one of 64."""
    return code.ir.cttz(value, cgutils.false_bit)
