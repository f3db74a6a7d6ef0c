"""Recognise saved summaries among a call's data, and open them as one."""

import os
from collections.abc import Sequence
from typing import TypeAlias

from lpclust_dask import lpc
from lpclust_dask.api.summaries import MedianSketch, Summary
from lpclust_dask.errors import InputError
from lpclust_dask.geometry.objective import Objective
from lpclust_dask.settings import READING, Settings
from lpclust_dask.spec import FAN_IN
from lpclust_dask.store.access import Location, StorageOptions, read_bytes, shown
from lpclust_dask.store.listing import audience_of, matches
from lpclust_dask.store.urls import base_name
from lpclust_dask.summary.state import SummaryState

Saved: TypeAlias = Summary | MedianSketch
SUFFIX = ".lpc"


def is_saved(data: object) -> bool:
    """Is this a summary, a sketch, the name of a .lpc file, or a list of those?"""
    saved = [_is_saved(item) for item in _items(data)]
    if any(saved) and not all(saved):
        raise InputError("saved summaries and data cannot be mixed; run `lp.summarize` on the data first")
    return any(saved)


def read_saved(url: Location, storage_options: StorageOptions) -> Saved:
    state = lpc.loads(read_bytes(url, storage_options), shown(url))
    kind = Summary if state.spec.coreset_size else MedianSketch
    return kind.of(state, audience_of([os.fspath(url)]))


def open_saved(data: object, storage_options: StorageOptions, allow_repeats: bool = False) -> Saved:
    """Return all the summaries or sketches merged, by a tree, so that few are in memory at a time."""
    found = [one for item in _items(data) for one in _expanded(item, storage_options)]
    return _merged(found, storage_options, allow_repeats)


def open_summary(data: object, storage_options: StorageOptions) -> Summary:
    found = open_saved(data, storage_options)
    if not isinstance(found, Summary):
        raise InputError(
            "a median sketch gives the cost at k=1 only; "
            "use `lp.median_sketch`, or run `lp.summarize` on the data"
        )
    return found


def open_median_sketch(data: object, storage_options: StorageOptions) -> MedianSketch:
    found = open_saved(data, storage_options)
    if not isinstance(found, MedianSketch):
        raise InputError("a summary cannot be used as a median sketch; `lp.elbow` with `k=1` gives its cost")
    return found


def require_directions(summary: SummaryState, objective: Objective) -> None:
    """Under a spherical objective, a summary's rows must all have length 1."""
    if not objective.is_spherical:
        return
    if summary.schema.scaling != "normalize":
        raise InputError(
            f'`metric="{objective.metric}"` needs a summary of rows of length 1; '
            "summarize the data with it too"
        )
    if summary.zeros:
        raise InputError(
            f"the summary holds rows of zeros ({summary.zeros:,}), which have no direction; "
            'summarize the data without them, or give the data itself with `missing="drop"`'
        )


def refuse_reading(settings: Settings) -> None:
    if reading := settings.named.keys() & READING:
        raise InputError(
            f"`{min(reading)}` applies to data, and a summary's data has been read; leave it out"
        )


def _items(data: object) -> Sequence[object]:
    return data if isinstance(data, list | tuple) else [data]


def _is_saved(item: object) -> bool:
    if isinstance(item, str | os.PathLike):
        return base_name(item).lower().endswith(SUFFIX)
    return isinstance(item, Summary | MedianSketch)


def _expanded(item: object, storage_options: StorageOptions) -> Sequence[Saved | str]:
    if isinstance(item, Summary | MedianSketch):
        return [item]
    if not isinstance(item, str | os.PathLike):
        raise TypeError(f"expected a summary or the name of a .lpc file; got {type(item).__name__}")
    found = matches(os.fspath(item), storage_options)
    if not found:
        raise InputError(f"no file matches {shown(item)}")
    return found


def _merged(items: list[Saved | str], storage_options: StorageOptions, allow_repeats: bool) -> Saved:
    if len(items) == 1:
        (item,) = items
        return read_saved(item, storage_options) if isinstance(item, str) else item
    step = 1
    while step * FAN_IN < len(items):
        step *= FAN_IN
    groups = [items[start : start + step] for start in range(0, len(items), step)]
    first, *others = [_merged(group, storage_options, allow_repeats) for group in groups]
    try:
        return first.merge(*others, allow_repeats=allow_repeats)  # type: ignore[arg-type]
    except InputError as error:
        names = [shown(item) for item in items if isinstance(item, str)]
        if not names:
            raise
        if len(names) > FAN_IN:
            names = [names[0], "...", names[-1]]
        raise InputError(f"{error} ({', '.join(names)})") from None
