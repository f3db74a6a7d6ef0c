"""The core of the nearest-centre search, in vector instructions: a tile of rows against a panel of centres.

A lane of a vector is a centre, and a step of the loop takes one 32-bit word of each row and centre. That is
one column in float32, or four columns of bytes. All sums stay in registers.

The instructions multiply an unsigned byte by a signed one. So centres are stored with OFFSET added, and a
row's sums start from a correction. Without VNNI the sums have 16 bits and may wrap on the way. They end
right if each BLOCK of a row's or a centre's columns is no longer than LONGEST.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils

from lpclust_dask.geometry.jit import instructions
from lpclust_dask.geometry.power import Two
from lpclust_dask.geometry.processor import HAS_VNNI, LANES

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.typing import Signature

_VECTORS = 2  # in a panel
PANEL = _VECTORS * LANES  # centres
TILE = LANES // 2  # rows, whose sums then fill half of the registers
OFFSET = 128 if HAS_VNNI else 64  # with 128, a pair of products could saturate 16 bits
BLOCK = 2**15 if HAS_VNNI else 128  # columns
LONGEST = 2**15 if HAS_VNNI else 181  # whose square fits the sums

_WORD = ir.IntType(32)
_INDEX = ir.IntType(64)
_FLOAT = ir.FloatType()
_WORDS = ir.VectorType(_WORD, LANES)
_HALVES = ir.VectorType(ir.IntType(16), 2 * LANES)
_BYTES = ir.VectorType(ir.IntType(8), 4 * LANES)
_FLOATS = ir.VectorType(_FLOAT, LANES)
_PANEL = ir.VectorType(_FLOAT, PANEL)
_PAIRS = "llvm.x86.avx512.pmaddubs.w.512" if LANES == 16 else "llvm.x86.avx2.pmadd.ub.sw"

_Value: TypeAlias = Any  # llvmlite has no types for its values
_Typed: TypeAlias = "tuple[Signature, Callable[..., _Value]]"
_Step: TypeAlias = Callable[[_Value, _Value, _Value], _Value]  # from a sum and two vectors to the next sum


class _Code:
    """Writes vector instructions into a kernel."""

    def __init__(self, context: BaseContext, builder: ir.IRBuilder, signature: Signature) -> None:
        self.context = context
        self.ir: Any = builder
        self.types = signature.args

    def arrays(self, arguments: Sequence[_Value]) -> list[Callable[..., _Value]]:
        """Return for each array a function from the first indices to their address."""

        def addresses(kind: types.Array, value: _Value) -> Callable[..., _Value]:
            array = self.context.make_array(kind)(self.context, self.ir, value)

            def address(*given: _Value) -> _Value:
                indices = [_INDEX(at) if isinstance(at, int) else at for at in given]
                indices += [_INDEX(0)] * (kind.ndim - len(given))
                return cgutils.get_item_pointer(self.context, self.ir, kind, array, indices)

            return address

        return list(map(addresses, self.types, arguments))

    def load(self, kind: ir.Type, address: _Value, skip: int | _Value = 0) -> _Value:
        return self.ir.load(self._pointer(kind, address, skip), align=1)

    def store(self, value: _Value, address: _Value, skip: int = 0) -> None:
        self.ir.store(value, self._pointer(value.type, address, skip), align=1)

    def _pointer(self, kind: ir.Type, address: _Value, skip: int | _Value) -> _Value:
        first = self.ir.bitcast(address, kind.as_pointer())
        return self.ir.gep(first, [_INDEX(skip) if isinstance(skip, int) else skip])

    def spread(self, value: _Value, lanes: int = LANES) -> _Value:
        first = self.ir.insert_element(ir.VectorType(value.type, lanes)(None), value, _WORD(0))
        return self.ir.shuffle_vector(first, first, ir.VectorType(_WORD, lanes)(None))

    def call(self, name: str, result: ir.Type, *arguments: _Value, **options: object) -> _Value:
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        return self.ir.call(cgutils.get_or_insert_function(self.ir.module, kind, name), arguments, **options)

    def extreme(self, which: str, panel: _Value) -> _Value:
        return self.call(f"llvm.vector.reduce.{which}.v{PANEL}f32", _FLOAT, panel, fastmath=["nnan", "nsz"])

    def add_product(self, total: _Value, a: _Value, b: _Value) -> _Value:
        return self.call(f"llvm.fmuladd.v{LANES}f32", _FLOATS, a, b, total)

    def add_gap(self, total: _Value, a: _Value, b: _Value) -> _Value:
        return self.ir.fadd(total, self.call(f"llvm.fabs.v{LANES}f32", _FLOATS, self.ir.fsub(a, b)))

    def add_byte_products(self, total: _Value, signed: _Value, unsigned: _Value) -> _Value:
        if HAS_VNNI:
            return self.call(f"llvm.x86.avx512.vpdpbusd.{32 * LANES}", _WORDS, total, unsigned, signed)
        pairs = self.call(_PAIRS, _HALVES, self.ir.bitcast(unsigned, _BYTES), self.ir.bitcast(signed, _BYTES))
        return self.ir.bitcast(self.ir.add(self.ir.bitcast(total, _HALVES), pairs), _WORDS)

    def finished(self, total: _Value, correction: _Value) -> _Value:
        """Return a sum of bytes' products in float32. Without VNNI, each half of a lane holds part of it."""
        corrected = self.ir.add(total, self.spread(correction))
        if not HAS_VNNI:
            half = self.spread(_WORD(16))
            corrected = self.ir.ashr(self.ir.add(total, self.ir.shl(corrected, half)), half)
        return self.ir.sitofp(corrected, _FLOATS)

    def sums(
        self, step: _Step, kind: ir.VectorType, rows: list[_Value], panel: _Value, start: _Value, stop: _Value
    ) -> list[list[_Value]]:
        """Return each row's vectors of sums over these words."""
        totals = [[cgutils.alloca_once_value(self.ir, kind(None)) for _ in range(_VECTORS)] for _ in rows]
        with cgutils.for_range(self.ir, stop, start) as word:
            at = self._pointer(_PANEL, panel, word.index)
            centres = [self.load(kind, at, vector) for vector in range(_VECTORS)]
            for row, row_totals in zip(rows, totals, strict=True):
                value = self.spread(self.load(kind.element, row, word.index))
                for total, vector in zip(row_totals, centres, strict=True):
                    self.ir.store(step(self.ir.load(total), value, vector), total)
        return [list(map(self.ir.load, row_totals)) for row_totals in totals]

    def byte_sums(
        self, rows: list[_Value], corrections: list[_Value], panel: _Value, words: _Value
    ) -> list[list[_Value]]:
        """The same for bytes, a block at a time."""
        totals = [[cgutils.alloca_once_value(self.ir, _FLOATS(-0.0)) for _ in range(_VECTORS)] for _ in rows]
        step = _INDEX(BLOCK // 4)
        with cgutils.for_range_slice(self.ir, _INDEX(0), words, step) as (start, block):
            end = self.ir.add(start, step)
            stop = self.ir.select(self.ir.icmp_signed("<", end, words), end, words)
            sums = self.sums(self.add_byte_products, _WORDS, rows, panel, start, stop)
            for row_totals, row_sums, row_corrections in zip(totals, sums, corrections, strict=True):
                correction = self.load(_WORD, row_corrections, block)
                for total, one in zip(row_totals, row_sums, strict=True):
                    self.ir.store(self.ir.fadd(self.ir.load(total), self.finished(one, correction)), total)
        return [list(map(self.ir.load, row_totals)) for row_totals in totals]


@instructions
def score_tile(
    typing_context: object,
    tile: types.Array,
    values: types.Array,
    corrections: types.Array,
    scales: types.Array,
    panel: types.Array,
    panel_scales: types.Array,
    panel_levels: types.Array,
    scores: types.Array,
    minima: types.Array,
    exponent: types.NamedUniTuple,
) -> _Typed:
    """Write the rows' scores at a panel, and lower each lane's minimum.

    `tile` numbers TILE of the rows. A score is the centre's level, plus both scales times the two's product.
    Below p = 2 their l_1 distance takes the place of the product.
    """

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[_Value]
    ) -> None:
        code = _Code(context, builder, signature)
        *arrays, _ = arguments
        number, value, correction, scale, centres, centre_scales, levels, score, least = code.arrays(arrays)
        numbers = [code.ir.zext(code.ir.load(number(at)), _INDEX) for at in range(TILE)]
        rows = list(map(value, numbers))
        words = code.ir.extract_value(context.make_array(panel)(context, builder, arrays[4]).shape, 0)
        if values.dtype == types.int8:
            sums = code.byte_sums(rows, list(map(correction, numbers)), centres(), words)
        else:
            step = code.add_product if exponent.instance_class is Two else code.add_gap
            sums = code.sums(step, _FLOATS, rows, centres(), _INDEX(0), words)
        for at, row_sums in enumerate(sums):
            row_scale = code.spread(code.ir.load(scale(numbers[at])))
            for vector, total in enumerate(row_sums):
                scaled = code.ir.fmul(total, code.load(_FLOATS, centre_scales(), vector))
                new = code.add_product(code.load(_FLOATS, levels(), vector), scaled, row_scale)
                old = code.load(_FLOATS, least(at), vector)
                code.store(new, score(at), vector)
                code.store(code.ir.select(code.ir.fcmp_ordered("<", new, old), new, old), least(at), vector)

    arrays = tile, values, corrections, scales, panel, panel_scales, panel_levels, scores, minima
    return types.void(*arrays, exponent), generate


@instructions
def lanes_up_to(typing_context: object, scores: types.Array, limit: types.Float) -> _Typed:
    """Return a bit for each of a panel's values, which is set if the value is at most the limit."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[_Value]
    ) -> _Value:
        code = _Code(context, builder, signature)
        array, most = arguments
        (address,) = code.arrays([array])
        is_low = code.ir.fcmp_ordered("<=", code.load(_PANEL, address()), code.spread(most, PANEL))
        return code.ir.zext(code.ir.bitcast(is_low, ir.IntType(PANEL)), _INDEX)

    return types.int64(scores, types.float32), generate


@instructions
def nth_lowest(typing_context: object, scores: types.Array, n: types.Integer) -> _Typed:
    """Return the highest of a panel's values that has fewer than n below it."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[_Value]
    ) -> _Value:
        code = _Code(context, builder, signature)
        array, count = arguments
        (address,) = code.arrays([array])
        panel = code.load(_PANEL, address())
        result = cgutils.alloca_once_value(builder, code.extreme("fmin", panel))
        with code.ir.if_then(code.ir.icmp_signed(">", count, count.type(1))):
            below = ir.VectorType(_WORD, PANEL)(None)
            for lane in range(PANEL):
                is_below = code.ir.fcmp_ordered("<", code.spread(code.ir.load(address(lane)), PANEL), panel)
                below = code.ir.add(below, code.ir.zext(is_below, below.type))
            is_low = code.ir.icmp_signed("<", below, code.spread(code.ir.trunc(count, _WORD), PANEL))
            code.ir.store(code.extreme("fmax", code.ir.select(is_low, panel, _PANEL(float("-inf")))), result)
        return code.ir.load(result)

    return types.float32(scores, types.int64), generate


@instructions
def trailing_zeros(typing_context: object, value: types.Integer) -> _Typed:
    """Count the zero bits below the lowest one."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[_Value]
    ) -> _Value:
        return builder.cttz(arguments[0], cgutils.false_bit)

    return types.int64(types.int64), generate
