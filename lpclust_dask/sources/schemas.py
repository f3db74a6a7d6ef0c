"""Read new data as the data of a summary or a model was read: the same columns, scaled alike."""

from dataclasses import replace

from lpclust_dask.errors import InputError
from lpclust_dask.sources.batches import Layout
from lpclust_dask.sources.dataset import Dataset
from lpclust_dask.summary.schema import Schema


def layout_of(schema: Schema) -> Layout:
    return Layout(schema.d, schema.columns, schema.vector)


def matched(dataset: Dataset, schema: Schema, like: Schema) -> tuple[Dataset, Schema]:
    """Return planned data under the scaling of `like`, and the schema of both. `schema` is the data's own."""
    if like.factors is not None and schema.scaling != "normalize":
        schema = replace(schema, scaling="standardize")
    try:
        schema = like.joined(schema)
    except InputError as error:
        raise InputError(f"the data does not match what was summarized or fitted: {error}") from None
    if like.factors is not None:
        dataset = dataset.scaled(like.factors)
    return dataset, schema
