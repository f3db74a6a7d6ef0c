"""Centres that the caller has already: `assign` labels by them, or starts a fit from them."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace

from lpclust_dask.api.assignment import Assignment
from lpclust_dask.arrays import Rows
from lpclust_dask.errors import InputError
from lpclust_dask.model import files
from lpclust_dask.model.centres import checked_centres, under
from lpclust_dask.model.model import Model
from lpclust_dask.schema.batches import listed
from lpclust_dask.schema.schema import Schema
from lpclust_dask.settings import Keywords, Settings
from lpclust_dask.sources.matching import column_labels, is_mere_numbering
from lpclust_dask.store.access import shown


@dataclass(frozen=True)
class GivenCentres:
    model: Model
    are_bare: bool  # they brought no settings, and took the call's
    files: tuple[str, ...]  # that they came from
    frame_columns: tuple[str, ...]  # if they came as a frame

    @classmethod
    def of(cls, centres: object, data: object, settings: Settings, scaling: str) -> GivenCentres:
        """Bare centres take the call's objective, and this scaling."""
        found, read = _opened(centres, settings)
        if isinstance(found, Model):
            _require_objective(found, settings.named)
            model = found
        else:
            schema = Schema(found.shape[1], _names_to_match(centres, data), scaling=scaling)
            model = Model.fitted(under(settings.objective, found), settings.objective, schema)
        frame_columns = () if isinstance(centres, Model) else tuple(map(str, column_labels(centres)))
        return cls(model, model is not found, read, frame_columns)

    def warnings(self, settings: Settings) -> Iterator[str]:
        """Yield what a user should know who labels by these centres as they are."""
        schema = self.model.schema
        if self.are_bare and settings.reading.standardize:
            yield "These centres bring no scaling, so it is measured on this data, and may not be theirs."
        if settings.reading.missing == "mean" and schema.fills is None:
            yield "These centres bring no fill values, so the means are measured on this data."
        if schema.weights and "weights" not in settings.named:
            yield f"The centres were fitted with the weights {schema.weights!r}; here each row counts once."

    def on(self, schema: Schema) -> Model:
        """Return the model for planned data. It takes the data's names and factors, if it brought none."""
        ours = self.frame_columns
        names = schema.columns  # those of a file are known only now
        if ours and names and names != ours and not is_mere_numbering(ours, names):
            raise InputError(
                f"the centres have the columns {listed(ours)}, and the data {listed(names)}; "
                "name the centres' columns as text, or pass an array to match by position"
            )
        model = self.model
        if model.columns:
            schema = replace(
                model.schema,
                scaling=schema.scaling,
                factors=schema.factors,
                fills=schema.fills,
                na_values=schema.na_values,
            )
        return model.restated(schema=schema)


def _require_objective(model: Model, asked: Keywords) -> None:
    if asked.get("p", model.p) != model.p:
        raise InputError(f"the centres were fitted with p={model.p:g}, not {asked['p']}; leave `p` out")
    if asked.get("metric", model.metric) != model.metric:
        raise InputError(
            f"the centres were fitted with the metric {model.metric!r}, not {asked['metric']!r}; "
            "leave `metric` out"
        )


def _opened(centres: object, settings: Settings) -> tuple[Model | Rows, tuple[str, ...]]:
    """Return a model, or bare centres; and the files that were read."""
    if isinstance(centres, Assignment):
        return _as_edited(centres), ()
    if isinstance(centres, Model):
        return centres, ()
    if not isinstance(centres, str | os.PathLike):
        return checked_centres(centres, "centres"), ()
    file, record = files.locate(os.fspath(centres), settings.storage_options)
    if record is None and "p" not in settings.named and not files.is_array_file(centres):
        raise InputError(
            f"{shown(centres)} has no clusters.json to tell how its centres were fitted; give `p`, and the "
            "`columns` and scaling of that run"
        )
    return files.load(file, record, settings.storage_options), (file,)


def _as_edited(result: Assignment) -> Model:
    """Return a result's model with its `centres`, which may have been changed since."""
    model = result.model
    matrix = checked_centres(result.centres, "centres")
    if matrix.shape[1] != model.d:
        raise InputError(f"the centres have {matrix.shape[1]:,} columns, and were fitted to {model.d:,}")
    matrix = under(model.objective, matrix)
    if matrix.shape[0] == model.k:
        return model.restated(centres=matrix)
    return Model.fitted(matrix, model.objective, model.schema, model.cost_per_row)


def _names_to_match(centres: object, data: object) -> tuple[str, ...] | None:
    """pandas numbers the columns of a frame that was given no names."""
    labels = column_labels(centres)
    names = tuple(map(str, labels))
    is_numbered = labels == tuple(range(len(labels)))
    if is_numbered and is_mere_numbering(names, map(str, column_labels(data))):
        return None
    return names
