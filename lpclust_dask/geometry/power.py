"""|x| ** p inside kernels, compiled apart for p = 1, p = 2 and any other p.

A kernel takes its exponent as one of three types, so that Numba builds a loop with no branch in it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from numba import typeof, types
from numba.extending import overload

from lpclust_dask.geometry.jit import NO_C_WRAPPER, JitOptions, helper

_INLINED: JitOptions = {"forceinline": True, **NO_C_WRAPPER}


class One(NamedTuple):
    p: float = 1.0


class Two(NamedTuple):
    p: float = 2.0


class Other(NamedTuple):
    p: float


Exponent: TypeAlias = One | Two | Other
Formula: TypeAlias = Callable[[float, Exponent], float]


def exponent(p: float) -> Exponent:
    if p == 1:
        return One()
    if p == 2:
        return Two()
    return Other(float(p))


def power(x: float, exponent: Exponent) -> float:
    """Return |x| ** p."""
    return abs(x) ** exponent.p


def root(x: float, exponent: Exponent) -> float:
    """Return x ** (1/p), which turns a cost into a distance."""
    return x ** (1 / exponent.p)


def _formula_for(exponent: types.Type, one: Formula, two: Formula, other: Formula) -> Formula:
    return {typeof(One()): one, typeof(Two()): two, typeof(Other(1.5)): other}[exponent]


# Numba's strict check would want the same annotations on a chooser, which gets types, as on its formulas.
@overload(power, strict=False, jit_options={**_INLINED, "fastmath": {"contract"}})
def _compiled_power(x: types.Type, exponent: types.Type) -> Formula:
    def one(x: float, exponent: Exponent) -> float:
        return abs(x)

    def two(x: float, exponent: Exponent) -> float:
        return x * x

    def other(x: float, exponent: Exponent) -> float:
        return vector_power(x, exponent.p)

    return _formula_for(exponent, one, two, other)


@overload(root, strict=False, jit_options=_INLINED)
def _compiled_root(x: types.Type, exponent: types.Type) -> Formula:
    def one(x: float, exponent: Exponent) -> float:
        return np.float64(x)

    def two(x: float, exponent: Exponent) -> float:
        return math.sqrt(x)

    def other(x: float, exponent: Exponent) -> float:
        return vector_power(x, 1 / exponent.p)

    return _formula_for(exponent, one, two, other)


_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_L0, _L1, _L2, _L3, _L4, _L5 = (2 / math.log(2) / n for n in range(1, 13, 2))
_E1, _E2, _E3, _E4, _E5, _E6, _E7, _E8 = (math.log(2) ** n / math.factorial(n) for n in range(1, 9))


@helper
def vector_power(x: float, p: float) -> float:
    """Return |x| ** p to nine digits, as exp2(p * log2|x|).

    The C library's pow stops a loop from vectorising. This one is two short series and some bit
    shifts: log2 of the mantissa through artanh, and exp2 of the fraction through Taylor.
    """
    bits = np.float64(abs(x)).view(np.int64)
    twos = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (twos << 52)).view(np.float64)  # between sqrt(1/2) and sqrt(2)
    s = (mantissa - 1) / (mantissa + 1)
    q = s * s
    y = p * (np.int32(twos) + s * (_L0 + q * (_L1 + q * (_L2 + q * (_L3 + q * (_L4 + q * _L5))))))
    whole = np.floor(y + 0.5)
    f = y - whole
    series = 1 + f * (_E1 + f * (_E2 + f * (_E3 + f * (_E4 + f * (_E5 + f * (_E6 + f * (_E7 + f * _E8)))))))
    scale = np.int64((np.int64(np.int32(whole)) + 1023) << 52).view(np.float64)
    return series * scale if (x != 0) & (y > -1000) else 0.0
