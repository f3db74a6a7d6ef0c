"""Replace a set of files in a folder, so that a failure at any point leaves a whole result.

All files are first written to a hidden draft folder. The draft is copied into place, never moved, so it
stays whole until the copy is. Meanwhile a marker says that the folder is incomplete.
"""

from __future__ import annotations

import glob
import json
import os
import re
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import PurePosixPath
from typing import IO, NamedTuple, Self

from lpclust_dask.errors import InputError
from lpclust_dask.notices import log
from lpclust_dask.store import disk
from lpclust_dask.store.access import (
    StorageOptions,
    attempt,
    filesystem,
    folders_for,
    is_local,
    read_bytes,
    shown,
    write_bytes,
    writing,
)
from lpclust_dask.store.audience import ANYONE
from lpclust_dask.store.signals import stopping_cleanly
from lpclust_dask.store.tree import concurrently, exists, tree_of
from lpclust_dask.store.urls import for_workers

INCOMPLETE = "_INCOMPLETE"
_ALIVE = "_writing"
_DRAFT = re.compile(r"_draft-[0-9a-f]{12}")


class Holdings(NamedTuple):
    """What a folder has under the names that a result uses."""

    ours: list[str]  # written by an earlier run
    foreign: list[str]
    drafts: list[str]  # of runs whose publishing was cut short


class Publication:
    """One result on its way into a folder. It is sent to the tasks, which add files to it."""

    def __init__(
        self,
        url: str,
        storage_options: StorageOptions,
        overwrite: bool,
        survey: Callable[[str, StorageOptions], Holdings],
    ) -> None:
        if not url:
            raise InputError("the path of the output is empty")
        if not is_local(url) and glob.has_magic(url):  # readers would take it for a pattern
            raise InputError(f"cannot write to {shown(url)}: choose a name without the wildcards *, ? and [")
        self.url = for_workers(url)
        self.audience = ANYONE  # until the inputs are known
        self._options = storage_options
        self._overwrite = overwrite
        self._survey = survey
        self._draft = f"_draft-{uuid.uuid4().hex[:12]}"
        self._can_delete = True
        self._must_discard = True
        self.replaces = [f"{self.url}/{name}" for name in self._earlier().ours]
        self._most_private = disk.most_private(self.replaces) if is_local(url) else None

    @contextmanager
    def drafting(self) -> Iterator[Self]:
        """Try each kind of request that publishing needs, and remove the draft afterwards."""
        with stopping_cleanly(), folders_for(f"{self.url}/{self._draft}"):
            try:
                self._try_requests()
                yield self
            finally:
                if self._must_discard:
                    self._discard(self._draft)

    def add(self, name: str, content: bytes) -> None:
        with self.adding(name) as file:
            file.write(content)

    @contextmanager
    def adding(self, name: str, lasts: bool = True) -> Iterator[IO[bytes]]:
        """Yield a file of the draft. On a disk, it is as private as the file or the result that it replaces.

        A cluster cannot stop a running task, so one may outlive a cancelled job. On a disk it then finds no
        draft to write to, and in a store it cleans up itself.
        """
        url = f"{self.url}/{self._draft}/{name}"
        if is_local(url):
            self._require_draft()
            for folder in reversed(PurePosixPath(name).parents[:-1]):
                with suppress(OSError):  # it exists, or else the write will say what is wrong
                    os.mkdir(f"{self.url}/{self._draft}/{folder}")
        earlier = f"{self.url}/{name}"
        like = earlier if os.path.isfile(earlier) else self._most_private
        with writing(url, self._options, self.audience, like, lasts) as file:
            yield file
        self._require_draft()

    def read(self, name: str, start: int, stop: int) -> bytes:
        """Return some bytes of a file in the draft, which another task may have added."""
        return read_bytes(f"{self.url}/{self._draft}/{name}", self._options, start, stop)

    def require_deletes(self) -> None:
        """Call this before the draft gets a copy of the data, which must not stay behind."""
        if not self._can_delete:
            raise InputError(
                f"the job keeps a copy of the rows in {shown(self.url)} while it runs, and may not delete "
                "there; allow that, or choose another folder"
            )

    def _require_draft(self) -> None:
        if not exists(f"{self.url}/{self._draft}/{_ALIVE}", self._options):
            with suppress(InputError):  # another task may be removing it too
                self._remove_folder(self._draft)
            raise InputError(f"the workers cannot see {shown(self.url)}; write to S3 or to a shared disk")

    def publish(self, names: Sequence[str], seals: Sequence[str]) -> None:
        """Put the draft's files in place. One of them is among the `seals`, which stand for a whole result.

        An old seal is removed first, and the new one comes last.
        """
        self._must_discard = False
        whole = f"new result is whole in {shown(self.url)}/{self._draft}"
        try:
            earlier = self._earlier()  # again, since hours may have passed
            try:
                self._replace(earlier, names, seals)
            except (InputError, KeyboardInterrupt) as error:  # halfway is the worst place to stop
                self._replace(earlier, names, seals)
                if isinstance(error, KeyboardInterrupt):
                    raise
            for draft in [*filter(_DRAFT.fullmatch, earlier.drafts), self._draft]:
                self._discard(draft)  # if Ctrl-C stops this, `drafting` tries again
        except InputError as error:
            raise InputError(f"{error}. The {whole}", error.may_pass) from None
        except KeyboardInterrupt:
            if self._must_discard:
                log.warning("The result was finished, and is in %s.", shown(self.url))
            else:
                log.warning("The %s.", whole)
            raise
        self._must_discard = False

    def _earlier(self) -> Holdings:
        found = self._survey(self.url, self._options)
        if found.foreign:
            raise InputError(
                f"{shown(self.url)}/{found.foreign[0]} is not part of an earlier result, so even "
                "`overwrite=True` leaves it alone; move it, or choose another folder"
            )
        if found.ours and not self._overwrite:
            state = "an incomplete" if found.drafts else "a"
            raise InputError(
                f"{shown(self.url)} already holds {state} result; "
                "choose another folder, or add `overwrite=True`"
            )
        return found

    def _try_requests(self) -> None:
        alive = f"{self._draft}/{_ALIVE}"
        trial = f"{self._draft}/_trial"
        self._write(alive, b"")
        self._copy(alive, trial)
        try:
            self._remove([trial])
        except InputError as error:
            if error.may_pass:
                raise
            if self.replaces:
                raise InputError(f"{error}. Replacing a result needs deletes; choose a new folder") from None
            self._can_delete = False  # so no marker, which would stay for ever; the seal still tells

    def _replace(self, earlier: Holdings, names: Sequence[str], seals: Sequence[str]) -> None:
        """Every step may be repeated."""

        def place(name: str) -> None:
            self._copy(f"{self._draft}/{name}", name)

        if self._can_delete:
            marker = {
                "note": f"This folder is incomplete. The whole result is in {self._draft}.",
                "drafts": [*earlier.drafts, self._draft],
                "files": sorted({*earlier.ours, *names}),
            }
            self._write(INCOMPLETE, json.dumps(marker, indent=2).encode())
        self._remove(name for name in earlier.ours if name in seals)
        self._remove(sorted(set(earlier.ours).difference(names, seals)))
        concurrently(place, [name for name in names if name not in seals], not is_local(self.url))
        place(next(name for name in names if name in seals))
        if self._can_delete:
            self._remove([INCOMPLETE])
        self._must_discard = True

    def _discard(self, draft: str) -> None:
        try:
            self._remove([f"{draft}/{_ALIVE}"])  # first, so that late tasks see it
            self._remove_folder(draft)
        except InputError:  # the result, or the error that ended the job, matters more
            with suppress(InputError):
                if exists(f"{self.url}/{draft}", self._options):
                    log.warning("Could not remove %s/%s; it is safe to delete.", shown(self.url), draft)

    def _write(self, name: str, content: bytes) -> None:
        write_bytes(f"{self.url}/{name}", content, self._options)

    def _copy(self, source: str, name: str) -> None:
        fs, root = filesystem(self.url, self._options)
        copy = disk.link if is_local(self.url) else fs.cp_file
        target = f"{self.url}/{name}"
        attempt(lambda: copy(f"{root}/{source}", f"{root}/{name}"), target, self._options, verb="write")

    def _remove(self, names: Iterable[str]) -> None:
        """One request for each, because s3fs drops the errors of a bulk delete."""
        fs, root = filesystem(self.url, self._options)

        def remove(name: str) -> None:
            with suppress(FileNotFoundError, NotADirectoryError):
                fs.rm_file(f"{root}/{name}")
            if is_local(self.url) and name.count("/") > 1:  # a cluster's folder goes with its last file
                with suppress(OSError):
                    os.rmdir(os.path.dirname(f"{root}/{name}"))

        def insist(name: str) -> None:
            attempt(lambda: remove(name), f"{self.url}/{name}", self._options, verb="delete")

        concurrently(insist, list(names), not is_local(self.url))

    def _remove_folder(self, name: str) -> None:
        tree = tree_of(f"{self.url}/{name}", self._options)
        if tree.remote:
            entries = tree.walk(tree.path, skip=lambda _: False)
            self._remove(name + entry.path.removeprefix(tree.path) for entry in entries)
        else:
            attempt(lambda: disk.remove_folder(tree.path), f"{self.url}/{name}", self._options, verb="delete")
