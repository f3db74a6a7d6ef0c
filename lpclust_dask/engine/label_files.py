"""The output folder of `assign`, which holds all of a result or none of it."""

import glob
import io
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

import numpy as np

from lpclust_dask.arrays import Rows
from lpclust_dask.errors import InputError
from lpclust_dask.store.access import attempt, filesystem, for_workers, is_local, shown, write_bytes

OWN_COLUMNS = "row", "cluster"
_RESULTS = "centres.npy", "centres.npz", "labels"  # the centres are removed first and written last
_MARKER = "_writing"


class LabelFolder:
    """Tasks write their parts into a hidden draft folder, which becomes labels/ when all are done.

    A cluster cannot stop a running task, so one may outlive a cancelled job. A marker file in the draft
    tells it whether the job is still there.
    """

    def __init__(self, url: str, overwrite: bool, storage_options: Mapping[str, Any]) -> None:
        self._options = storage_options
        self._url = for_workers(url)
        self._draft = f"_draft-{uuid.uuid4().hex[:12]}"
        self._marker = f"{self._draft}/{_MARKER}"
        if not is_local(url) and glob.has_magic(url):  # fsspec would remove whatever matches
            raise InputError(f"cannot write to {shown(url)}: choose a name without the wildcards *, ? and [")
        if not overwrite and any(self._exists(name) for name in _RESULTS):
            raise InputError(
                f"{shown(url)} already holds a result; choose another folder, or add --overwrite"
            )

    @contextmanager
    def drafting(self) -> Iterator[Self]:
        local = Path(self._url)
        new_folders = [one for one in (local, *local.parents) if is_local(self._url) and not one.exists()]
        try:
            self._write(self._marker, b"")
            yield self
        finally:
            with suppress(InputError):  # the error that ended the job matters more
                self._remove(self._marker)
                self._remove(self._draft)
            with suppress(OSError):  # a folder that holds a result is not empty, and stays
                for folder in new_folders:
                    folder.rmdir()

    def write_part(self, number: int, blocks: Sequence[tuple[Any, ...]]) -> None:
        """Write one piece's (row numbers, labels, kept columns)."""
        import pyarrow as pa
        import pyarrow.parquet as pq

        if not blocks:
            return
        tables = []
        for *own, kept in blocks:
            passed = {} if kept is None else dict(zip(kept.column_names, kept.columns, strict=True))
            tables.append(pa.table(dict(zip(OWN_COLUMNS, own, strict=True)) | passed))
        sink = io.BytesIO()
        pq.write_table(pa.concat_tables(tables), sink)
        self._write(f"{self._draft}/part-{number:07d}.parquet", sink.getvalue())
        if not self._exists(self._marker):  # the job was cancelled, or the disk is not shared
            with suppress(InputError):  # another task may be removing it too
                self._remove(self._draft)
            raise InputError(f"the workers cannot see {shown(self._url)}; write to S3 or to a shared disk")

    def publish(self, centres: Rows) -> None:
        content, dense = io.BytesIO(), isinstance(centres, np.ndarray)
        if dense:
            np.save(content, centres)
        else:
            from scipy.sparse import save_npz

            save_npz(content, centres)
        for name in _RESULTS:
            self._remove(name)
        try:
            self._do(self._draft_to_labels)
            self._remove(f"labels/{_MARKER}")
            self._write("centres.npy" if dense else "centres.npz", content.getvalue())
        except BaseException:
            with suppress(InputError):
                self._remove("labels")
            raise

    def _draft_to_labels(self, fs: Any, path: str) -> None:
        draft, labels = f"{path}/{self._draft}", f"{path}/labels"
        if is_local(self._url):
            fs.mv(draft, labels)
        else:  # an object store cannot rename, and a copy is safe to repeat after an error
            parts = fs.find(draft)
            fs.copy(parts, [labels + part.removeprefix(draft) for part in parts])

    def _exists(self, name: str) -> bool:
        return bool(self._do(lambda fs, path: fs.exists(f"{path}/{name}")))

    def _remove(self, name: str) -> None:
        if self._exists(name):
            self._do(lambda fs, path: fs.rm(f"{path}/{name}", recursive=True))

    def _write(self, name: str, content: bytes) -> None:
        write_bytes(f"{self._url}/{name}", content, self._options)

    def _do(self, action: Callable[[Any, str], Any]) -> Any:
        fs, path = filesystem(self._url, self._options)
        return attempt(lambda: action(fs, path), self._url, self._options, verb="write")
