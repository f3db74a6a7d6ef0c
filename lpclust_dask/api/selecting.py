"""Take so many rows from a result."""

import os
from dataclasses import replace
from typing import Literal, Unpack

import numpy as np

from lpclust_dask._version import __version__
from lpclust_dask.api.jobs import guard
from lpclust_dask.arrays import Array
from lpclust_dask.errors import InputError
from lpclust_dask.executors.engines import open_executor
from lpclust_dask.model.centres import MAX_CENTRES
from lpclust_dask.model.files import VERSION
from lpclust_dask.notices import Warnings
from lpclust_dask.passes.job import Job
from lpclust_dask.records import Record
from lpclust_dask.schema.options import ALL
from lpclust_dask.settings import READING, Options, Settings, refuse_unused
from lpclust_dask.sources.inputs import planned_files
from lpclust_dask.sources.piece_reader import readers_of
from lpclust_dask.sources.planning import plan
from lpclust_dask.sources.source import Source
from lpclust_dask.spec import DEFAULT_SEED, SELECTIONS, whole
from lpclust_dask.store import results
from lpclust_dask.store.access import Location, shown
from lpclust_dask.store.publishing import Publication
from lpclust_dask.store.urls import for_workers, join

_MOST_ROWS = 2**53
_VERSIONS = {results.RECORD_FORMAT: VERSION, results.LIST_FORMAT: results.LIST_VERSION}


def select(
    result: str | os.PathLike[str],
    rows: int | None,
    output: str | os.PathLike[str],
    by: Literal["even", "central", "outlying"] = "even",
    *,
    without: str | os.PathLike[str] | None = None,
    seed: int = DEFAULT_SEED,
    overwrite: bool = False,
    **options: Unpack[Options],
) -> Record:
    """Take so many rows from the labels of `assign`, and write them with all the labels' columns.

    Parameters
    ----------
    result : path or URL
        The output folder of `assign`.
    rows : int or None
        How many rows to take, exactly. None takes all that `without` leaves.
    output : path or URL
        A folder for the Parquet files. It is written whole or not at all.
    by : "even", "central" or "outlying", default "even"
        "even" draws equally many rows from each cluster, and takes a smaller one whole. The others take each
        cluster's nearest or farthest rows, in proportion to its number of rows.
    without : path or URL, optional
        The output folder of `deduplicate` for the same data. Its rows are never taken.
    seed : int, default 0
        The same seed draws the same rows.
    overwrite : bool, default False
        Replace an earlier selection in `output`.
    **options
        `storage_options`, `scheduler`, `timeout` and `progress`, as for `elbow`.

    Returns
    -------
    dict
        What `lpclust select --json` prints. `rows` were taken of `n`, and `sizes` has those of each cluster.

    Raises
    ------
    InputError
        If the result or a setting cannot be used, or the result has too few rows.
    ClusterError
        If the cluster cannot run the job.

    Examples
    --------
    >>> import tempfile
    >>> import lpclust_dask as lp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result = lp.assign([[0], [1], [2], [3], [100]], 2, f"{folder}/clusters")
    ...     lp.select(f"{folder}/clusters", 3, f"{folder}/subset")["sizes"]
    [2, 1]
    """
    from lpclust_dask.passes import select_rows  # an array needs no pyarrow

    refuse_unused(options, READING, "select")
    settings = Settings.of(options, seed=seed, columns=["row"], format="parquet", doubts=False)
    spec = settings.spec(k_max=1)
    if by not in SELECTIONS:
        raise InputError(f"`by` must be one of {', '.join(SELECTIONS)}; got {by!r}")
    if rows is None and without is None:
        raise InputError("say how many `rows` to take, or give `without` to take all others")
    total = None if rows is None else whole("rows", rows, 1, _MOST_ROWS)
    record = _record(result, results.RECORD, results.RECORD_FORMAT, "assign", settings)
    labels = join(for_workers(result), results.LABELS)
    all_columns = _planned(labels, settings, ALL)
    is_renamed = record["version"] < 4 and "centre_distance" in dict(all_columns.schema.kept)
    distance = "centre_distance" if is_renamed else "distance"
    duplicates, read = _duplicates(without, record, settings) if without else (np.empty(0, np.int64), set())
    rule = select_rows.Rule(record["k"], by, spec.seed, distance, duplicates)

    folder = Publication(os.fspath(output), settings.storage_options, overwrite, results.list_holdings)
    with folder.drafting():
        source = _planned(labels, settings, "row", "cluster", distance)
        with open_executor(labels, source, settings, tasks=select_rows.find_ends) as executor:
            job = Job(settings, spec, source, executor, Warnings(), None)
            guard(folder, job, read)
            sizes, ends = select_rows.find_ends(job, rule, total, record["n"])
            files = select_rows.write_selection(replace(job, source=all_columns), rule, ends, folder)
        figures = {
            "rows": int(sizes.sum()),
            "n": record["n"],
            "by": by,
            "seed": spec.seed,
            "sizes": sizes.tolist(),
        }
        results.publish_list(
            folder, {"made_by": {"version": __version__, "command": "select"}, **figures}, files
        )
    return figures


def _record(folder: object, name: str, kind: str, function: str, settings: Settings) -> Record:
    """Return the record of a folder that this function wrote."""
    if not isinstance(folder, str | os.PathLike):
        raise InputError(f"give the `output` folder of `lp.{function}`; got {type(folder).__name__}")
    record = results.read_record(for_workers(folder), name, settings.storage_options)
    counts = *map(record.get, ("version", "k", "n")), record.get("dropped", 0)
    are_counts = all(type(count) is int for count in counts)
    if record.get("format") != kind or not are_counts or not 0 < record["k"] <= MAX_CENTRES:
        raise InputError(f"{shown(folder)} is not the output folder of `lp.{function}`")
    if record["version"] > _VERSIONS[kind]:
        raise InputError(f"{shown(folder)} is from a newer release; upgrade lpclust-dask")
    return record


def _planned(folder: str, settings: Settings, *columns: str) -> Source:
    return plan(folder, replace(settings.reading, keep=columns))


def _duplicates(folder: Location, labelled: Record, settings: Settings) -> tuple[Array, set[str]]:
    """Return their positions in order, and the files that have them."""
    record = _record(folder, results.LIST_RECORD, results.LIST_FORMAT, "deduplicate", settings)
    dropped = record.get("dropped", 0)
    if record["n"] + dropped != labelled["n"] + labelled.get("dropped", dropped):
        raise InputError(
            f"`without`: {shown(folder)} is from {record['n']:,} rows, and the labels from "
            f"{labelled['n']:,}; give the same data to `lp.deduplicate` and `lp.assign`"
        )
    source = _planned(for_workers(folder), settings)
    rows = np.concatenate([[], *(batch.rows[:, 0] for reader in readers_of(source) for batch in reader)])
    if len(rows) != record.get("duplicates"):
        raise InputError(
            f"`without`: {shown(folder)} has changed since it was written; run `lp.deduplicate` again"
        )
    return np.sort(rows).astype(np.int64), planned_files(source)
