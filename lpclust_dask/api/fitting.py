"""Where centres come from: a summary of the data, or the caller."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from lpclust_dask.api import model
from lpclust_dask.api.assignment import Assignment
from lpclust_dask.api.curve import Curve
from lpclust_dask.api.job_setup import JobSetup
from lpclust_dask.api.model import Model
from lpclust_dask.api.options import log
from lpclust_dask.api.saved import open_saved, require_kind, require_settings
from lpclust_dask.api.summaries import Summary
from lpclust_dask.arrays import nbytes
from lpclust_dask.engine import labelling
from lpclust_dask.engine.passes import Job
from lpclust_dask.errors import InputError
from lpclust_dask.solve.centres import Centres
from lpclust_dask.sources import Dataset
from lpclust_dask.sources.batches import listed
from lpclust_dask.sources.matching import column_labels, is_mere_numbering
from lpclust_dask.spec import DEFAULT_K_MAX, MAX_K, Spec, summary_spec, whole
from lpclust_dask.store.access import shown
from lpclust_dask.summary.schema import Schema
from lpclust_dask.summary.state import SummaryState

AUTO = "auto"


class Chosen(NamedTuple):
    k: int  # that was asked for; the data may have fewer distinct clusters
    centres: Centres
    curve: Curve | None = None  # if the centres were fitted


@dataclass(frozen=True)
class Fitted:
    """Centres that are still to be fitted to the data."""

    spec: Spec
    k: int | None  # None takes the suggested one, up to `k_max`
    k_max: int
    digest: SummaryState | None
    refine: int

    @classmethod
    def of(
        cls,
        setup: JobSetup,
        k: Any,
        k_max: int | None,
        summary: Any,
        refine: int,
        settings: Mapping[str, Any],
    ) -> Fitted:
        if k is None:
            raise InputError("give --k, as a number or auto, or the --centres of an earlier result")
        if isinstance(k, str) and k != AUTO:
            raise InputError(f"k must be a whole number or auto; got {k!r}")
        k, digest = None if isinstance(k, str) else whole("k", k, 1, MAX_K), None
        if summary is not None:
            digest = require_kind(open_saved(summary, setup.reading.storage_options), Summary)._state
            require_settings(digest.spec, **settings)
        if k_max is None:
            k_max = digest.spec.k_max if digest else DEFAULT_K_MAX
        k_max = k or whole("k_max", k_max, 2, MAX_K)
        return cls(digest.spec if digest else summary_spec(k_max=k_max, **settings), k, k_max, digest, refine)

    @property
    def like(self) -> Schema | None:
        return self.digest.schema if self.digest else None

    def centre_bytes(self, dataset: Dataset) -> int:
        """Return what a pass will send to its tasks, as far as that is known before the fit."""
        copies = 2 if self.refine and self.spec.p < 2 else 1  # each value has a step to try
        return 0 if dataset.sparse else 8 * copies * (self.k or 1) * dataset.d

    def choose(self, setup: JobSetup, job: Job, schema: Schema) -> Chosen:
        digest = self.digest or setup.summarize(job, self.spec, schema)
        report = setup.solve(digest, (self.k,) if self.k else range(1, self.k_max + 1))
        curve = Curve(report)
        k = self.k or _suggested(curve, self.k_max)
        centres = labelling.recover_centres(job, digest, report.labels[k])
        if centres.k < k:
            log.warning("There are only %d distinct clusters, not %d.", centres.k, k)
        return Chosen(k, labelling.refine(job, centres, len(digest.coreset), self.refine), curve)


def _suggested(curve: Curve, k_max: int) -> int:
    result = curve.to_dict()
    if curve.suggested_k is None:
        near = " or ".join(map(str, result["candidates"]))
        raise InputError(
            f"there is no clear k up to {k_max}, so none is suggested; pass a number with --k"
            + (f", such as {near}" if near else "")
            + ", or look further with a larger --k-max"
        )
    log.info("Taking the suggested k, %d.", curve.suggested_k)
    if result["range_too_short"]:
        log.warning("The range may be too short to tell: try a larger --k-max.")
    return curve.suggested_k


@dataclass(frozen=True)
class Given:
    """Centres that the caller has already."""

    model: Model
    like: Schema
    files: tuple[str, ...]  # that they came from
    labels: tuple[str, ...]  # of their columns, if they came as a frame

    @classmethod
    def of(cls, setup: JobSetup, data: Any, centres: Any, k: Any, p: float | None) -> Given:
        found, files = _opened(centres, p, setup.reading.storage_options)
        if not isinstance(found, Model):
            found = Model(
                found, summary_spec(p=2 if p is None else p).p, _assumed(setup, centres, found, data)
            )
        if p is not None and p != found.p:
            raise InputError(f"the centres were fitted with p={found.p:g}, not {p}; leave p out")
        if k is not None and k != found.centres.shape[0]:
            raise InputError(f"there are {found.centres.shape[0]:,} centres, and k is {k!r}; leave k out")
        if found.schema.weights and "weights" not in setup.options:
            log.warning(
                "The centres were fitted with the weights %r; here each row counts once.",
                found.schema.weights,
            )
        like = replace(found.schema, weights=setup.reading.weights, piece_bytes=None)
        return cls(found, like, files, tuple(map(str, column_labels(centres))))

    @property
    def spec(self) -> Spec:
        return summary_spec(p=self.model.p, k_max=1)

    def centre_bytes(self, dataset: Dataset) -> int:
        return nbytes(Centres.given(self.model.centres, self.model.p, dataset.sparse).values)

    def choose(self, setup: JobSetup, job: Job, schema: Schema) -> Chosen:
        names = job.dataset.columns  # those of a file are known only now
        if self.labels and names and names != self.labels and not is_mere_numbering(self.labels, names):
            raise InputError(
                f"the centres have the columns {listed(self.labels)}, and the data {listed(names)}; "
                "name the centres' columns as text, or pass an array to match by position"
            )
        centres = replace(self.model, schema=schema).scaled(job.dataset.sparse)
        return Chosen(centres.k, centres)


def _opened(centres: Any, p: float | None, storage_options: Mapping[str, Any]) -> tuple[Any, tuple[str, ...]]:
    """Return a model, or bare centres; and the files that were read."""
    if isinstance(centres, Assignment):
        return centres._model or model.checked_centres(centres.centres, "centres"), ()
    if not isinstance(centres, str | os.PathLike):
        return model.checked_centres(centres, "centres"), ()
    file, record = model.locate(os.fspath(centres), storage_options)
    if record is None and p is None and not model.is_array_file(centres):
        raise InputError(
            f"{shown(centres)} has no clusters.json to tell how its centres were fitted; give --p, and the "
            "--columns and scaling of that run"
        )
    return model.load(file, record, storage_options), (file,)


def _assumed(setup: JobSetup, centres: Any, matrix: Any, data: Any) -> Schema:
    """Return the schema of bare centres: the call's own scaling, and a frame's names if it has any."""
    scaling = "normalize" if setup.reading.normalize else "none"
    if setup.options.get("standardize"):
        scaling = "standardize"
        log.warning("These centres bring no scaling, so it is measured on this data, and may not be theirs.")
    return Schema(matrix.shape[1], _names_to_match(centres, data), scaling=scaling)


def _names_to_match(centres: Any, data: Any) -> tuple[str, ...] | None:
    """pandas numbers the columns of a frame that was given no names."""
    labels = column_labels(centres)
    names, theirs = tuple(map(str, labels)), map(str, column_labels(data))
    is_unnamed = labels == tuple(range(len(labels))) and is_mere_numbering(names, theirs)
    return None if is_unnamed else names
