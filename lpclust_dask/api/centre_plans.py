"""Where the centres of `assign` come from: a fit to a summary of the data, or the caller."""

from __future__ import annotations

from dataclasses import dataclass, replace

from lpclust_dask.api.given_centres import GivenCentres
from lpclust_dask.api.jobs import solve_data, solve_summary
from lpclust_dask.api.saved import open_summary, require_directions
from lpclust_dask.arrays import nbytes
from lpclust_dask.curve.final_stage import Request
from lpclust_dask.curve.solved import Solved
from lpclust_dask.errors import InputError
from lpclust_dask.executors.executor import Held
from lpclust_dask.model.centres import Centres
from lpclust_dask.model.model import Model
from lpclust_dask.notices import Warnings, log
from lpclust_dask.passes.job import Job
from lpclust_dask.records import Record
from lpclust_dask.schema.schema import Schema
from lpclust_dask.settings import Settings
from lpclust_dask.spec import DEFAULT_K_MAX, MAX_K, Spec, checked_max_size, summary_spec, whole
from lpclust_dask.summary.state import SummaryState

AUTO = "auto"
_RECORDED = "seed", "p", "eps", "sketch", "k_max", "width", "coreset_size"
_ONLY_FOR_A_FIT = "eps", "seed", "width", "coreset_size", "k_max", "checkpoint"


@dataclass(frozen=True)
class FitPlan:
    """Centres that are still to be fitted to the data, afresh or from given ones."""

    settings: Settings
    spec: Spec
    like: Schema | None  # how the data is read, if a summary or the given centres decide that
    given: GivenCentres | None
    k: int | None  # None takes the suggested one, up to `k_max`
    k_max: int
    summary: SummaryState | None
    refine: int
    max_size: float | None

    @classmethod
    def of(
        cls, data: object, k: object, summary: object, init: object, refine: int, settings: Settings
    ) -> FitPlan:
        state = None if summary is None else open_summary(summary, settings.storage_options).state
        like = state.schema if state else None
        if state:
            settings = settings.of_summary(state.spec)
        given = None
        if init is not None:
            given = GivenCentres.of(init, data, settings, like.scaling if like else settings.reading.scaling)
            settings = settings.under(given.model.objective)
        fixed_k = _k_from(given.model, k) if given else checked_k(k)
        if state:
            require_directions(state, settings.objective)
        if given:
            like = _read_like(given.model.schema, like, settings.reading.weights)
        k_max = settings.named.get("k_max", state.spec.k_max if state else DEFAULT_K_MAX)
        k_max = fixed_k or whole("k_max", k_max, 2, MAX_K)
        spec = state.spec if state else settings.spec(k_max)
        max_size = checked_max_size(settings.named.get("max_size", given.model.max_size if given else None))
        return cls(settings, spec, like, given, fixed_k, k_max, state, refine, max_size)

    def recorded(self, job: Job) -> Record:
        """How the centres are fitted, for the result's record."""
        return {
            "centres": "refitted" if self.given else "fitted",
            "k": self.k or AUTO,
            "metric": self.settings.objective.metric,
            "refine": self.refine,
            "max_size": self.max_size,
            **{name: getattr(job.spec, name) for name in _RECORDED},
        }

    def centre_bytes(self, schema: Schema) -> int:
        """Return what a pass will send to its tasks, as far as that is known before the fit."""
        if schema.sparse:
            return 0
        has_steps = (
            self.refine or self.max_size
        ) and not self.settings.objective.is_euclidean  # one to try for each value
        return (16 if has_steps or self.given else 8) * (self.k or 1) * schema.d

    def solve(self, job: Job, start: Model | None) -> tuple[Solved, int]:
        """Return the curve's solution, and the k to take from it."""
        ks = (self.k,) if self.k else tuple(range(1, self.k_max + 1))
        request = Request(ks, self.settings.objective, suggest=not self.k)
        first: Held[Centres] | None = Held(start.prepared(job.schema.sparse)) if start else None
        if self.summary:
            solved = solve_summary(self.summary, self.settings, request, job.warnings, first)
        else:
            solved = solve_data(job, request, first)
        return solved, self.k or self._suggested(solved, job.warnings)

    def _suggested(self, solved: Solved, warnings: Warnings) -> int:
        suggestion = solved.outline.suggestion
        assert suggestion is not None
        if suggestion.k is None:
            near = " or ".join(map(str, suggestion.candidates))
            example = f", such as {near}" if near else ""
            raise InputError(
                f"there is no clear k up to {self.k_max}, so none is suggested; pass a number with "
                f"`k`{example}, or look further with a larger `k_max`"
            )
        log.info("Taking the suggested k, %d.", suggestion.k)
        if suggestion.range_too_short:
            warnings.add("The range may be too short to tell: try a larger `k_max`.")
        return suggestion.k


@dataclass(frozen=True)
class LabelPlan:
    """Centres that are used as they are."""

    settings: Settings
    spec: Spec
    like: Schema
    given: GivenCentres

    @classmethod
    def of(
        cls, data: object, centres: object, k: object, settings: Settings, warnings: Warnings
    ) -> LabelPlan:
        settings.spec(settings.named.get("k_max", 1))  # refuses sizes that are invalid
        if unused := ", ".join(f"`{name}`" for name in _ONLY_FOR_A_FIT if name in settings.named):
            warnings.add(f"Given centres are used as they are, so these have no effect: {unused}.")
        given = GivenCentres.of(centres, data, settings, settings.reading.scaling)
        model = given.model
        if k is not None and k != model.k:
            raise InputError(f"there are {model.k:,} centres, and k is {k!r}; leave `k` out")
        settings = settings.under(model.objective)
        warnings.add(*given.warnings(settings))
        like = replace(model.schema, weights=settings.reading.weights, piece_bytes=None)
        return cls(settings, summary_spec(p=model.p, k_max=1), like, given)

    def recorded(self, job: Job) -> Record:
        return {"centres": "given", "seed": None}

    def centre_bytes(self, schema: Schema) -> int:
        return nbytes(self.given.model.prepared(schema.sparse).values)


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
