"""Draw a share of the data's files or, if those are too few, of their parts."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain, groupby

import numpy as np

from lpclust_dask.arrays import Array
from lpclust_dask.errors import InputError
from lpclust_dask.sources.formats.reader import Reader, opened
from lpclust_dask.sources.planning import FileSegment
from lpclust_dask.sources.source import MAX_SEGMENTS, Source, pack
from lpclust_dask.store.access import is_local
from lpclust_dask.store.tree import concurrently
from lpclust_dask.summary.survey import Drawn, Survey, effective_count

FEWEST_UNITS = 10  # from fewer, the variation between them cannot be told
_UNEVEN = 0.8  # units that count for less than this share of their number are called so
_RANDOM_STREAM = 7  # sets this draw apart from others of the same seed

_Unit = list[FileSegment]


@dataclass(frozen=True)
class FileSample:
    drawn: Drawn
    units: Sequence[_Unit]

    def of(self, source: Source) -> Source:
        """Return the drawn part of the data, which may have been scaled since."""
        segments = list(chain.from_iterable(self.units))
        first = source.pieces[0]
        runs = pack([segment.nbytes for segment in segments], first.options.piece_bytes, MAX_SEGMENTS)
        pieces = [replace(first, segments=tuple(segments[run])) for run in runs]
        return replace(source, pieces=pieces, payloads=[None] * len(pieces))

    def survey(self, source_ids: Array, weights: Array, rows: int) -> Survey:
        """The arrays have an entry for each segment that was read, in order."""
        units = np.repeat(np.arange(len(self.units)), list(map(len, self.units)))
        (filled,) = weights.nonzero()
        filled = filled[np.argsort(source_ids[filled])]
        drawn = self.drawn._replace(rows=rows)
        return Survey(
            drawn, _sizes(self.units), np.bincount(units, weights), source_ids[filled], units[filled]
        )


def draw(source: Source, share: float, seed: int) -> FileSample | None:
    """Return None if that share is all of the data."""
    if share == 1:
        return None
    segments = [segment for piece in source.pieces for segment in piece.segments]
    in_files = [segment for segment in segments if isinstance(segment, FileSegment)]
    if len(in_files) < len(segments):
        raise InputError(
            "`sample` chooses among files and their row groups, which this data does not have; "
            "take a sample of it yourself, or leave `sample` out"
        )
    units = [list(same) for _, same in groupby(in_files, lambda segment: segment.file)]
    name = "files"
    if not _are_enough(units, share):
        remote = not all(is_local(unit[0].file.url) for unit in units)
        units = list(chain.from_iterable(concurrently(_parts, units, remote)))
        name = in_files[0].reader.parts_are_called
    if not _are_enough(units, share):
        raise InputError(_too_few(units, name, share))
    count = round(share * len(units))
    if count == len(units):
        return None
    rng = np.random.default_rng([seed, _RANDOM_STREAM])
    chosen = [units[at] for at in np.sort(rng.choice(len(units), count, replace=False))]
    return FileSample(
        Drawn(name, count, len(units), float(_sizes(chosen).sum() / _sizes(units).sum())), chosen
    )


def _parts(file: _Unit) -> list[_Unit]:
    first = file[0]
    with opened(first.file, first.reader.options) as stored:
        parts = first.reader.parts(stored)
    if parts is None:
        return [[segment] for segment in file]
    return [[replace(first, position=position, nbytes=nbytes)] for position, nbytes in parts]


def _sizes(units: Sequence[_Unit]) -> Array:
    return np.array([max(sum(segment.nbytes for segment in unit), 1) for unit in units], float)


def _are_enough(units: Sequence[_Unit], share: float) -> bool:
    return bool(units) and round(share * effective_count(_sizes(units))) >= FEWEST_UNITS


def _too_few(units: Sequence[_Unit], name: str, share: float) -> str:
    effective = effective_count(_sizes(units)) if units else 0
    uneven = ""
    if effective < _UNEVEN * len(units):
        uneven = f", which are so uneven in size that they count as {effective:,.0f}"
    ways = ["leave `sample` out"]
    if effective > FEWEST_UNITS:
        ways.insert(0, f"use `sample={math.ceil(1000 * FEWEST_UNITS / effective) / 1000:g}` or more")
    if name == Reader.parts_are_called:
        ways.insert(-1, "cut uncompressed files finer with a smaller `piece_bytes`")
    return (
        f"`sample={share:g}` is too little of the data's {len(units):,} {name}{uneven}: an interval needs "
        f"{FEWEST_UNITS} of them; {', or '.join(ways)}"
    )
