"""Decide what the data is and how to cut it up, reading as little of it as possible."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import product
from typing import TYPE_CHECKING, TypeGuard

import numpy as np

from lpclust_dask.arrays import Rows
from lpclust_dask.errors import InputError
from lpclust_dask.requirements import check_extra
from lpclust_dask.schema.batches import Place, RawBatch, ceil_div, listed
from lpclust_dask.schema.fitted import matched
from lpclust_dask.schema.options import ALL, ReadOptions
from lpclust_dask.schema.schema import FolderKey, Schema
from lpclust_dask.sources.folder_keys import folder_keys
from lpclust_dask.sources.formats import FORMATS, choice
from lpclust_dask.sources.formats.reader import Reader, opened, reader_class
from lpclust_dask.sources.in_memory import is_spark
from lpclust_dask.sources.lakehouse.logs import refuse_table_files
from lpclust_dask.sources.lakehouse.opening import is_table_object, snapshot_at, snapshot_of
from lpclust_dask.sources.objects import arrays
from lpclust_dask.sources.source import SegmentPosition, Source, assemble
from lpclust_dask.sources.source_ids import fingerprint, sampled_ranges, stable_hash
from lpclust_dask.store.access import is_local, shown
from lpclust_dask.store.files import StoredFile, open_file
from lpclust_dask.store.listing import concurrently, list_files
from lpclust_dask.store.urls import for_workers

if TYPE_CHECKING:
    import dask.dataframe as dd
    import pandas as pd

    from lpclust_dask.sources.lakehouse.snapshot import Snapshot

SMALL_FILE = 8 << 20  # up to here, one request for everything beats several for its ranges
MAX_FILE_SEGMENTS = 1 << 20
MANY_LOOKALIKES = 1000


def plan(data: object, options: ReadOptions, row_weights: object = None) -> Source:
    """Cut `data` into pieces. The result depends on the data and the options, never on the cluster.

    `data` is a path, folder, glob or URL, a list of those, an array, a sparse matrix or a data
    frame, in memory or on Dask or Spark, an object that speaks Arrow, or a Delta or Iceberg table.
    `row_weights` has a weight for each row of data that is not in files.
    """
    if options.format not in (None, *FORMATS):
        raise InputError(f"`format` must be one of {', '.join(FORMATS)}; got {options.format!r}")
    source = _planned(data, options, row_weights)
    return source.read_as(matched(source.schema, options.fitted, options)) if options.fitted else source


def _planned(data: object, options: ReadOptions, row_weights: object) -> Source:
    if is_spark(data):
        check_extra("pyspark")  # before names are imported that an older one lacks
        from lpclust_dask.sources.objects.spark_frames import plan_spark_frame

        return plan_spark_frame(data, options, row_weights)
    if options.fitted and _is_blank(data):
        return _plan_nothing(_as_fitted(options.fitted, options), options)
    urls = _as_urls(data)
    if row_weights is not None and (urls or is_table_object(data)):
        raise InputError("the weights of rows in files must be a column; name it with `weights`")
    if is_table_object(data):
        snapshot, options = snapshot_of(data, options)
        return _plan_snapshot(snapshot, options)
    if urls:
        return _plan_urls(urls, options)
    return _plan_object(data, options, row_weights)


def _as_urls(data: object) -> list[str]:
    """Return nothing unless the data is a path or a URL, or a list of only those."""
    urls = []
    for item in data if isinstance(data, list | tuple) else [data]:
        if not isinstance(item, str | os.PathLike):
            return []
        urls.append(os.fspath(item))
    return urls


def _plan_object(data: object, options: ReadOptions, row_weights: object) -> Source:
    """These modules import Dask or pyarrow, which an array in memory does without."""
    if row_weights is not None and options.weights:
        raise InputError("give the weights as a column or as an array, not both")
    if _is_dask_frame(data):
        from lpclust_dask.sources.objects.dask_frames import plan_dask_frame

        return plan_dask_frame(data, options, row_weights)
    if _is_frame(data):
        from lpclust_dask.sources.objects.frames import plan_frame

        return plan_frame(data, options, row_weights)
    if arrays.speaks_arrow(data):
        from lpclust_dask.sources.objects.arrow import plan_arrow

        return plan_arrow(data, options, row_weights)
    options.refuse_column_names("an array")
    if arrays.is_lazy(data):
        from lpclust_dask.sources.objects.dask_arrays import plan_dask_array

        return plan_dask_array(data, options, row_weights)
    return arrays.plan_array(data, options, row_weights)


def _is_frame(data: object) -> TypeGuard[pd.DataFrame | pd.Series]:
    return hasattr(data, "iloc") or hasattr(data, "divisions")


def _is_dask_frame(data: object) -> TypeGuard[dd.DataFrame | dd.Series]:
    return _is_frame(data) and arrays.is_lazy(data)


@dataclass(frozen=True)
class FileSegment:
    """All of a file, or one of its equal ranges."""

    file: StoredFile
    position: SegmentPosition
    copy: int  # how many identical files of this name come before it in the plan
    reader: Reader
    nbytes: int

    @property
    def identity(self) -> str | None:
        url, size, version = self.file
        state = f"{shown(url)} {size} {version} {self.position} {self.copy} {self.reader.identity}"
        return state if version else None

    def read(self, payload: None) -> Iterator[tuple[int, RawBatch]]:
        """The first bytes are asked for by this call, and waited for by the first batch."""
        opening = ExitStack()
        size = self.file.size
        file = opening.enter_context(opened(self.file, self.reader.options))
        if self.position.count == 1 and size <= SMALL_FILE:
            file.expect([(0, size)])
        else:
            file.expect([*sampled_ranges(size), (size - self.reader.footer_bytes, size)])

        def batches() -> Iterator[tuple[int, RawBatch]]:
            with opening:
                source_id = stable_hash(
                    fingerprint(file), self.position.index, self.position.count, self.copy
                )
                for batch in self.reader.batches(file, self.position):
                    yield source_id, batch

        return batches()

    def count(self, payload: None) -> int:
        with opened(self.file, self.reader.options) as file:
            return self.reader.count(file, self.position)

    def features_only(self) -> FileSegment:
        return replace(self, reader=self.reader.for_features)

    def held_bytes(self) -> int:
        """Return about how many bytes it will read. A row group goes whole to one range that it spans."""
        if self.position.count == 1:
            return self.nbytes
        with opened(self.file, self.reader.options) as file:
            parts = self.reader.parts(file)
        if not parts:
            return self.nbytes
        start, stop = self.position.bounds(parts[0][0].count)
        return sum(nbytes for part, nbytes in parts if start <= part.index < stop)


def _plan_urls(urls: list[str], options: ReadOptions) -> Source:
    if any(choice.is_zarr(url, options) for url in urls):
        # Like every reader, it is imported when it is needed, which shortens the start of a small job.
        from lpclust_dask.sources.formats.zarr_store import plan_zarr

        urls = list(map(for_workers, urls))
        _refuse_repeats(urls)
        return plan_zarr(urls, options)
    snapshot = snapshot_at(urls[0], options) if len(urls) == 1 else None
    if snapshot:
        return _plan_snapshot(snapshot, options)

    files, passed_over = _list(urls, options)
    name = choice.common_format(files, options)
    refuse_table_files(files, name == "parquet", options.storage_options)
    keys = folder_keys(files)
    reader = _first_reader(reader_class(name), keys, options)
    if reader is None and options.fitted:
        return _plan_nothing(_as_fitted(options.fitted, options), options)
    if reader is None:
        raise InputError(f"there are no rows in {listed([shown(file.url) for file in files], 3)}")
    if not options.format:
        choice.refuse_leftovers(files, passed_over, reader.schema, options)
        reader.refuse_misreading(files)
    names = sorted(file.base_name for file in passed_over)
    notes = (f"Passed over files that are not {name} data: {listed(names)}.",) if names else ()
    schema = replace(reader.schema, notes=notes + reader.schema.notes)
    readers = {one: reader.in_folder(one) for one in set(keys.values())}
    return assemble(_segments(files, [readers[keys[file]] for file in files], options), schema, options)


def _plan_snapshot(snapshot: Snapshot, options: ReadOptions) -> Source:
    schema, files, readers = snapshot.readers(options)
    if files:
        return assemble(_segments(files, readers, options), schema, options)
    return _plan_nothing(schema, options)


def _is_blank(data: object) -> bool:
    """Whether this is a list, an array or a frame with no rows and no columns."""
    if isinstance(data, list | tuple):
        return not data
    return not arrays.is_lazy(data) and getattr(data, "shape", None) in ((0,), (0, 0))


def _as_fitted(fitted: Schema, options: ReadOptions) -> Schema:
    kept = tuple((name, "string") for name in options.keep if name != ALL)
    return Schema(
        fitted.stored_d, fitted.stored_columns, fitted.vector, kept=kept, categorical=fitted.categorical
    )


def _plan_nothing(schema: Schema, options: ReadOptions) -> Source:
    nothing: arrays.ArraySegment[Rows] = arrays.ArraySegment(0, Place(arrays.NAME), 0, schema)
    return arrays.assemble_slices([nothing], [np.empty((0, 0))], options, None)


def _list(urls: list[str], options: ReadOptions) -> tuple[list[StoredFile], list[StoredFile]]:
    """Return the data files, and the others that were found with them."""
    remote = not all(map(is_local, urls))
    files = []
    passed_over = []

    def found_and_chosen(url: str) -> tuple[list[StoredFile], list[StoredFile]]:
        found, named = list_files(url, options.storage_options)
        chosen = found if named else choice.data_files(url, found, options)
        return found, chosen

    for found, chosen in concurrently(found_and_chosen, urls, remote):
        files += chosen
        passed_over += sorted(set(found).difference(chosen))
    _refuse_repeats([file.url for file in files])
    return files, passed_over


def _segments(files: list[StoredFile], readers: Sequence[Reader], options: ReadOptions) -> list[FileSegment]:
    copies = _copy_numbers(files, options, remote=not all(is_local(file.url) for file in files))
    segments = []
    must_ask = True
    for stored, copy, reader in zip(files, copies, readers, strict=True):
        positions = _positions(stored, reader)
        # Asking takes a read, so after one yes the rest are taken on trust.
        if len(positions) > 1 and must_ask:
            with opened(stored, options) as file:
                must_ask = not reader.can_share(file)
            if must_ask:
                segments.append(FileSegment(stored, positions[0], copy, reader, stored.size))
                continue
        for position in positions:
            start, stop = position.bounds(stored.size)
            segments.append(FileSegment(stored, position, copy, reader, stop - start))
    return segments


def _refuse_repeats(urls: Sequence[str]) -> None:
    seen = set()
    for url in urls:
        key = os.path.realpath(url) if is_local(url) else url
        if key in seen:
            raise InputError(f"{shown(url)} is named twice, which would count its rows twice")
        seen.add(key)


def _first_reader(
    kind: type[Reader], keys: dict[StoredFile, tuple[FolderKey, ...]], options: ReadOptions
) -> Reader | None:
    """The first file with rows decides the schema. If none has any, the first with columns does."""
    for or_empty, stored in product((False, True), keys):
        with opened(stored, options) as file:
            reader = kind.inspect(file, replace(options, folder_keys=keys[stored]), or_empty)
            if reader and (or_empty or not reader.schema.is_guess):
                reader.schema.check_width(file.name)
                return reader
    return None


def _positions(file: StoredFile, reader: Reader) -> list[SegmentPosition]:
    splits = reader.splits and not choice.is_compressed(file)
    count = max(ceil_div(file.size, reader.options.piece_bytes), 1) if splits else 1
    if count > MAX_FILE_SEGMENTS:
        raise InputError(
            f"{shown(file.url)} would make over {MAX_FILE_SEGMENTS:,} tasks; raise `piece_bytes`"
        )
    return [SegmentPosition(index, count) for index in range(count)]


def _copy_numbers(files: list[StoredFile], options: ReadOptions, remote: bool) -> list[int]:
    """Number the files that would otherwise share a source id, such as one part-0 copied to two folders."""

    def repeated(keys: Sequence[Hashable]) -> list[StoredFile]:
        counts = Counter(keys)
        return [file for file, key in zip(files, keys, strict=True) if counts[key] > 1]

    def sampled(stored: StoredFile) -> int:
        with open_file(stored, options.storage_options) as file:
            return fingerprint(file)

    lookalikes = repeated([(file.base_name, file.size) for file in files])
    if len(lookalikes) > MANY_LOOKALIKES and all(file.url.startswith("s3") for file in lookalikes):
        # Too many to sample from the client. Equal objects have equal ETags unless uploaded differently.
        lookalikes = repeated([(file.base_name, file.size, file.version) for file in files])
    seen: Counter[int] = Counter()
    numbers = {}
    for file, key in zip(lookalikes, concurrently(sampled, lookalikes, remote), strict=True):
        numbers[file] = seen[key]
        seen[key] += 1
    return [numbers.get(file, 0) for file in files]
