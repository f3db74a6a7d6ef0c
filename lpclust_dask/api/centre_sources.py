"""Where the centres of `assign` come from: a fit to a summary of the data, or the caller."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from typing import NamedTuple

from lpclust_dask.api.assignment import Assignment
from lpclust_dask.api.job_setup import JobSetup
from lpclust_dask.api.options import Keywords, log
from lpclust_dask.api.saved import open_summary, require_settings
from lpclust_dask.arrays import Rows, nbytes
from lpclust_dask.engine.final_stage import Request
from lpclust_dask.engine.fitting import fitted_model
from lpclust_dask.engine.passes import Job
from lpclust_dask.engine.solved import Solved
from lpclust_dask.errors import InputError
from lpclust_dask.geometry.objective import Objective
from lpclust_dask.model import files
from lpclust_dask.model.centres import Centres, checked_centres
from lpclust_dask.model.model import Model
from lpclust_dask.selection.suggest import Suggestion
from lpclust_dask.solve.workers import Held
from lpclust_dask.sources import Dataset
from lpclust_dask.sources.batches import listed
from lpclust_dask.sources.matching import column_labels, is_mere_numbering
from lpclust_dask.spec import DEFAULT_K_MAX, MAX_K, Spec, summary_spec, whole
from lpclust_dask.store.access import StorageOptions, shown
from lpclust_dask.summary.schema import Schema
from lpclust_dask.summary.state import SummaryState

AUTO = "auto"


class Chosen(NamedTuple):
    model: Held[Model]
    centres: Held[Centres]  # the model's, as the rows are read
    solved: Solved | None = None  # if they were fitted
    k: int = 0  # that they were fitted for


@dataclass(frozen=True)
class Fitted:
    """Centres that are still to be fitted to the data."""

    spec: Spec
    k: int | None  # None takes the suggested one, up to `k_max`
    k_max: int
    summary: SummaryState | None
    refine: int

    @classmethod
    def of(
        cls, setup: JobSetup, k: object, k_max: int | None, summary: object, refine: int, settings: Keywords
    ) -> Fitted:
        fixed_k = _fixed_k(k)
        state = None
        if summary is not None:
            state = open_summary(summary, setup.reading.storage_options)._state
            require_settings(state.spec, settings)
        if k_max is None:
            k_max = state.spec.k_max if state else DEFAULT_K_MAX
        k_max = fixed_k or whole("k_max", k_max, 2, MAX_K)
        spec = state.spec if state else summary_spec(k_max=k_max, **settings)
        return cls(spec, fixed_k, k_max, state, refine)

    @property
    def like(self) -> Schema | None:
        return self.summary.schema if self.summary else None

    def centre_bytes(self, dataset: Dataset) -> int:
        """Return what a pass will send to its tasks, as far as that is known before the fit."""
        if dataset.sparse:
            return 0
        has_steps = self.refine and not Objective(self.spec.p).centres_are_means  # one to try for each value
        return (16 if has_steps else 8) * (self.k or 1) * dataset.d

    def choose(self, setup: JobSetup, job: Job, schema: Schema) -> Chosen:
        request = Request((self.k,), suggest=False) if self.k else Request(tuple(range(1, self.k_max + 1)))
        solved = (
            setup.solve(self.summary, request)
            if self.summary
            else setup.sweep(job, self.spec, schema, request)
        )
        k = self.k or _suggested(solved.report.suggestion, self.k_max)
        model = fitted_model(job, setup.sampled(job), solved, k, self.refine, schema)
        return Chosen(model, job.workers.call(Model._centres_for, model, job.dataset.sparse), solved, k)


def _fixed_k(k: object) -> int | None:
    if k is None:
        raise InputError("give `k`, as a number or auto, or the `centres` of an earlier result")
    if not isinstance(k, str):
        return whole("k", k, 1, MAX_K)
    if k != AUTO:
        raise InputError(f"`k` must be a whole number or auto; got {k!r}")
    return None


def _suggested(suggestion: Suggestion | None, k_max: int) -> int:
    assert suggestion is not None
    if suggestion.k is None:
        near = " or ".join(map(str, suggestion.candidates))
        example = f", such as {near}" if near else ""
        raise InputError(
            f"there is no clear k up to {k_max}, so none is suggested; pass a number with `k`{example}, "
            "or look further with a larger `k_max`"
        )
    log.info("Taking the suggested k, %d.", suggestion.k)
    if suggestion.range_too_short:
        log.warning("The range may be too short to tell: try a larger `k_max`.")
    return suggestion.k


@dataclass(frozen=True)
class Given:
    """Centres that the caller has already."""

    model: Model
    like: Schema
    files: tuple[str, ...]  # that they came from
    frame_columns: tuple[str, ...]  # if they came as a frame

    @classmethod
    def of(cls, setup: JobSetup, data: object, centres: object, k: object, p: float | None) -> Given:
        model, read = _opened(centres, p, setup.reading.storage_options)
        if not isinstance(model, Model):
            objective = Objective(summary_spec(p=2 if p is None else p).p)
            schema = Schema(model.shape[1], _names_to_match(centres, data), scaling=_own_scaling(setup))
            model = Model._of(model, objective, schema)
        if p is not None and p != model.p:
            raise InputError(f"the centres were fitted with p={model.p:g}, not {p}; leave `p` out")
        if k is not None and k != model.k:
            raise InputError(f"there are {model.k:,} centres, and k is {k!r}; leave `k` out")
        weights = model._schema.weights
        if weights and "weights" not in setup.options:
            log.warning("The centres were fitted with the weights %r; here each row counts once.", weights)
        like = replace(model._schema, weights=setup.reading.weights, piece_bytes=None)
        frame_columns = () if isinstance(centres, Model) else tuple(map(str, column_labels(centres)))
        return cls(model, like, read, frame_columns)

    @property
    def spec(self) -> Spec:
        return summary_spec(p=self.model.p, k_max=1)

    def centre_bytes(self, dataset: Dataset) -> int:
        return nbytes(self.model._centres_for(dataset.sparse).values)

    def choose(self, setup: JobSetup, job: Job, schema: Schema) -> Chosen:
        """Centres that brought no names, or no factors to standardize by, take the data's."""
        ours = self.frame_columns
        names = job.dataset.columns  # those of a file are known only now
        if ours and names and names != ours and not is_mere_numbering(ours, names):
            raise InputError(
                f"the centres have the columns {listed(ours)}, and the data {listed(names)}; "
                "name the centres' columns as text, or pass an array to match by position"
            )
        model = self.model
        if model.columns:
            schema = replace(model._schema, scaling=schema.scaling, factors=schema.factors)
        model = Model._of(model._centres, model._objective, schema, model._cost_per_row)
        return Chosen(Held(model), Held(model._centres_for(job.dataset.sparse)))


def _opened(
    centres: object, p: float | None, storage_options: StorageOptions
) -> tuple[Model | Rows, tuple[str, ...]]:
    """Return a model, or bare centres; and the files that were read."""
    if isinstance(centres, Assignment):
        return _as_edited(centres), ()
    if isinstance(centres, Model):
        return centres, ()
    if not isinstance(centres, str | os.PathLike):
        return checked_centres(centres, "centres"), ()
    file, record = files.locate(os.fspath(centres), storage_options)
    if record is None and p is None and not files.is_array_file(centres):
        raise InputError(
            f"{shown(centres)} has no clusters.json to tell how its centres were fitted; give `p`, and the "
            "`columns` and scaling of that run"
        )
    return files.load(file, record, storage_options), (file,)


def _as_edited(result: Assignment) -> Model:
    """Return a result's model with its `centres`, which may have been changed since."""
    model = result.model
    matrix = checked_centres(result.centres, "centres")
    if matrix.shape[1] != model.d:
        raise InputError(f"the centres have {matrix.shape[1]:,} columns, and were fitted to {model.d:,}")
    return Model._of(matrix, model._objective, model._schema, model._cost_per_row)


def _own_scaling(setup: JobSetup) -> str:
    """Bare centres take the scaling of the call."""
    if setup.scaling == "standardize":
        log.warning("These centres bring no scaling, so it is measured on this data, and may not be theirs.")
    return setup.scaling


def _names_to_match(centres: object, data: object) -> tuple[str, ...] | None:
    """pandas numbers the columns of a frame that was given no names."""
    labels = column_labels(centres)
    names = tuple(map(str, labels))
    is_numbered = labels == tuple(range(len(labels)))
    if is_numbered and is_mere_numbering(names, map(str, column_labels(data))):
        return None
    return names
