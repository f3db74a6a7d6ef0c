"""Read new data as the data of a summary or a model was read: the same columns, scaled alike."""

from dataclasses import replace

from lpclust_dask.errors import InputError
from lpclust_dask.schema.batches import listed
from lpclust_dask.schema.options import ReadOptions
from lpclust_dask.schema.schema import Schema


def matched(own: Schema, fitted: Schema, options: ReadOptions) -> Schema:
    """Return the schema of planned data under the names and the scaling of what was fitted."""
    if own.categorical != fitted.categorical:
        raise InputError(_other_categories(own, fitted))
    if (change := fitted.unit_change(own)) and not options.allow_drift:
        raise _other_unit(change, may_allow=options.allow_drift is False)
    if fitted.scaling == "standardize" and fitted.factors is not None and own.scaling != "normalize":
        own = replace(own, scaling="standardize")
    try:
        both = replace(fitted.as_stored(), units=()).joined(own)
    except InputError as error:
        raise InputError(f"the data does not match what was summarized or fitted: {error}") from None
    schema = replace(
        own,
        columns=both.columns,
        vector=both.vector,
        weights=both.weights,
        piece_bytes=both.piece_bytes,
        factors=fitted.factors,
        fills=fitted.fills,
        ranges=fitted.ranges,
        units=tuple(dict(fitted.units + own.units).items()),
    )
    return schema.with_categories(fitted.categories) if fitted.categories else schema


def _other_unit(change: str, may_allow: bool) -> InputError:
    message = f"the data does not match what was summarized or fitted: {change}; convert it"
    if not may_allow:
        return InputError(message)
    return InputError(
        f"{message}, or take it as it is with `allow_drift=True`", options={"allow_drift": True}
    )


def _other_categories(own: Schema, fitted: Schema) -> str:
    if not fitted.categories:
        return (
            "what was summarized or fitted has no categorical columns; leave `categorical` out, or fit afresh"
        )
    theirs = f"what was summarized or fitted has the categorical columns {listed(fitted.categorical)}"
    if not own.columns:
        return f"{theirs}, so the data must be a table with those"
    return f"{theirs}; leave `categorical` and `exclude` out"
