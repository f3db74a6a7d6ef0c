"""The flags that commands share. Each defaults to None, which leaves the default to the library."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import chain

import click

from lpclust_dask.cli.config import apply_config
from lpclust_dask.cli.group import OWES_JSON
from lpclust_dask.errors import InputError
from lpclust_dask.sources.formats import FORMATS
from lpclust_dask.spec import MAX_K, METRICS, SKETCHES, whole

Command = Callable[..., None]
Decorator = Callable[[Command], Command]

_DECADE = 10, 15, 20, 30, 50, 70


def together(*decorators: Decorator) -> Decorator:
    def decorate(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


class _Paths(click.Argument):
    """With no paths on the command line, the job file's are used. Click 8.1 would not look for them."""

    def handle_parse_result(
        self, ctx: click.Context, opts: Mapping[str, object], args: list[str]
    ) -> tuple[object, list[str]]:
        given = {name: value for name, value in opts.items() if value != ()}
        return super().handle_parse_result(ctx, given, args)


class Names(click.ParamType):
    """Names with commas between them, or a list in a config file, where a name may hold a comma."""

    name = "names"

    def convert(
        self, value: object, param: click.Parameter | None, ctx: click.Context | None
    ) -> tuple[str, ...]:
        if isinstance(value, list | tuple):
            return tuple(map(str, value))
        return tuple(name.strip() for name in str(value).split(","))


def _added_up(
    _: click.Context, __: click.Parameter, lists: Sequence[Sequence[object]]
) -> tuple[object, ...] | None:
    return tuple(chain.from_iterable(lists)) if lists else None


def list_option(flag: str, help: str, kind: click.ParamType | None = None) -> Decorator:
    """Return a flag whose lists add up if it is given several times."""
    return click.option(flag, type=kind or Names(), multiple=True, callback=_added_up, help=help)


class GapValues(Names):
    name = "values"


class Ks(click.ParamType):
    name = "range"

    def convert(self, value: object, param: click.Parameter | None, ctx: click.Context | None) -> list[int]:
        ks: list[int] = []
        parts = value if isinstance(value, list) else str(value).split(",")
        for part in parts:
            try:
                first, last, step = _span(str(part))
            except ValueError:
                raise InputError(
                    f"--k must look like 1:20, 5, 2,4,8, 10:200:10 or 10:10000:log; got {value!r}"
                ) from None
            first = whole("k", first, 1, MAX_K)
            last = whole("k", last, 1, MAX_K)
            if first > last or (step is not None and step < 1):
                raise InputError(f"--k must run upwards, like 1:20 or 10:200:10; got {value!r}")
            ks += _round_numbers(first, last) if step is None else range(first, last + 1, step)
        return ks


class KOrAuto(click.ParamType):
    """Other values pass, for the library to refuse: a job file's k = "1:20" must not stop --centres."""

    name = "k"

    def convert(self, value: object, param: click.Parameter | None, ctx: click.Context | None) -> object:
        if isinstance(value, str):
            with suppress(ValueError):
                return int(value)
        return value


def _span(text: str) -> tuple[int, int, int | None]:
    """Return the two ends and the step, which is None for "log"."""
    fields = text.split(":") if ":" in text else [text, text]
    if len(fields) == 2:
        fields.append("1")
    first, last, step = fields
    return int(first), int(last), None if step.strip() == "log" else int(step)


def _round_numbers(first: int, last: int) -> list[int]:
    marks = (mark * 10**power // 10 for power in range(len(str(last))) for mark in _DECADE)
    return sorted({first, last, *(k for k in marks if first < k < last)})


sketch = click.option(
    "--sketch",
    type=click.Choice(SKETCHES),
    help="How rows with many columns are compressed.  [default: fold]",
)
metric = click.option(
    "--metric",
    type=click.Choice(METRICS),
    help="cosine compares only the rows' directions, as suits embeddings.  [default: lp]",
)
sample = click.option(
    "--sample", type=float, metavar="SHARE", help="Fit to only this share of the files, such as 0.02."
)
unsaved_sample = click.option(
    "--sample", type=float, hidden=True
)  # for the library to refuse, with its reason
coreset_size = click.option(
    "--coreset-size", type=int, help="How many rows are sampled.  [default: from --eps]"
)
seed = click.option("--seed", type=int, help="The same seed gives the same result.  [default: 0]")
overwrite = click.option(
    "--overwrite/--no-overwrite", default=False, help="Replace an earlier summary or sketch in that file."
)


def _note_json(context: click.Context, _: click.Parameter, is_json: bool) -> bool:
    context.meta[OWES_JSON] = is_json
    return is_json


def paths(name: str) -> Decorator:
    return click.argument(name, cls=_Paths, nargs=-1, required=True)


def accuracy(eps: float) -> Decorator:
    return together(
        click.option(
            "--p",
            type=float,
            help="The exponent in the cost, from 1 for k-medians to 2 for k-means.  [default: 2]",
        ),
        click.option(
            "--eps", type=float, help=f"The relative error that 9 costs in 10 stay within.  [default: {eps}]"
        ),
        seed,
        click.option("--width", type=int, help="How many numbers are kept for a row.  [default: from --eps]"),
    )


_weighing = together(
    list_option("--categorical", "Columns whose values are names, such as a plan."),
    click.option("--weights", metavar="COLUMN", help="The column of row weights."),
    click.option("--normalize/--no-normalize", default=None, help="Scale each row to length 1."),
    click.option(
        "--standardize/--no-standardize",
        default=None,
        help="Divide each column by its standard deviation, in one extra pass, or keep the units.  "
        "[default: stop if they are unlike]",
    ),
)
_columns = together(
    list_option(
        "--columns",
        "The columns to cluster on, such as x,y or 'f_*'.  "
        "[default: the vector column, or all numeric ones but ids and codes]",
    ),
    list_option("--exclude", "Columns to leave out, such as an id."),
    click.option(
        "--missing",
        type=click.Choice(["error", "drop", "mean"]),
        help="At a missing value: stop, drop the row, or fill in the column's mean.  [default: error]",
    ),
    list_option(
        "--na-values", "Numbers or words that stand for a missing value, or '' if all are real.", GapValues()
    ),
)
_files = together(
    click.option("--format", help=f"One of {', '.join(FORMATS)}.  [default: detected]"),
    click.option("--delimiter", metavar="CHAR", help="What separates CSV cells.  [default: detected]"),
    click.option("--decimal", metavar="CHAR", help="The decimal mark in text.  [default: detected]"),
    click.option("--encoding", help="The encoding of CSV files.  [default: detected]"),
    click.option(
        "--header/--no-header",
        default=None,
        help="Whether CSV files name their columns.  [default: detected]",
    ),
    click.option("--piece-bytes", type=int, help="Stored bytes in one piece of work.  [default: 64 MiB]"),
)
reading = together(_columns, _weighing, _files)
reading_vectors = together(
    click.option("--id", metavar="COLUMN", help="The column that names a row.  [default: its position]"),
    _columns,
    _files,
)

common = together(
    click.option(
        "--config",
        metavar="FILE",
        is_eager=True,
        expose_value=False,
        callback=apply_config,
        help="Read settings from this TOML file. Flags override it.",
    ),
    click.option(
        "--json/--no-json",
        default=False,
        callback=_note_json,
        help="Print the result, or an error, as JSON.",
    ),
    click.option("--quiet/--no-quiet", "-q", default=False, help="Print no progress and no notes."),
)

_cluster = together(
    click.option(
        "--scheduler",
        help="Where to run: threads, local, synchronous, or a Dask scheduler's address or file.  "
        "[default: the cluster that Dask is set up to use, or threads]",
    ),
    click.option(
        "--timeout",
        type=float,
        help="Seconds to wait for a cluster.  [default: 30, and 600 for a first worker]",
    ),
)
running = together(
    _cluster,
    click.option(
        "--checkpoint", metavar="FOLDER", help="Keep finished work here, so that a second run can resume."
    ),
    common,
)
running_once = together(_cluster, common)
