import pytest

import lpclust_dask as lp
from lpclust_dask.cli import flags, lpclust
from lpclust_dask.cli.flags import in_flags


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        ("`piece_bytes` is small; raise `piece_bytes`", "--piece-bytes is small; raise --piece-bytes"),
        ('use `missing="drop"`.', "use --missing drop."),
        ("pass `header=True` or `header=False`", "pass --header or --no-header"),
        ('pass `decimal="."` or `decimal=","`', "pass --decimal . or --decimal ,"),
        ("sketch with `k_max=30` (or `eps`), and go", "sketch with --k-max 30 (or --eps), and go"),
        ("(`seed` decides)", "(--seed decides)"),
        ("next: `k=range(10, 51, 2)`.", "next: --k 10:50:2."),
        ("next: `k=range(10, 51)`.\nTry `k`.", "next: --k 10:50.\nTry --k."),
        ("use `lp.Summary.merge` with `allow_repeats=True`", "use `lpclust merge` with --allow-repeats"),
        ("`lp.summarize` or `lp.median_sketch`", "`lpclust sketch` or `lpclust median`"),
        (
            "the file's size needs `piece_bytes`, the rows' too",
            "the file's size needs --piece-bytes, the rows' too",
        ),
        ("'a' needs `exclude`, and 'b' too", "'a' needs --exclude, and 'b' too"),
        ("a`b.csv needs `format`", "a`b.csv needs --format"),
        ("'tis.csv needs `format`, as Dask's do", "'tis.csv needs --format, as Dask's do"),
    ],
)
def test_arguments_become_flags_and_functions_become_commands(message, shown):
    assert in_flags(message) == shown


@pytest.mark.parametrize(
    "message",
    [
        "there is no `price`, `storage_options`, `lp.Stream` or `lp.nothing`",
        "start one with `dask worker tcp://127.0.0.1:8786`",
        "cannot read data/`k`/a.csv or `k`.csv",
    ],
)
def test_other_words_in_backticks_stay(message):
    assert in_flags(message) == message


@pytest.mark.parametrize(
    "cell", ["`p`", "a `seed` b", "it's `k` now", "' `k` \" `k` '", "\\", "use `lp.assign` ", b"a `p` \xff"]
)
def test_a_quoted_cell_stays(cell):
    assert in_flags(f"{cell!r} is no number; see `exclude`") == f"{cell!r} is no number; see --exclude"


def test_the_names_are_those_of_the_real_flags_and_functions():
    params = [param for command in lpclust.commands.values() for param in command.params]
    options = [param for param in params if param.param_type_name == "option"]
    for option in options:
        assert in_flags(f"`{option.name}`") in option.opts
        if option.is_flag:
            assert in_flags(f"`{option.name}=False`") in option.secondary_opts
    for function, command in flags.COMMANDS.items():
        owner, _, name = function.rpartition(".")
        assert callable(getattr(getattr(lp, owner) if owner else lp, name))
        assert command in lpclust.commands
