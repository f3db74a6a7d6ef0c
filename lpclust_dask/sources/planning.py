"""Decide what the data is and how to cut it up, reading as little of it as possible."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

from lpclust_dask.errors import InputError
from lpclust_dask.sources import formats, memory
from lpclust_dask.sources.batches import Batch, Part, listed
from lpclust_dask.sources.dataset import Dataset, assemble
from lpclust_dask.sources.managed import refuse_managed_tables
from lpclust_dask.sources.options import ReadOptions
from lpclust_dask.sources.origins import fingerprint, stable_hash
from lpclust_dask.store.access import filesystem, is_local, shown
from lpclust_dask.store.files import SMALL_FILE, StoredFile, open_file
from lpclust_dask.store.listing import concurrently, list_files

MAX_PARTS = 1 << 20
MANY_LOOKALIKES = 1000


def plan(data: Any, options: ReadOptions, row_weights: Any = None) -> Dataset:
    """Cut `data` into pieces. The result depends on the data and the options, never on the cluster.

    `data` is a path, folder, glob or URL, a list of those, an array, a sparse matrix or a data
    frame, in memory or on Dask. `row_weights` has a weight for each row of data that is not in files.
    """
    sources = data if isinstance(data, list | tuple) else [data]
    if sources and all(isinstance(source, str | os.PathLike) for source in sources):
        if row_weights is not None:
            raise InputError("the weights of rows in files must be a column; name it with --weights")
        return _plan_urls([os.fspath(source) for source in sources], options)
    if row_weights is not None and options.weights:
        raise InputError("give the weights as a column or as an array, not both")
    if hasattr(data, "iloc") or hasattr(data, "divisions"):
        from lpclust_dask.sources.frames import plan_frame

        return plan_frame(data, options, row_weights)
    return memory.plan_array(data, options, row_weights)


@dataclass(frozen=True)
class FileSegment:
    """A part of a file."""

    file: StoredFile
    part: Part
    copy: int  # how many identical files of this name come before it in the plan
    reader: formats.Reader

    @property
    def nbytes(self) -> int:
        start, stop = self.part.of(self.file.size)
        return stop - start

    @property
    def identity(self) -> str | None:
        url, size, version = self.file
        return f"{shown(url)} {size} {version} {self.part} {self.copy}" if version else None

    def read(self, payload: None) -> Iterator[tuple[int, Batch]]:
        with formats.opened(self.file, self.reader.options) as file:
            if self.part.count == 1 and file.size <= SMALL_FILE:
                file.hold([(0, file.size)])
            origin = stable_hash(fingerprint(file), self.part.index, self.part.count, self.copy)
            for batch in self.reader.batches(file, self.part):
                yield origin, batch

    def count(self, payload: None) -> int:
        with formats.opened(self.file, self.reader.options) as file:
            return self.reader.count(file, self.part)


def _plan_urls(urls: list[str], options: ReadOptions) -> Dataset:
    if any(formats.is_zarr(url, options) for url in urls):
        from lpclust_dask.sources.formats.zarr_store import plan_zarr

        urls = [filesystem(url)[1] if is_local(url) else url.rstrip("/") for url in urls]
        _refuse_repeats(urls)
        return plan_zarr(urls, options)
    remote = not all(map(is_local, urls))
    listings = concurrently(lambda url: list_files(url, options.storage_options), urls, remote)
    files, passed_over = [], []
    for found, named in listings:
        chosen = found if named else formats.data_files(found, options)
        files += chosen
        passed_over += sorted(file.base_name for file in set(found).difference(chosen))
    _refuse_repeats([file.url for file in files])
    name = formats.common_format(files, options)
    refuse_managed_tables(files, name == "parquet", options.storage_options)

    reader = _first_reader(formats.reader_class(name), files, options)
    segments = [
        FileSegment(file, part, copy, reader)
        for file, copy in zip(files, _copy_numbers(files, options, remote), strict=True)
        for part in _parts(file, reader)
    ]
    notes = (f"Passed over files that are not {name}: {listed(passed_over)}.",) if passed_over else ()
    return assemble(segments, replace(reader.layout, notes=notes + reader.layout.notes), options)


def _refuse_repeats(urls: Sequence[str]) -> None:
    seen = set()
    for url in urls:
        key = os.path.realpath(url) if is_local(url) else url
        if key in seen:
            raise InputError(f"{shown(url)} is named twice, which would count its rows twice")
        seen.add(key)


def _first_reader(
    kind: type[formats.Reader], files: list[StoredFile], options: ReadOptions
) -> formats.Reader:
    """The first file with rows decides the layout. If none has any, the first with columns does."""
    for or_empty, stored in product((False, True), files):
        with formats.opened(stored, options) as file:
            if reader := kind.inspect(file, options, or_empty):
                reader.layout.check_width(file.name)
                return reader
    raise InputError(f"there are no rows in {listed([shown(file.url) for file in files], 3)}")


def _parts(file: StoredFile, reader: formats.Reader) -> list[Part]:
    splits = reader.splits and not formats.is_compressed(file)
    count = max(-(-file.size // reader.options.piece_bytes), 1) if splits else 1
    if count > MAX_PARTS:
        raise InputError(f"{shown(file.url)} would make over {MAX_PARTS:,} tasks; raise --piece-bytes")
    return [Part(index, count) for index in range(count)]


def _copy_numbers(files: list[StoredFile], options: ReadOptions, remote: bool) -> list[int]:
    """Number the files that would otherwise share an origin, such as one part-0 copied to two folders."""

    def repeated(keys: list[Any]) -> list[StoredFile]:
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
