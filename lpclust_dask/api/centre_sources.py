"""Where the centres of `assign` come from: a fit to a summary of the data, or the caller."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

from lpclust_dask.api.given_centres import GivenCentres
from lpclust_dask.api.job_setup import JobSetup
from lpclust_dask.api.options import Keywords, log
from lpclust_dask.api.saved import open_summary, require_directions, require_settings
from lpclust_dask.arrays import nbytes
from lpclust_dask.engine.final_stage import Request
from lpclust_dask.engine.fitting import fitted_model
from lpclust_dask.engine.passes import Job
from lpclust_dask.engine.solved import Solved
from lpclust_dask.errors import InputError
from lpclust_dask.geometry.objective import Objective
from lpclust_dask.model.centres import Centres
from lpclust_dask.model.model import Model
from lpclust_dask.records import Record
from lpclust_dask.selection.suggest import Suggestion
from lpclust_dask.solve.workers import Held
from lpclust_dask.sources import Dataset
from lpclust_dask.spec import DEFAULT_K_MAX, MAX_K, Spec, summary_spec, whole
from lpclust_dask.summary.schema import Schema
from lpclust_dask.summary.state import SummaryState

AUTO = "auto"
_RECORDED = "seed", "p", "eps", "sketch", "k_max", "width", "coreset_size"


class Chosen(NamedTuple):
    model: Held[Model]
    centres: Held[Centres]  # the model's, as the rows are read
    solved: Solved | None = None  # if they were fitted
    k: int = 0  # that they were fitted for
    start: Model | None = None  # that the fit started from


@dataclass(frozen=True)
class Fitted:
    """Centres that are still to be fitted to the data, afresh or from a `start`."""

    spec: Spec
    objective: Objective
    k: int | None  # None takes the suggested one, up to `k_max`
    k_max: int
    summary: SummaryState | None
    start: GivenCentres | None
    like: Schema | None  # how the data is read, if a summary or a start decides that
    refine: int

    @classmethod
    def of(
        cls,
        setup: JobSetup,
        data: object,
        k: object,
        k_max: int | None,
        summary: object,
        init: object,
        refine: int,
        asked: Keywords,
        settings: Keywords,
    ) -> Fitted:
        """`asked` has the call's `p` and `metric`, and `settings` its other ones, where they were given."""
        storage_options = setup.reading.storage_options
        state = None if summary is None else open_summary(summary, storage_options)._state
        like = state.schema if state else None
        if state:
            require_settings(state.spec, settings | {"p": asked.get("p", state.spec.p)})
            asked = asked | {"p": state.spec.p}
        start = None
        if init is None:
            fixed_k = checked_k(k)
            objective = Objective.checked(**asked)
        else:
            start = GivenCentres.of(
                init, data, asked, like.scaling if like else setup.scaling, storage_options
            )
            fixed_k = _k_from(start.model, k)
            objective = start.model._objective
        if state:
            require_directions(state, objective)
        if start:
            like = _read_like(start.model._schema, like, setup.reading.weights)
        setup.read_for(objective)
        if k_max is None:
            k_max = state.spec.k_max if state else DEFAULT_K_MAX
        k_max = fixed_k or whole("k_max", k_max, 2, MAX_K)
        spec = state.spec if state else summary_spec(p=objective.p, k_max=k_max, **settings)
        return cls(spec, objective, fixed_k, k_max, state, start, like, refine)

    @property
    def settings(self) -> Record:
        """Return how the centres are fitted, for the result's record."""
        return {
            "centres": "refitted" if self.start else "fitted",
            "k": self.k or AUTO,
            "metric": self.objective.metric,
            "refine": self.refine,
            **{name: getattr(self.spec, name) for name in _RECORDED},
        }

    def centre_bytes(self, dataset: Dataset) -> int:
        """Return what a pass will send to its tasks, as far as that is known before the fit."""
        if dataset.sparse:
            return 0
        has_steps = self.refine and not self.objective.is_euclidean  # one to try for each value
        return (16 if has_steps or self.start else 8) * (self.k or 1) * dataset.d

    def choose(self, setup: JobSetup, job: Job, schema: Schema) -> Chosen:
        sparse = job.dataset.sparse
        ks = (self.k,) if self.k else tuple(range(1, self.k_max + 1))
        request = Request(ks, suggest=not self.k, metric=self.objective.metric)
        start = self.start.on(job.dataset, schema) if self.start else None
        first: Held[Centres] | None = Held(start._centres_for(sparse)) if start else None
        if self.summary:
            solved = setup.solve(self.summary, request, first)
        else:
            solved = setup.sweep(job, self.spec, schema, request, first)
        k = self.k or _suggested(setup, solved.report.suggestion, self.k_max)
        model = fitted_model(job, setup.sampled(job), solved, k, self.refine, schema, start)
        return Chosen(model, job.workers.call(Model._centres_for, model, sparse), solved, k, start)


def checked_k(k: object) -> int | None:
    """Return None for auto."""
    if k is None:
        raise InputError("give `k`, as a number or auto, or the `centres` of an earlier result")
    if not isinstance(k, str):
        return whole("k", k, 1, MAX_K)
    if k != AUTO:
        raise InputError(f"`k` must be a whole number or auto; got {k!r}")
    return None


def _k_from(start: Model, k: object) -> int:
    fixed_k = checked_k(start.k if k is None else k)
    if fixed_k is None or fixed_k < start.k:
        raise InputError(
            f"`init` has {start.k:,} clusters, and each keeps its number, so `k` must be a number from "
            f"{start.k:,} up; got {k!r}. Leave `k` out, or leave `init` out to fit afresh"
        )
    return fixed_k


def _read_like(start: Schema, summarized: Schema | None, weights: str | None) -> Schema:
    """A refit keeps the columns and the scaling of its start, and its weights unless others are named."""
    if summarized is None:
        return replace(start, weights=weights or start.weights, piece_bytes=None)
    try:
        return summarized.joined(replace(start, weights=summarized.weights, piece_bytes=None))
    except InputError as error:
        raise InputError(f"`summary` does not match `init`, so leave it out: {error}") from None


def _suggested(setup: JobSetup, suggestion: Suggestion | None, k_max: int) -> int:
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
        setup.warn("The range may be too short to tell: try a larger `k_max`.")
    return suggestion.k


@dataclass(frozen=True)
class Given:
    """Centres that are used as they are."""

    centres: GivenCentres
    like: Schema

    @classmethod
    def of(cls, setup: JobSetup, data: object, centres: object, k: object, asked: Keywords) -> Given:
        """`asked` has the call's `p` and `metric`, where they were given."""
        found = GivenCentres.of(centres, data, asked, setup.scaling, setup.reading.storage_options)
        model = found.model
        setup.read_for(model._objective)
        if k is not None and k != model.k:
            raise InputError(f"there are {model.k:,} centres, and k is {k!r}; leave `k` out")
        if found.are_bare and setup.scaling == "standardize":
            setup.warn(
                "These centres bring no scaling, so it is measured on this data, and may not be theirs."
            )
        if setup.reading.missing == "mean" and model._schema.fills is None:
            setup.warn("These centres bring no fill values, so the means are measured on this data.")
        weights = model._schema.weights
        if weights and "weights" not in setup.options:
            setup.warn(f"The centres were fitted with the weights {weights!r}; here each row counts once.")
        return cls(found, replace(model._schema, weights=setup.reading.weights, piece_bytes=None))

    @property
    def spec(self) -> Spec:
        return summary_spec(p=self.centres.model.p, k_max=1)

    @property
    def settings(self) -> Record:
        return {"centres": "given", "seed": None}

    def centre_bytes(self, dataset: Dataset) -> int:
        return nbytes(self.centres.model._centres_for(dataset.sparse).values)

    def choose(self, setup: JobSetup, job: Job, schema: Schema) -> Chosen:
        model = self.centres.on(job.dataset, schema)
        return Chosen(Held(model), Held(model._centres_for(job.dataset.sparse)))
