"""The defaults and limits of the settings, and the sizes that follow from eps."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Integral, Real

from lpclust_dask.errors import InputError

DEFAULT_P = 2
DEFAULT_EPS = 0.05
DEFAULT_MEDIAN_EPS = 0.1  # of a linear sketch that stands alone
DEFAULT_SEED = 0
DEFAULT_SKETCH = "fold"
DEFAULT_SOLVER = "auto"
DEFAULT_K_MAX = 20

FAN_IN = 4  # summaries merged at a time; fixed, because the shape of the tree decides the sample
MAX_K = 100_000
MAX_K_BELOW_P_2 = 20_000  # only means can be put together from shards, so other centres need one process
MAX_PASSES = 1000  # of refining
MAX_SEED = 2**63 - 1
MAX_SKETCH_BYTES = 2**31  # counted as float64
MAX_CORESET_BYTES = 2**33  # likewise, for a coreset that cannot stay in shards
MIN_WIDTH = 128
STABLE = 0.8  # the least stability of clusters that can be relied on

_FLOAT64_BYTES = 8
_MAX_WIDTH = 2**22
_MIN_TREES = 8
_MAX_TREES = 2**22
_MIN_CORESET_SIZE = 8
_MAX_CORESET_SIZE = 2**24
_MIN_EPS = 0.005
_MAX_EPS = 0.5

# A part of the data keeps at least _ROOM times its share of the coreset. However small it is, it may keep
# _FEWEST_ROWS rows, or as many as hold FREE_NUMBERS numbers.
_ROOM = 2
_FEWEST_ROWS = 512
FREE_NUMBERS = 2**18
_SMALLEST_SHARE = 1e-9  # stands in for 0, which has no logarithm
_STEPS_AN_OCTAVE = 16  # of the shares of a coreset that stays in shards

NUMBERS_A_TASK = 2**26  # of a coreset that is searched whole
_NUMBERS_BESIDE_A_ROW = 32  # what the search keeps for it

_ANCHORS_PER_CENTRE = 1.5
_ANCHORS_PER_REGISTER = 16
_ROWS_PER_ANCHOR = 5  # of the coreset, at least

# Default sizes are these constants over eps**2, but no less than a floor.
_TREES = 6.4
_FEWEST_DEFAULT_TREES = 64
_CORESET_ROWS = 10.24  # for up to _FREE_CENTRES centres, and more in proportion
_FREE_CENTRES = 32
_FULLY_COUNTED_CENTRES = 2048  # beyond which a centre counts for less, down to a quarter
_FEWEST_DEFAULT_ROWS = 256
_FEWEST_ROWS_PER_CENTRE = 8
_WIDTHS = {"fold": 6.4, "paper": 20.48}  # numbers kept for a row
_WIDEST = {"fold": 10.24, "paper": 0}  # columns that are kept as they are

SKETCHES = tuple(_WIDTHS)
LP = "lp"
COSINE = "cosine"
METRICS = (LP, COSINE)
SELECTIONS = ("even", "central", "outlying")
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
    widest: int = 0  # until the data is known: the most columns that `for_data` keeps instead of sketching

    def __post_init__(self) -> None:
        checked_p(self.p)
        _check_eps(self.eps)
        _check_sketch(self.sketch)
        whole("seed", self.seed, 0, MAX_SEED)
        whole("k_max", self.k_max, 1, MAX_K)
        if self.p < 2 and self.k_max > MAX_K_BELOW_P_2:
            raise InputError(
                f"below p=2, k is at most {MAX_K_BELOW_P_2:,}; got {self.k_max:,}, which needs `p=2`"
            )
        whole("width", self.width, MIN_WIDTH, _MAX_WIDTH)
        whole("width", self.linear_width, MIN_WIDTH, _MAX_WIDTH)
        whole("width", self.widest, 0, _MAX_WIDTH)
        whole("trees", self.linear_trees, _MIN_TREES, _MAX_TREES)
        if self.coreset_size != 0:
            whole("coreset_size", self.coreset_size, max(_MIN_CORESET_SIZE, self.k_max), _MAX_CORESET_SIZE)

    @property
    def anchors(self) -> int:
        """Groups for the sampler: whole SIMD registers of them, with a few places in the coreset each."""
        registers = max(2, math.ceil(_ANCHORS_PER_CENTRE * self.k_max / _ANCHORS_PER_REGISTER))
        return min(registers * _ANCHORS_PER_REGISTER, self.coreset_size // _ROWS_PER_ANCHOR)

    def for_data(self, d: int, is_sparse: bool) -> Spec:
        """Return the sizes for these rows. A sketch that would save little is not worth losing the columns.

        Sparse rows keep their columns anyway, for as long as that is smaller than sketching them.
        """
        settled = replace(self, widest=0)
        if is_sparse or not self.width < d <= self.widest:
            return settled
        widened = replace(settled, width=d)
        return widened if widened.is_sharded(d) or fits_one_process(self.coreset_size, d) else settled

    def is_widened(self, d: int) -> bool:
        """Whether the width is one that `for_data` makes of the default."""
        default = summary_spec(eps=self.eps, sketch=self.sketch)
        return default.width < self.width == d <= default.widest

    def is_sharded(self, d: int) -> bool:
        """Whether a full coreset would stay in shards. That needs means, of the data's own columns."""
        keeps_columns = self.sketch == "fold" and d <= self.width
        return self.p == 2 and keeps_columns and is_large(self.coreset_size, d)

    def rows_for(self, k: int) -> int:
        """Return how many of the coreset's rows a smaller k needs."""
        ratio = _default_coreset_size(k, self.eps) / _default_coreset_size(self.k_max, self.eps)
        return max(k, round(self.coreset_size * ratio))

    def for_share(self, share: float, d: int) -> Spec:
        """Return the sizes for a part of a job's data, which need not fill a whole coreset.

        They go by steps, so that a checkpoint outlasts a small change in the rest of the data. Shards are
        never reduced together, so there a part keeps just its share, and a piece's share is `in_fine_steps`.
        """
        if not self.is_sharded(d):
            share = 2.0 ** math.ceil(math.log2(_ROOM * max(share, _SMALLEST_SHARE)))
        fair = math.ceil(self.coreset_size * share)
        size = max(fair, _FEWEST_ROWS, FREE_NUMBERS // min(d, self.width))
        if size >= self.coreset_size:
            return self
        return replace(self, coreset_size=size, k_max=min(self.k_max, size))


def summary_spec(
    *,
    p: float = DEFAULT_P,
    eps: float = DEFAULT_EPS,
    seed: int = DEFAULT_SEED,
    sketch: str = DEFAULT_SKETCH,
    k_max: int = DEFAULT_K_MAX,
    width: int | None = None,
    coreset_size: int | None = None,
) -> Spec:
    """Return the sizes that estimate the cost at every k <= k_max within eps, in 9 runs of 10.

    Both errors fall as 1/sqrt(size), and the constants were fitted by measurement. Fitting k centres
    to m rows flatters them by about k/m, so the coreset grows with k_max too: at the default eps by 128
    rows a centre, which falls to 32 between k = 2,048 and 8,192 so that it fits in memory.
    """
    eps = _check_eps(eps)
    k_max = whole("k_max", k_max, 1, MAX_K)
    widest = 0
    if width is None:
        width = default_width(sketch, eps)
        widest = _size(_WIDEST[sketch], eps)
    if coreset_size is None:
        coreset_size = _default_coreset_size(k_max, eps)
    return Spec(
        p=_real("p", p),
        eps=eps,
        seed=whole("seed", seed, 0, MAX_SEED),
        sketch=sketch,
        k_max=k_max,
        width=whole("width", width, MIN_WIDTH, _MAX_WIDTH),
        coreset_size=whole("coreset_size", coreset_size, max(_MIN_CORESET_SIZE, k_max), _MAX_CORESET_SIZE),
        linear_width=384,  # with 96 trees, at most about 10 MB
        linear_trees=96,
        widest=widest,
    )


def default_width(sketch: str, eps: float) -> int:
    return max(MIN_WIDTH, _size(_WIDTHS[_check_sketch(sketch)], eps))


def _default_coreset_size(k_max: int, eps: float) -> int:
    counted = min(k_max, max(_FULLY_COUNTED_CENTRES, k_max / 4))
    growth = max(_FREE_CENTRES, counted) / _FREE_CENTRES
    fewest = max(_FEWEST_ROWS_PER_CENTRE * k_max, _FEWEST_DEFAULT_ROWS)
    return max(fewest, _size(_CORESET_ROWS * growth, eps))


def in_fine_steps(share: float) -> float:
    """Round a share down, by 4% at most."""
    octaves = math.log2(max(share, _SMALLEST_SHARE))
    return 2.0 ** (math.floor(octaves * _STEPS_AN_OCTAVE) / _STEPS_AN_OCTAVE)


def most_rows_in_a_task(d: int) -> int:
    return NUMBERS_A_TASK // (d + _NUMBERS_BESIDE_A_ROW)


def is_large(coreset_rows: int, d: int) -> bool:
    return coreset_rows > most_rows_in_a_task(d)


def fits_one_process(coreset_rows: int, d: int) -> bool:
    return coreset_rows * d * _FLOAT64_BYTES <= MAX_CORESET_BYTES


def median_spec(
    *,
    p: float = DEFAULT_P,
    eps: float = DEFAULT_MEDIAN_EPS,
    seed: int = DEFAULT_SEED,
    sketch: str = DEFAULT_SKETCH,
    width: int | None = None,
    trees: int | None = None,
) -> Spec:
    """Return the sizes of a linear sketch that estimates one cluster's cost within eps, in 9 runs of 10."""
    eps = _check_eps(eps)
    if width is None:
        width = default_width(sketch, eps)
    if trees is None:
        trees = max(_FEWEST_DEFAULT_TREES, _size(_TREES, eps))
    width = whole("width", width, MIN_WIDTH, _MAX_WIDTH)
    return Spec(
        p=_real("p", p),
        eps=eps,
        seed=whole("seed", seed, 0, MAX_SEED),
        sketch=sketch,
        k_max=1,
        width=width,
        coreset_size=0,
        linear_width=width,
        linear_trees=whole("trees", trees, _MIN_TREES, _MAX_TREES),
    )


def checked_ks(k: int | Iterable[int]) -> tuple[int, ...]:
    """Return the values of k in rising order, without repeats."""
    given = k if isinstance(k, Iterable) else [k]
    ks = sorted({whole("k", one, 1, MAX_K) for one in given})
    if not ks:
        raise InputError("`k` is empty; give at least one value, such as `k=range(1, 21)`")
    return tuple(ks)


def whole(name: str, value: object, low: int, high: int) -> int:
    """Return the argument `name` as an int, after checking that it is one and lies in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"`{name}` must be a whole number from {low} to {high:,}; got {value!r}")
    return int(value)


def _real(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"`{name}` must be a number; got {value!r}")
    return float(value)


def checked_p(value: object) -> float:
    p = _real("p", value)
    if not 1 <= p <= 2:
        raise InputError(f"`p` must be between 1 (k-medians) and 2 (k-means); got {p:g}")
    return p


def _check_eps(eps: float) -> float:
    if not _MIN_EPS <= _real("eps", eps) <= _MAX_EPS:
        raise InputError(f"`eps` must be between {_MIN_EPS} and {_MAX_EPS}; got {eps:g}")
    return float(eps)


def _check_sketch(name: str) -> str:
    if name not in SKETCHES:
        raise InputError(f"`sketch` must be one of {', '.join(SKETCHES)}; got {name!r}")
    return name


def _size(constant: float, eps: float) -> int:
    return math.ceil(round(constant / eps**2, 6))


def checked_max_size(value: object) -> float | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Real) or not 1 <= float(value) <= MAX_K:
        raise InputError(
            f"`max_size` must be a multiple of the mean size, from 1 up, such as 1.1; got {value!r}"
        )
    return float(value)
