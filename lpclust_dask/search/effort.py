"""How hard the search works, by the size of the problem. Every figure here was set by measurement."""

import math
from collections.abc import Sequence
from typing import NamedTuple


class Effort(NamedTuple):
    work: float  # the most that gets this effort; see `_work`
    swap_rounds: int  # at most; a round tries a random swap at every k
    patience: int  # rounds in a row that may gain nothing
    least_split_gain: float  # if splitting every cluster saves a smaller share, random swaps gain nothing
    span: float  # the largest k of a run over its smallest; runs are solved side by side
    settling_steps: int  # for a clustering that may be kept
    final_steps: int  # once the held-out rows have joined


# fmt: off
#                 work      rounds  patience  split gain  span      settling  final
THOROUGH = Effort(1e7,      14,     4,        0,          math.inf, 50,       20)
MODERATE = Effort(1e8,      8,      1,        0.035,      1.6,      20,       4)
BRIEF    = Effort(4e8,      3,      1,        0.035,      1.6,      20,       4)
NO_SWAPS = Effort(math.inf, 0,      0,        0,          1.6,      16,       0)
# fmt: on

FEW_CENTRES = 35  # up to here swaps are tried whatever the work, since one misplaced centre shows
_ROW_OVERHEAD = 32  # in columns: what handling a row takes beside its distances
_DOUBLING_K = 16  # at which a swap takes twice as long as at a small k

# Growing k.
GROWTH = 1.6  # the most that k is multiplied by at a time
NEARBY = 1.3  # a k this near the next one up is reached from it, by dropping centres
OVERSHOOT = 1.1  # a run is reached from so many times its largest k
POWER_ITERATIONS = 2  # towards a cluster's principal direction
WORTH_SPLITTING = 0.2  # of the mean gain of the splits that are made together

# Samples.
ROWS_TO_GROW = 64  # for each centre, on the way to a k
ROWS_TO_SETTLE = 128  # for each centre, at a k that is wanted
FEWEST_ROWS = 4096  # in any sample; fewer would save little
NEARLY = 0.8  # a sample with this share of the rows that are wanted will do
SURPRISE = 1.1  # more rows cost this much more than a sample did only if it missed something

# Refining.
STEPS = 3  # after a split or a drop, or in a problem that the search had simplified
STEP_TOLERANCE = 3e-4  # of the cost; a step that gains less is the last
SETTLING_TOLERANCE = 5e-5
REFIT_STEPS = 2  # between two looks at the held-out rows
WORTH_REFITTING = 5e-4  # of their cost
FEWEST_CANDIDATES = 5  # a row that drops have left with fewer is given new ones

# Swaps that are sure to gain.
WORTH_SWAPPING = 3e-4  # of the cost
CLOSE_LOOK = 2e7  # values; beyond them, such swaps are made on the smaller sample of the growth

# Random swaps.
MERGED_GROUPS = 12  # clusters, all of whose mergers are tried as starts for smaller ks
SWAPS_A_ROUND = 4  # at least, however few ks there are
SWAPPED_SHARE = 0.2  # of the centres, at most
SWAPPED_AT_SMALL_K = 3  # centres, at most, where that share is fewer
DROP_NOISE = 0.2  # the spread of the logarithm of a random factor on each centre's loss
PROMISING = 0.05  # of a mean cluster's cost; a trial that is no more above the best is settled
WORTH_A_ROUND = 2e-4  # of the cost, on average over the ks

# Clustering again, to measure the stability at one k.
_RESAMPLING_WORK = 2**19  # rows x columns, in all resamples together, within these limits:
_FEWEST_RESAMPLES = 3
_MOST_RESAMPLES = 20

# The search in shards.
MOST_SHARDED_KS = 64  # each takes several rounds, where one task would reach it from its neighbour
FEWEST_SHARDED_CENTRES = 128  # with fewer, a region would hold too few clusters
MOST_CELLS = 384
ROWS_A_CELL = 64  # of the sample that they are found on
CELL_GROUPS = 32  # by which that sample is ordered
FEWEST_REGIONS = 16  # and so tasks in a round; more would leave more rows on a border
REGION_STEPS = 1  # after a split; the rounds refine further
REGION_POWER_ITERATIONS = 1
ALL_OFFERED_UP_TO = 2**20  # values in the centres; among more, a row looks in its nearest cells only
OFFERED_CENTRES = 320  # about so many are in the cells that a row probes, within these limits:
FEWEST_PROBES = 4
MOST_PROBES = 8
CROWDING = 2  # a row is offered at most so many times the centres that even cells would give it
ROUND_COLUMNS = 200  # narrower rows get more than one round, since theirs are quicker and gain more
TWO_ROUNDS_UP_TO = 4096  # centres; with their many rows each, the search would err more than the sample
MOST_ROUNDS = 8
ROUNDS_ON_THE_SAME_CANDIDATES = 2  # unless swaps have moved much; finding them is most of a round's work
WORTH_ANOTHER_ROUND = 0.01  # of the cost, saved by the last swaps
REFIT_ROUNDS = 2
AUDITED_ROWS = 4096  # compared with every centre, to measure what the probes missed


def effort_for(rows: int, columns: int, ks: Sequence[int]) -> Effort:
    work = _work(rows, columns, ks)
    if max(ks) <= FEW_CENTRES:
        work = min(work, BRIEF.work)
    return next(effort for effort in (THOROUGH, MODERATE, BRIEF, NO_SWAPS) if work <= effort.work)


def next_k(k: int, wanted: int) -> int:
    """Return the first of the fewest equal stages by which k can grow to the k that is wanted."""
    stages = math.ceil(math.log(wanted / k, GROWTH))
    return max(k + 1, round(k * (wanted / k) ** (1 / stages)))


def are_all_offered(k: int, columns: int) -> bool:
    return k * (columns + _ROW_OVERHEAD) <= ALL_OFFERED_UP_TO


def probes_for(k: int, cells: int) -> int:
    return min(max(round(OFFERED_CENTRES * cells / k), FEWEST_PROBES), MOST_PROBES)


def fewest_rounds(k: int, columns: int) -> int:
    return max(2 if k <= TWO_ROUNDS_UP_TO else 1, ROUND_COLUMNS // (columns + _ROW_OVERHEAD))


def resamples_for(rows: int, columns: int) -> int:
    affordable = _RESAMPLING_WORK // (rows * (columns + _ROW_OVERHEAD))
    return min(max(affordable, _FEWEST_RESAMPLES), _MOST_RESAMPLES)


def is_every_k_affordable(rows: int, columns: int, k_max: int) -> bool:
    """Whether to solve the ks that were not asked for as well. The search and the suggestion gain by them."""
    return k_max <= FEW_CENTRES or _work(rows, columns, range(1, k_max + 1)) <= MODERATE.work


def is_one_k_affordable(rows: int, columns: int, k: int) -> bool:
    """Whether a run's largest k gets brief swaps on its own sample, in a search that has no others."""
    return _work(rows, columns, [k]) <= MODERATE.work


def _work(rows: int, columns: int, ks: Sequence[int]) -> float:
    return rows * (columns + _ROW_OVERHEAD) * (len(ks) + sum(ks) / _DOUBLING_K)
