"""Read new data as the data of a summary or a model was read: the same columns, scaled alike."""

from dataclasses import replace

from lpclust_dask.errors import InputError
from lpclust_dask.sources.batches import listed
from lpclust_dask.sources.dataset import Dataset
from lpclust_dask.summary.schema import Schema


def matched(dataset: Dataset, schema: Schema, like: Schema) -> tuple[Dataset, Schema]:
    """Return planned data under the scaling of `like`, and the schema of both. `schema` is the data's own."""
    if dataset.categorical != like.categorical:
        raise InputError(_other_categories(dataset, like))
    own = schema
    if (change := like.unit_change(schema)) and not dataset.options.allow_drift:
        raise _other_unit(change, may_allow=dataset.options.allow_drift is False)
    if like.scaling == "standardize" and like.factors is not None and schema.scaling != "normalize":
        schema = replace(schema, scaling="standardize")
    try:
        schema = like.as_stored().joined(schema)
    except InputError as error:
        raise InputError(f"the data does not match what was summarized or fitted: {error}") from None
    if like.categories:
        schema = schema.with_categories(like.categories)
    schema = replace(schema, factors=like.factors, fills=like.fills, ranges=like.ranges)
    units = dict(like.units) | dict(own.units)
    schema = replace(schema, units=tuple(units.items()), na_values=own.na_values)
    return dataset.read_as(schema), schema


def _other_unit(change: str, may_allow: bool) -> InputError:
    message = f"the data does not match what was summarized or fitted: {change}; convert it"
    if not may_allow:
        return InputError(message)
    return InputError(
        f"{message}, or take it as it is with `allow_drift=True`", options={"allow_drift": True}
    )


def _other_categories(dataset: Dataset, like: Schema) -> str:
    if not like.categories:
        return (
            "what was summarized or fitted has no categorical columns; leave `categorical` out, or fit afresh"
        )
    theirs = f"what was summarized or fitted has the categorical columns {listed(like.categorical)}"
    if not dataset.columns:
        return f"{theirs}, so the data must be a table with those"
    return f"{theirs}; leave `categorical` and `exclude` out"
