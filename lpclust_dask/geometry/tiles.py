"""The core of the nearest-centre search, in vector instructions: a tile of rows against a panel of centres.

A lane of a vector is a centre, and a step of the loop takes one 32-bit word of each row and centre. That is
one column in float32, or four columns of bytes. All sums stay in registers.

The instructions multiply an unsigned byte by a signed one. So centres are stored with OFFSET added, and a
row's sums start from a correction. Without VNNI the sums have 16 bits and may wrap on the way. They end
right if each BLOCK of a row's or a centre's columns is no longer than LONGEST.
"""

from collections.abc import Callable
from typing import TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils

from lpclust_dask.geometry.power import Two
from lpclust_dask.geometry.processor import HAS_VNNI, LANES
from lpclust_dask.geometry.vectors import INDEX, WORD, Code, Memory, Value, instructions

_VECTORS = 2  # in a panel
PANEL = _VECTORS * LANES  # centres
TILE = LANES // 2  # rows, whose sums then fill half of the registers
OFFSET = 128 if HAS_VNNI else 64  # with 128, a pair of products could saturate 16 bits
BLOCK = 2**15 if HAS_VNNI else 128  # columns
LONGEST = 2**15 if HAS_VNNI else 181  # whose square fits the sums

_FLOAT = ir.FloatType()
_FLOATS = ir.VectorType(_FLOAT, LANES)
_WORDS = ir.VectorType(WORD, LANES)
_HALF_WORDS = ir.VectorType(ir.IntType(16), 2 * LANES)
_BYTES = ir.VectorType(ir.IntType(8), 4 * LANES)
_PANEL = ir.VectorType(_FLOAT, PANEL)
_PAIRS = "llvm.x86.avx512.pmaddubs.w.512" if LANES == 16 else "llvm.x86.avx2.pmadd.ub.sw"

_Step: TypeAlias = Callable[[Code, Value, Value, Value], Value]  # from a sum and two vectors to the next sum
_Sums: TypeAlias = list[list[Value]]  # each row's vectors


@instructions()
def score_tile(
    code: Code,
    tile: Memory,
    values: Memory,
    corrections: Memory,
    scales: Memory,
    panel: Memory,
    panel_scales: Memory,
    panel_levels: Memory,
    scores: Memory,
    minima: Memory,
    is_first: Value,
    exponent: types.NamedUniTuple,
) -> None:
    """Write the scores of the rows that `tile` numbers, and each lane's minimum since the first panel.

    A score is the centre's level, plus both scales times the two's product. Below p = 2 their l_1 distance
    takes the place of the product.
    """
    numbers = [code.ir.zext(code.ir.load(tile[at]), INDEX) for at in range(TILE)]
    rows = [values[number] for number in numbers]
    if values.kind.dtype == types.int8:
        sums = _byte_sums(code, rows, [corrections[number] for number in numbers], panel)
    else:
        step = _add_product if exponent.instance_class is Two else _add_gap
        sums = _sums(code, step, _FLOATS, rows, panel, INDEX(0), panel.length)
    for at, number in enumerate(numbers):
        scale = code.spread(code.ir.load(scales[number]))
        for vector, total in enumerate(sums[at]):
            scaled = code.ir.fmul(total, code.load(_FLOATS, panel_scales[0], vector))
            score = _add_product(code, code.load(_FLOATS, panel_levels[0], vector), scaled, scale)
            earlier = code.ir.select(is_first, score, code.load(_FLOATS, minima[at], vector))
            code.store(score, scores[at], vector)
            code.store(
                code.ir.select(code.ir.fcmp_ordered("<", score, earlier), score, earlier), minima[at], vector
            )


def _sums(
    code: Code, step: _Step, kind: ir.VectorType, rows: list[Value], panel: Memory, start: Value, stop: Value
) -> _Sums:
    """Take the steps from word `start` to word `stop`."""
    totals = [[cgutils.alloca_once_value(code.ir, kind(None)) for _ in range(_VECTORS)] for _ in rows]
    with cgutils.for_range(code.ir, stop, start) as word:
        words = code.after(_PANEL, panel[0], word.index)
        centres = [code.load(kind, words, vector) for vector in range(_VECTORS)]
        for row, row_totals in zip(rows, totals, strict=True):
            value = code.spread(code.load(kind.element, row, word.index))
            for total, vector in zip(row_totals, centres, strict=True):
                code.ir.store(step(code, code.ir.load(total), value, vector), total)
    return [list(map(code.ir.load, row_totals)) for row_totals in totals]


def _byte_sums(code: Code, rows: list[Value], corrections: list[Value], panel: Memory) -> _Sums:
    """Sum each block in integers, and the blocks in float32."""
    totals = [[cgutils.alloca_once_value(code.ir, _FLOATS(None)) for _ in range(_VECTORS)] for _ in rows]
    words = INDEX(BLOCK // 4)
    with cgutils.for_range_slice(code.ir, INDEX(0), panel.length, words) as (start, block):
        end = code.ir.add(start, words)
        stop = code.ir.select(code.ir.icmp_signed("<", end, panel.length), end, panel.length)
        sums = _sums(code, _add_byte_products, _WORDS, rows, panel, start, stop)
        for row_totals, row_sums, row_corrections in zip(totals, sums, corrections, strict=True):
            correction = code.spread(code.load(WORD, row_corrections, block))
            for total, one in zip(row_totals, row_sums, strict=True):
                code.ir.store(code.ir.fadd(code.ir.load(total), _corrected(code, one, correction)), total)
    return [list(map(code.ir.load, row_totals)) for row_totals in totals]


def _add_product(code: Code, total: Value, a: Value, b: Value) -> Value:
    return code.call(f"llvm.fmuladd.v{LANES}f32", _FLOATS, a, b, total)


def _add_gap(code: Code, total: Value, a: Value, b: Value) -> Value:
    return code.ir.fadd(total, code.call(f"llvm.fabs.v{LANES}f32", _FLOATS, code.ir.fsub(a, b)))


def _add_byte_products(code: Code, total: Value, signed: Value, unsigned: Value) -> Value:
    if HAS_VNNI:
        return code.call(f"llvm.x86.avx512.vpdpbusd.{32 * LANES}", _WORDS, total, unsigned, signed)
    pairs = code.call(_PAIRS, _HALF_WORDS, code.ir.bitcast(unsigned, _BYTES), code.ir.bitcast(signed, _BYTES))
    return code.ir.bitcast(code.ir.add(code.ir.bitcast(total, _HALF_WORDS), pairs), _WORDS)


def _corrected(code: Code, total: Value, correction: Value) -> Value:
    """Return a block's sum in float32. Without VNNI, each half of a lane holds a part of it."""
    corrected = code.ir.add(total, correction)
    if not HAS_VNNI:
        half = code.spread(WORD(16))
        corrected = code.ir.ashr(code.ir.add(total, code.ir.shl(corrected, half)), half)
    return code.ir.sitofp(corrected, _FLOATS)


@instructions(types.int64)
def lanes_up_to(code: Code, scores: Memory, limit: Value) -> Value:
    """Return a bit for each of a panel's scores, which is set if the score is at most the float32 limit."""
    is_low = code.ir.fcmp_ordered("<=", code.load(_PANEL, scores[0]), code.spread(limit, PANEL))
    return code.ir.zext(code.ir.bitcast(is_low, ir.IntType(PANEL)), INDEX)


@instructions(types.float32)
def nth_lowest(code: Code, scores: Memory, n: Value) -> Value:
    """Return the highest of a panel's scores that has fewer than n below it."""

    def extreme(which: str, panel: Value) -> Value:
        return code.call(f"llvm.vector.reduce.{which}.v{PANEL}f32", _FLOAT, panel, fastmath=["nnan", "nsz"])

    panel = code.load(_PANEL, scores[0])
    result = cgutils.alloca_once_value(code.ir, extreme("fmin", panel))
    with code.ir.if_then(code.ir.icmp_signed(">", n, INDEX(1))):
        below = ir.VectorType(WORD, PANEL)(None)
        for lane in range(PANEL):
            is_below = code.ir.fcmp_ordered("<", code.spread(code.ir.load(scores[lane]), PANEL), panel)
            below = code.ir.add(below, code.ir.zext(is_below, below.type))
        is_low = code.ir.icmp_signed("<", below, code.spread(code.ir.trunc(n, WORD), PANEL))
        code.ir.store(extreme("fmax", code.ir.select(is_low, panel, _PANEL(float("-inf")))), result)
    return code.ir.load(result)
