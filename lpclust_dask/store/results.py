"""The names in a result's folder, and how to tell a result's files from the user's."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence

from lpclust_dask.errors import InputError
from lpclust_dask.notices import log
from lpclust_dask.records import Record
from lpclust_dask.store.access import StorageOptions, read_bytes, shown
from lpclust_dask.store.publishing import INCOMPLETE, Holdings
from lpclust_dask.store.tree import Entry, Tree, tree_of
from lpclust_dask.store.urls import for_workers, join

CENTRES = "centres.npy", "centres.npz"
LABELS = "labels"
RECORD = "clusters.json"
RECORD_FORMAT = "lpclust-clusters"

_RESULT_FILE = re.compile(r"(.*)/(centres\.np[yz]|clusters\.json|labels/part-\d{7,}\.parquet)", re.DOTALL)


def part_name(number: int) -> str:
    return f"{LABELS}/part-{number:07d}.parquet"


def holdings(folder: str, storage_options: StorageOptions) -> Holdings:
    """Sort what stands under a result's names into the files that a run wrote, and the rest.

    A result lists its files in its record, and one that was cut short in its marker.
    """
    tree = tree_of(folder, storage_options)
    root = tree.path.rstrip("/")
    top = {entry.name: entry for entry in tree.children(root)}
    found = {name: top[name] for name in (*CENTRES, RECORD, LABELS) if name in top}
    if LABELS in found and found[LABELS].is_folder:
        inside = tree.children(found.pop(LABELS).path)
        found |= {f"{LABELS}/{x.name}": x for x in inside if not x.name.startswith((".", "_"))}

    def content(name: str) -> Record:
        present = name in top and not top[name].is_folder
        return json_object(read_bytes(join(folder, name), storage_options)) if present else {}

    record = content(RECORD)
    marker = content(INCOMPLETE)
    claimed = _texts(marker.get("files"))
    if record.get("format") == RECORD_FORMAT:
        claimed += [RECORD, *_texts(record.get("files"))]
    ours = {name for name in found.keys() & claimed if _RESULT_FILE.fullmatch(f"/{name}")}
    return Holdings(sorted(ours), sorted(found.keys() - ours), _texts(marker.get("drafts")))


def without_results(entries: list[Entry], tree: Tree, storage_options: StorageOptions) -> list[Entry]:
    """Leave results out of what a folder or a glob found, unless the path spells out their names."""
    parts = tree.path.split("/")
    any_depth = parts.index("**") if "**" in parts else len(parts)

    def is_spelled(folder: str, name: str) -> bool:
        return name.partition("/")[0] in parts[min(folder.count("/") + 1, any_depth) :]

    suspects: dict[str, set[str]] = {}  # by folder, the names that a result would have
    for entry in entries:
        if match := _RESULT_FILE.fullmatch(entry.path):
            folder, name = match.groups()
            if not is_spelled(folder, name):
                suspects.setdefault(folder, set()).add(name)
    results: set[str] = set()
    for folder in sorted(suspects):
        ours = suspects[folder].intersection(holdings(tree.url(folder), storage_options).ours)
        if ours:
            log.info("Passed over the result in %s.", shown(tree.url(folder)))
            results.update(f"{folder}/{name}" for name in ours)
    return [entry for entry in entries if entry.path not in results]


def refuse_results_among(urls: Sequence[str], storage_options: StorageOptions) -> None:
    """Stop at a result's file in a list of data, where a shell's * puts it."""
    found = [_RESULT_FILE.fullmatch(for_workers(url)) for url in urls]
    if all(found):  # the results are what is asked for
        return
    for match in filter(None, found):
        folder, name = match.groups()
        if name in holdings(folder, storage_options).ours:
            raise InputError(
                f"{shown(match[0])} is a result of `lp.assign`, not data; "
                "leave it out, or put the glob in quotes"
            )


def json_object(content: bytes) -> Record:
    """Return the object in a JSON file, or an empty one: a file of that name may be another program's."""
    try:
        value = json.loads(content)
    except (ValueError, RecursionError):
        return {}
    return value if isinstance(value, dict) else {}


def _texts(value: object) -> list[str]:
    return [item for item in value if isinstance(item, str)] if isinstance(value, list) else []
