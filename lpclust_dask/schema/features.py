"""Choose a table's feature columns, for every format that has named columns."""

from __future__ import annotations

from collections.abc import Collection, Sequence

from lpclust_dask.errors import InputError
from lpclust_dask.schema.batches import UNKNOWN_WIDTH, counted, listed
from lpclust_dask.schema.columns import Column, Kind, candidates, find, is_vector_name, matching
from lpclust_dask.schema.options import ReadOptions
from lpclust_dask.schema.renaming import likely_name, renaming_hint
from lpclust_dask.schema.table import TableSchema

_MOST_SHOWN = 8
_VECTORS = Kind.VECTOR, Kind.LISTS
_REMEDIES = {  # for what looks like the features and cannot be used
    Kind.BYTES: "bytes do not tell their type, so decode them to lists of numbers",
    Kind.NESTED: "make it one flat list of numbers a row",
    Kind.GARBLED: "write each as a whole list of numbers, such as [0.5, 2]",
}


def select(
    columns: Sequence[Column], options: ReadOptions, source: str, has_rows: bool = True
) -> TableSchema:
    """Choose the named columns; by default the vector column if there is one, else the numeric ones."""
    if not has_rows:  # nothing speaks against a column without a type
        columns = [Column(name, Kind.NUMBER if kind is Kind.EMPTY else kind) for name, kind in columns]
    kinds = dict(columns)
    fitted = options.fitted
    wanted = options.wanted
    if fitted and fitted.vector in kinds and not options.columns:
        wanted = (fitted.vector,)
        if kinds[fitted.vector] is Kind.EMPTY or not has_rows:
            kinds[fitted.vector] = Kind.VECTOR
    weights = options.weights
    if weights and weights not in kinds:
        raise _unknown("weights", weights, kinds, source)
    if weights and kinds[weights] not in (Kind.NUMBER, Kind.INDEX, Kind.EMPTY):
        raise InputError(
            f"`weights` needs numbers, but column {weights!r} of {source} is {kinds[weights].value}"
        )
    if options.id is not None and options.id not in kinds:
        raise _unknown("id", options.id, kinds, source)
    keep = _resolve("keep", options.keep, kinds, source)
    described = _resolve("describe", options.describe, kinds, source)
    set_aside = matching(options.set_aside, list(kinds))
    # What a fit left out need not be in the data that comes after it.
    exclude = [pattern for pattern in options.exclude if not fitted or find(pattern, kinds)]
    barred = {*_resolve("exclude", exclude, kinds, source), weights}
    if fitted and not options.columns:
        _require_fitted(wanted, kinds, {*barred, *set_aside}, source)
    named_so = _resolve("categorical", options.wanted_categorical, kinds, source)
    categorical = [name for name in named_so if name not in barred]
    barred.update(categorical)

    spelled = set(wanted)
    if wanted:
        named = [name for name in _resolve("columns", wanted, kinds, source) if name not in barred]
        usable = (Kind.NUMBER, Kind.VECTOR)
        features = [n for n in named if n in spelled or (kinds[n] in usable and n not in set_aside)]
    else:
        free = {name: kind for name, kind in kinds.items() if name not in barred}
        features = _default_features(free, set_aside, source)
    _check_features(features, categorical, kinds, source)
    in_fit = (fitted.stored_columns or ()) if fitted else ()
    if set(in_fit) == {*features, *categorical}:
        features = [name for name in in_fit if name not in barred]
        categorical.sort(key=in_fit.index)

    used = {*features, *categorical, weights, *set_aside}
    left_out = tuple(column for column in columns if column.name not in used)
    is_vector = any(kinds[name] in _VECTORS for name in features)
    empty = [] if is_vector else [name for name, kind in left_out if kind is Kind.EMPTY]
    names = (*features, *categorical)
    vector_width = fitted.d if fitted else UNKNOWN_WIDTH
    schema = TableSchema(
        d=vector_width if is_vector else len(names),
        columns=None if is_vector else names,
        vector=features[0] if is_vector else None,
        weights=weights,
        categorical=tuple(categorical),
        na_values=options.na_values,
        is_table=not is_vector,
        is_guess=is_vector and not fitted,
        kept=tuple((name, "string") for name in keep),
        shown=tuple(_shown(keep, set_aside, names, kinds)),
        described=tuple(described),
        options=options,
        left_out=left_out,
        watched=tuple(sorted(candidates(empty, options))),
    )
    schema.require([name for name, _ in columns], source)
    return schema


def notes_on(schema: TableSchema) -> tuple[str, ...]:
    """Tell the user what was chosen, and what was not."""
    if schema.vector is not None:
        used = f"the vector column {listed(schema.features)}"
        if not schema.is_guess:
            used += f" ({schema.d:,} numbers a row)"
    else:
        described = [*schema.features, *(f"{name} (categorical)" for name in schema.categorical)]
        used = f"{counted(schema.d, 'column')}: {listed(described)}"
    if schema.weights:
        used += f"; weights from {schema.weights}"
    lines = [f"Using {used}."]
    if schema.left_out:
        why = [
            name if kind in (Kind.NUMBER, Kind.UNREAD) else f"{name} ({kind.value})"
            for name, kind in schema.left_out
        ]
        lines.append(f"Left out: {listed(why)}.")
    if any(kind in (Kind.ID, Kind.CODE) for _, kind in schema.left_out):
        lines.append("An id or a code is a feature only if `columns` names it.")
    if any(kind is Kind.OTHER for _, kind in schema.left_out) and schema.vector is None:
        lines.append("A column with a few named values could be used: name it in `categorical`.")
    return tuple(lines)


def _shown(keep: list[str], named: set[str], features: Sequence[str], kinds: dict[str, Kind]) -> list[str]:
    """Of a whole table, an exemplar shows only a few columns that tell which row it is."""
    bulky = {*_VECTORS, *_REMEDIES}
    known = named.union(features)
    others = [name for name in keep if name not in known and kinds[name] not in bulky]
    chosen = named.union(others[:_MOST_SHOWN])
    return [name for name in keep if name in chosen]


def _default_features(free: dict[str, Kind], set_aside: Collection[str], source: str) -> list[str]:
    """Never fall back on leftover columns while another looks like the features. A kept vector still does."""
    kinds = {name: kind for name, kind in free.items() if name not in set_aside}
    vectors = [name for name, kind in kinds.items() if kind is Kind.VECTOR]
    vectors = vectors or [name for name, kind in free.items() if kind is Kind.VECTOR]
    if len(vectors) > 1:
        raise InputError(f"{source} has the vector columns {listed(vectors)}; name one with `columns`")
    for name, kind in kinds.items():
        if kind not in _REMEDIES:
            continue
        if not vectors or (is_vector_name(name) and not is_vector_name(vectors[0])):
            raise _unusable(name, kind, source)
    return vectors or [name for name, kind in kinds.items() if kind is Kind.NUMBER]


def _unusable(name: str, kind: Kind, source: str) -> InputError:
    return InputError(
        f"column {name!r} of {source} looks like the features, but holds {kind.value}; {_REMEDIES[kind]}, "
        "or choose others with `columns` or `exclude`"
    )


def _require_fitted(
    wanted: Sequence[str], kinds: dict[str, Kind], others: set[str | None], source: str
) -> None:
    """`others` are the columns that the options give another part."""
    absent = next((name for name in wanted if name not in kinds), None)
    if absent is not None:
        spoken_for = others.union(wanted)
        hint = renaming_hint(absent, [name for name in kinds if name not in spoken_for])
        raise InputError(
            f"{source} has no column {absent!r}, which was summarized or fitted"
            + (hint or f"; add it, or rename one of {listed(list(kinds))}")
        )


def _check_features(features: list[str], categorical: list[str], kinds: dict[str, Kind], source: str) -> None:
    if not features and not categorical:
        described = listed([f"{name} ({kind.value})" for name, kind in kinds.items()])
        raise InputError(
            f"no numeric columns are left to use in {source}; choose some with `columns` or `categorical`. "
            f"It has: {described}"
        )
    for name in features:
        if kinds[name] is Kind.OTHER:
            raise InputError(
                f"column {name!r} of {source} is not numeric; take it out of `columns`, "
                "or name it in `categorical`"
            )
        if kinds[name] in _REMEDIES:
            raise _unusable(name, kinds[name], source)
        if kinds[name] in _VECTORS and categorical:
            raise InputError(
                f"the vector column {name!r} cannot be combined with `categorical`; "
                "`exclude` it, or leave `categorical` out"
            )
        if kinds[name] in _VECTORS and len(features) > 1:
            raise InputError(
                f"the vector column {name!r} cannot be combined with others; name one in `columns`"
            )


def _resolve(option: str, patterns: Sequence[str], kinds: dict[str, Kind], source: str) -> list[str]:
    names: list[str] = []
    for pattern in patterns:
        found = find(pattern, kinds)
        if not found:
            raise _unknown(option, pattern, kinds, source)
        names += found
    return list(dict.fromkeys(names))


def _unknown(option: str, pattern: str, kinds: dict[str, Kind], source: str) -> InputError:
    likely = likely_name(pattern, list(kinds))
    hint = f"did you mean {likely!r}?" if likely else f"it has {listed(list(kinds))}"
    return InputError(f"`{option}`: {source} has no column {pattern!r}; {hint}")
