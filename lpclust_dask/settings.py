"""All that a call was asked for, checked once: the objective, the sizes, how to read, and where to run."""

from __future__ import annotations

import difflib
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from numbers import Real
from typing import Any, TypeAlias, TypedDict

from lpclust_dask.errors import InputError
from lpclust_dask.geometry.objective import Objective
from lpclust_dask.records import Record
from lpclust_dask.schema.options import ReadOptions
from lpclust_dask.schema.schema import Schema
from lpclust_dask.spec import DEFAULT_SOLVER, SOLVERS, Spec, summary_spec
from lpclust_dask.store.access import StorageOptions

Keywords: TypeAlias = dict[str, Any]  # on their way to the function that checks them


class Options(TypedDict, total=False):
    """The docstring of `elbow` describes each. None always means the default."""

    columns: Sequence[str] | str | None
    exclude: Sequence[str] | str | None
    categorical: Sequence[str] | str | None
    weights: object  # a column's name, or a weight for each row of an array or frame
    missing: str | None
    na_values: Sequence[float | str] | float | str | None
    normalize: bool | None
    standardize: bool | None
    format: str | None
    delimiter: str | None
    decimal: str | None
    encoding: str | None
    header: bool | None
    piece_bytes: int | None
    sample: float | None
    storage_options: StorageOptions
    scheduler: object  # a name, an address, a scheduler file, a Client or a cluster
    timeout: float | None
    checkpoint: str | os.PathLike[str] | None
    progress: Callable[[str, int, int, int], None] | None


RUNNING = frozenset({"storage_options", "scheduler", "timeout", "progress"})
READING = Options.__optional_keys__ - RUNNING
_SIZES = "p", "eps", "seed", "sketch", "width", "coreset_size", "trees"
_RECORDED = (
    "columns", "exclude", "categorical", "missing", "na_values", "keep", "describe", "format", "delimiter",
    "decimal", "encoding", "header", "piece_bytes",
)  # fmt: skip


@dataclass(frozen=True)
class Settings:
    named: Keywords = field(repr=False)  # what the call gave; the rest may follow from a summary or a model
    objective: Objective
    reading: ReadOptions
    row_weights: object  # one for each row, where they are no column
    solver: str
    sample: float
    checkpoint: str | os.PathLike[str] | None
    scheduler: object
    timeout: float | None
    progress: Callable[[str, int, int, int], None]

    @classmethod
    def of(cls, options: Mapping[str, object], may_sample: bool = False, **own: object) -> Settings:
        """`options` are a call's shared keywords, and `own` those that its function names itself."""
        _refuse_unknown(options)
        named = given(**options, **own)
        reading = {one.name: named[one.name] for one in fields(ReadOptions) if one.name in named}
        row_weights = None if isinstance(named.get("weights"), str) else reading.pop("weights", None)
        objective = Objective.checked(**given(p=named.get("p"), metric=named.get("metric")))
        settings = cls(
            named,
            objective,
            _checked_scaling(ReadOptions(**reading)),
            row_weights,
            solver=_checked_solver(named.get("solver", DEFAULT_SOLVER)),
            sample=_checked_sample(named, may_sample),
            checkpoint=named.get("checkpoint"),
            scheduler=named.get("scheduler"),
            timeout=_checked_timeout(named.get("timeout")),
            progress=named.get("progress", lambda *_: None),
        )
        return settings.under(objective)

    @property
    def storage_options(self) -> StorageOptions:
        return self.reading.storage_options

    @property
    def sizes(self) -> Keywords:
        """What the call named of a `Spec`."""
        return {name: self.named[name] for name in _SIZES if name in self.named}

    @property
    def recorded(self) -> Record:
        """The options that decide which rows are read, and how. None is a path or a secret."""
        return {name: getattr(self.reading, name) for name in _RECORDED} | {"sample": self.sample}

    def spec(self, k_max: int) -> Spec:
        return summary_spec(k_max=k_max, **self.sizes | given(p=self.objective.p))

    def under(self, objective: Objective) -> Settings:
        """A spherical objective needs rows of length 1, which a row of zeros cannot be given."""
        if not objective.is_spherical:
            return replace(self, objective=objective)
        metric = f'`metric="{objective.metric}"`'
        if self.reading.standardize:
            raise InputError(f"{metric} cannot be used with `standardize`; leave one of them out")
        if self.reading.categorical:
            raise InputError(f"{metric} cannot be used with `categorical`; leave one of them out")
        if not self.named.get("normalize", True):
            raise InputError(f"{metric} scales each row to length 1; leave `normalize=False` out")
        reading = replace(self.reading, normalize=True, zeros_are_missing=True)
        return replace(self, objective=objective, reading=reading)

    def of_summary(self, spec: Spec) -> Settings:
        """A summary brings its own sizes and p. Ignoring others would give a wrong number in silence."""
        for name, value in self.sizes.items():
            own = spec.linear_trees if name == "trees" else getattr(spec, name)
            if value != own:
                raise InputError(f"the summary was made with {name}={own}, not {value}; leave `{name}` out")
        objective = Objective.checked(spec.p, self.objective.metric)
        return replace(self, named=self.named | {"p": spec.p}, objective=objective)

    def like(self, fitted: Schema, may_name_columns: bool) -> Settings:
        """Read as the data behind this schema was read, wherever the call does not say otherwise."""
        recorded = given(
            normalize=fitted.scaling == "normalize",
            piece_bytes=fitted.piece_bytes,
            na_values=fitted.na_values,
            missing=None if fitted.fills is None else "mean",
            weights=fitted.weights if may_name_columns else None,
        )
        unset = {name: value for name, value in recorded.items() if name not in self.named}
        return replace(self, reading=replace(self.reading, fitted=fitted, **unset))


def refuse_unused(options: Mapping[str, object], names: Iterable[str], function: str) -> None:
    """Stop at a shared option that this function has no use for."""
    for name in sorted(given(**options).keys() & set(names)):
        raise InputError(f"`{name}` does not apply to `lp.{function}`; leave it out")


def given(**values: object) -> Keywords:
    return {name: value for name, value in values.items() if value is not None}


def _refuse_unknown(options: Mapping[str, object]) -> None:
    name = min(options.keys() - Options.__optional_keys__, default=None)
    if name is not None:
        close = difflib.get_close_matches(name, Options.__optional_keys__, n=1)
        hint = f"; did you mean {close[0]!r}?" if close else ""
        raise TypeError(f"unexpected keyword argument {name!r}{hint}")


def _checked_timeout(timeout: object) -> float | None:
    if timeout is None:
        return None
    if not isinstance(timeout, Real) or not 0 < float(timeout) < 1e9:
        raise InputError(f"`timeout` must be a positive number of seconds; got {timeout!r}")
    return float(timeout)


def _checked_scaling(reading: ReadOptions) -> ReadOptions:
    if reading.normalize and reading.standardize:
        raise InputError("choose `normalize` (to scale rows) or `standardize` (to scale columns), not both")
    if reading.normalize and reading.categorical:
        raise InputError(
            "`normalize` would undo the distances between categories; leave it or `categorical` out"
        )
    return reading


def _checked_solver(solver: str) -> str:
    if solver not in SOLVERS:
        raise InputError(f"`solver` must be one of {', '.join(SOLVERS)}; got {solver!r}")
    return solver


def _checked_sample(named: Keywords, may_sample: bool) -> float:
    share = named.get("sample", 1)
    if isinstance(share, bool) or not isinstance(share, Real) or not 0 < float(share) <= 1:
        raise InputError(f"`sample` must be a share above 0 and up to 1, such as 0.02; got {share!r}")
    if share != 1 and not may_sample:
        raise InputError(
            "`sample` serves only `lp.elbow` and a fit in `lp.assign`: a summary of a sample cannot "
            "be saved, since it would later pass for all of the data; leave `sample` out"
        )
    if share != 1 and "checkpoint" in named:
        raise InputError("a `checkpoint` would save summaries of a sample; leave it or `sample` out")
    return float(share)
