"""Settings, their limits, and the sizes that follow from eps."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Integral, Real

from lpclust_dask.errors import InputError

DEFAULT_K_MAX = 20
FAN_IN = 4  # summaries merged at a time; fixed, because the shape of the tree decides the sample
MAX_K = 20_000
MAX_SEED = 2**63 - 1
MAX_SKETCH_BYTES, MAX_CORESET_BYTES = 2**31, 2**33  # counted as float64

_ROOM = 2  # times its share of the coreset, at least, that a part of the data keeps
_FEWEST_ROWS, _FREE_NUMBERS = 512, 2**18  # that it keeps however small it is
_WIDTHS = {"fold": 6.4, "paper": 20.48}  # numbers kept for a row, times eps**2
SKETCHES = tuple(_WIDTHS)
SOLVERS = ("auto", "exhaustive")


@dataclass(frozen=True)
class Spec:
    """Two summaries merge if their columns agree, and all of this but k_max and coreset_size."""

    p: float
    eps: float
    seed: int
    sketch: str
    k_max: int
    width: int  # numbers kept for a coreset row
    coreset_size: int  # 0 for a linear sketch that stands alone
    linear_width: int
    linear_trees: int

    def __post_init__(self) -> None:
        if not 1 <= _real("p", self.p) <= 2:
            raise InputError(f"p must be between 1 (k-medians) and 2 (k-means); got {self.p:g}")
        _check_eps(self.eps)
        _check_sketch(self.sketch)
        whole("seed", self.seed, 0, MAX_SEED)
        whole("k_max", self.k_max, 1, MAX_K)
        whole("width", self.width, 128, 2**22)
        whole("width", self.linear_width, 128, 2**22)
        whole("trees", self.linear_trees, 8, 2**22)
        if self.coreset_size != 0:
            whole("coreset_size", self.coreset_size, max(8, self.k_max), 2**24)

    @property
    def anchors(self) -> int:
        """Groups for the sampler: whole SIMD registers of them, with five places in the coreset each."""
        return min(16 * max(2, math.ceil(1.5 * self.k_max / 16)), self.coreset_size // 5)

    def for_share(self, share: float, d: int) -> Spec:
        """Return the sizes for a part of a job's data, which need not fill a whole coreset.

        They go by powers of 2, so that a checkpoint outlasts a small change in the rest of the data.
        """
        fair = math.ceil(self.coreset_size * 2.0 ** math.ceil(math.log2(_ROOM * max(share, 1e-9))))
        size = max(fair, _FEWEST_ROWS, _FREE_NUMBERS // min(d, self.width))
        return (
            self
            if size >= self.coreset_size
            else replace(self, coreset_size=size, k_max=min(self.k_max, size))
        )


def summary_spec(
    *,
    p: float = 2,
    eps: float = 0.05,
    seed: int = 0,
    sketch: str = "fold",
    k_max: int = DEFAULT_K_MAX,
    width: int | None = None,
    coreset_size: int | None = None,
) -> Spec:
    """Return the sizes that price every k <= k_max within eps, in 9 runs of 10.

    Both errors fall as 1/sqrt(size), and the constants were fitted by measurement. Fitting k centres
    to m rows flatters them by about k/m, so the coreset grows with k_max too: at the default eps by 128
    rows a centre, which falls to 32 between k = 2,048 and 8,192 so that it fits in memory.
    """
    eps, k_max = _check_eps(eps), whole("k_max", k_max, 1, MAX_K)
    if width is None:
        width = max(128, _size(_WIDTHS[_check_sketch(sketch)], eps))
    if coreset_size is None:
        centres = max(32, min(k_max, max(2048, k_max / 4)))
        coreset_size = max(8 * k_max, 256, _size(10.24 * (centres / 32), eps))
    return Spec(
        p=_real("p", p),
        eps=eps,
        seed=whole("seed", seed, 0, MAX_SEED),
        sketch=sketch,
        k_max=k_max,
        width=whole("width", width, 128, 2**22),
        coreset_size=whole("coreset_size", coreset_size, max(8, k_max), 2**24),
        linear_width=384,  # with 96 trees, at most about 10 MB
        linear_trees=96,
    )


def median_spec(
    *,
    p: float = 2,
    eps: float = 0.1,
    seed: int = 0,
    sketch: str = "fold",
    width: int | None = None,
    trees: int | None = None,
) -> Spec:
    """Return the sizes of a linear sketch that prices one cluster within eps, in 9 runs of 10."""
    eps = _check_eps(eps)
    if width is None:
        width = max(128, _size(_WIDTHS[_check_sketch(sketch)], eps))
    if trees is None:
        trees = max(64, _size(6.4, eps))
    width = whole("width", width, 128, 2**22)
    return Spec(
        p=_real("p", p),
        eps=eps,
        seed=whole("seed", seed, 0, MAX_SEED),
        sketch=sketch,
        k_max=1,
        width=width,
        coreset_size=0,
        linear_width=width,
        linear_trees=whole("trees", trees, 8, 2**22),
    )


def checked_ks(k: int | Iterable[int]) -> tuple[int, ...]:
    """Return the values of k in rising order, without repeats."""
    ks = sorted({whole("k", one, 1, MAX_K) for one in (k if isinstance(k, Iterable) else [k])})
    if not ks:
        raise InputError("k is empty; give at least one value, such as 1:20")
    return tuple(ks)


def whole(name: str, value: object, low: int, high: int) -> int:
    """Return a setting as an int, after checking that it is one and lies in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high:,}; got {value!r}")
    return int(value)


def _real(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{name} must be a number; got {value!r}")
    return float(value)


def _check_eps(eps: float) -> float:
    if not 0.005 <= _real("eps", eps) <= 0.5:
        raise InputError(f"eps must be between 0.005 and 0.5; got {eps:g}")
    return float(eps)


def _check_sketch(name: str) -> str:
    if name not in SKETCHES:
        raise InputError(f"sketch must be one of {', '.join(SKETCHES)}; got {name!r}")
    return name


def _size(constant: float, eps: float) -> int:
    return math.ceil(round(constant / eps**2, 6))
