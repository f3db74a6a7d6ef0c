"""Recognise saved summaries among a call's data, and open them as one."""

import os
from collections.abc import Mapping
from typing import Any, TypeVar

from lpclust_dask.api.options import RUNNING
from lpclust_dask.api.summaries import MedianSketch, Summary, load
from lpclust_dask.errors import InputError
from lpclust_dask.spec import FAN_IN, Spec
from lpclust_dask.store.access import shown
from lpclust_dask.store.listing import matches
from lpclust_dask.store.urls import base_name

Kind = TypeVar("Kind", Summary, MedianSketch)
SUFFIX = ".lpc"


def is_saved(data: Any) -> bool:
    """Is this a summary, a sketch, the name of a .lpc file, or a list of those?"""
    items = data if isinstance(data, list | tuple) else [data]
    saved = [
        isinstance(item, Summary | MedianSketch)
        or (isinstance(item, str | os.PathLike) and base_name(item).lower().endswith(SUFFIX))
        for item in items
    ]
    if any(saved) and not all(saved):
        raise InputError("saved summaries and data cannot be mixed; `lpclust sketch` the data first")
    return any(saved)


def open_saved(data: Any, storage_options: Mapping[str, Any] | None, allow_repeats: bool = False) -> Any:
    """Return all the summaries or sketches merged, by a tree, so that few are in memory at a time."""
    items = data if isinstance(data, list | tuple) else [data]
    found = [one for item in items for one in _expanded(item, storage_options)]
    return _merged(found, storage_options, allow_repeats)


def require_kind(found: Any, kind: type[Kind]) -> Kind:
    if isinstance(found, kind):
        return found
    if kind is Summary:
        raise InputError(
            "a median sketch prices k=1 only; use `lpclust median`, or `lpclust sketch` the data"
        )
    raise InputError("a summary cannot be used as a median sketch; `lpclust elbow --k 1` gives its cost")


def require_settings(spec: Spec, **asked: Any) -> None:
    """A summary brings its own settings. Ignoring others would give a wrong number in silence."""
    for name, value in asked.items():
        own = spec.linear_trees if name == "trees" else getattr(spec, name)
        if value != own:
            raise InputError(f"the summary was made with {name}={own}, not {value}; leave {name} out")


def refuse_reading(options: Mapping[str, Any]) -> None:
    for name in sorted(options.keys() - RUNNING):
        raise InputError(f"{name} applies to data, and a summary's data has been read; leave {name} out")


def _expanded(item: Any, storage_options: Mapping[str, Any] | None) -> list[Any]:
    if isinstance(item, Summary | MedianSketch):
        return [item]
    found = matches(os.fspath(item), storage_options)
    if not found:
        raise InputError(f"no file matches {shown(item)}")
    return found


def _merged(items: list[Any], storage_options: Mapping[str, Any] | None, allow_repeats: bool) -> Any:
    if len(items) == 1:
        return load(items[0], storage_options) if isinstance(items[0], str) else items[0]
    step = 1
    while step * FAN_IN < len(items):
        step *= FAN_IN
    groups = [items[start : start + step] for start in range(0, len(items), step)]
    first, *others = (_merged(group, storage_options, allow_repeats) for group in groups)
    try:
        return first.merge(*others, allow_repeats=allow_repeats)
    except InputError as error:
        names = [shown(item) for item in items if isinstance(item, str)]
        listed = ", ".join(names if len(names) <= FAN_IN else [names[0], "...", names[-1]])
        raise InputError(f"{error} ({listed})" if names else str(error)) from None
