"""The names in a result's folder, and how to tell a result's files from the user's.

`assign` writes centres, their record and labels. `select` and `deduplicate` write a list of rows: Parquet
files, and a record whose name readers of Parquet pass over.
"""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from lpclust_dask.errors import InputError
from lpclust_dask.notices import log
from lpclust_dask.records import Record
from lpclust_dask.store.access import StorageOptions, read_bytes, shown
from lpclust_dask.store.publishing import INCOMPLETE, Holdings, Publication
from lpclust_dask.store.tree import Entry, Tree, tree_of
from lpclust_dask.store.urls import for_workers, join

CENTRES = "centres.npy", "centres.npz"
LABELS = "labels"
RECORD = "clusters.json"
RECORD_FORMAT = "lpclust-clusters"

LIST_RECORD = "_rows.json"
LIST_FORMAT = "lpclust-rows"
LIST_VERSION = 1

_PART = r"part-\d{7,}\.parquet"
_RESULT_FILE = re.compile(
    rf"(.*)/(centres\.np[yz]|clusters\.json|labels/(?:cluster=\d+/)?{_PART})", re.DOTALL
)
_LIST_FILE = re.compile(rf"(.*)/({_PART}|_rows\.json)", re.DOTALL)


def part_name(number: int) -> str:
    return f"part-{number:07d}.parquet"


def labels_name(number: int, cluster: int | None = None) -> str:
    folder = LABELS if cluster is None else f"{LABELS}/cluster={cluster}"
    return f"{folder}/{part_name(number)}"


def holdings(folder: str, storage_options: StorageOptions) -> Holdings:
    """Sort what stands under the names that `assign` uses into the files that a run wrote, and the rest."""
    tree = tree_of(folder, storage_options)
    root = tree.path.rstrip("/")
    top = {entry.name: entry for entry in tree.children(root)}
    found = {name for name in (*CENTRES, RECORD, LABELS) if name in top}
    if LABELS in found and top[LABELS].is_folder:
        inside = tree.walk(top[LABELS].path, skip=lambda path: _is_hidden(path.rpartition("/")[2]))
        found = found - {LABELS} | {entry.path.removeprefix(f"{root}/") for entry in inside}
    return _sorted_out(found, _Records(folder, storage_options, top), RECORD, RECORD_FORMAT, _RESULT_FILE)


def list_holdings(folder: str, storage_options: StorageOptions) -> Holdings:
    """Likewise for a list of rows. Its folder is read as one table, so any other file would spoil it."""
    tree = tree_of(folder, storage_options)
    top = {entry.name: entry for entry in tree.children(tree.path.rstrip("/"))}
    found = {name for name in top if name == LIST_RECORD or not _is_hidden(name)}
    return _sorted_out(found, _Records(folder, storage_options, top), LIST_RECORD, LIST_FORMAT, _LIST_FILE)


def publish_list(folder: Publication, figures: Record, files: Sequence[str]) -> None:
    """Add the record to a draft that has the Parquet files, and put it all in place."""
    record = {"format": LIST_FORMAT, "version": LIST_VERSION, **figures, "files": [*files]}
    folder.add(LIST_RECORD, json.dumps(record, indent=1).encode() + b"\n")
    folder.publish([*files, LIST_RECORD], seals=[LIST_RECORD])


def read_record(folder: str, name: str, storage_options: StorageOptions) -> Record:
    """Return a whole result's record, or an empty one if the folder has none of that name."""
    tree = tree_of(folder, storage_options)
    top = {entry.name: entry for entry in tree.children(tree.path.rstrip("/"))}
    refuse_incomplete(folder, top)
    return _Records(folder, storage_options, top).get(name)


def refuse_incomplete(folder: str, names: Collection[str]) -> None:
    if INCOMPLETE in names:
        raise InputError(
            f"{shown(folder)} is incomplete; its file {INCOMPLETE} says where the whole result is"
        )


class _Records(NamedTuple):
    """The JSON files at the top of a folder."""

    folder: str
    storage_options: StorageOptions
    entries: dict[str, Entry]

    def get(self, name: str) -> Record:
        present = name in self.entries and not self.entries[name].is_folder
        return json_object(read_bytes(join(self.folder, name), self.storage_options)) if present else {}


def _sorted_out(
    found: set[str], records: _Records, record_name: str, record_format: str, own_names: re.Pattern[str]
) -> Holdings:
    """A result lists its files in its record, and one that was cut short in its marker."""
    record = records.get(record_name)
    marker = records.get(INCOMPLETE)
    claimed = _texts(marker.get("files"))
    if record.get("format") == record_format:
        claimed += [record_name, *_texts(record.get("files"))]
    ours = {name for name in found.intersection(claimed) if own_names.fullmatch(f"/{name}")}
    return Holdings(sorted(ours), sorted(found - ours), _texts(marker.get("drafts")))


def _is_hidden(name: str) -> bool:
    return name.startswith((".", "_"))


def without_results(entries: list[Entry], tree: Tree, storage_options: StorageOptions) -> list[Entry]:
    """Leave results out of what a folder or a glob found, unless the path spells out their names."""
    parts = tree.path.split("/")
    any_depth = parts.index("**") if "**" in parts else len(parts)

    def is_spelled(folder: str, name: str) -> bool:
        return name.partition("/")[0] in parts[min(folder.count("/") + 1, any_depth) :]

    def passed_over(
        own_names: re.Pattern[str], survey: Callable[[str, StorageOptions], Holdings]
    ) -> dict[str, str]:
        """Return the path of each such file, with its result's folder."""
        suspects: dict[str, set[str]] = {}  # by folder, the names that a result would have
        for match in filter(None, (own_names.fullmatch(entry.path) for entry in entries)):
            folder, name = match.groups()
            if not is_spelled(folder, name):
                suspects.setdefault(folder, set()).add(name)
        return {
            f"{folder}/{name}": folder
            for folder, names in suspects.items()
            for name in names.intersection(survey(tree.url(folder), storage_options).ours)
        }

    results = passed_over(_RESULT_FILE, holdings)
    named = (tree.base or tree.path).rstrip("/")
    lists = {
        path: folder for path, folder in passed_over(_LIST_FILE, list_holdings).items() if folder != named
    }
    if len(results | lists) < len(entries):  # or else the lists are the data
        results |= lists
    for folder in sorted(set(results.values())):
        log.info("Passed over the result in %s.", shown(tree.url(folder)))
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
