"""TOML job files. A key is a flag's name, so one file can serve several commands."""

import difflib
import re
from collections.abc import Iterable
from functools import partial

import click

from lpclust_dask.cli.group import OWES_JSON
from lpclust_dask.errors import InputError
from lpclust_dask.records import nests_deeper

STORAGE_OPTIONS = "storage_options"  # has no flag, because it may hold secrets
_ALSO_STORAGE_OPTIONS = {"timeout", "encoding"}
MAX_CHARACTERS = 16 << 20
MAX_DEPTH = 100
_KEY_PART = r"""[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""
_DEEP_KEY = re.compile(rf"(?:^|[\[{{,])(?:{_KEY_PART}\.){{{MAX_DEPTH}}}", re.MULTILINE)

_KINDS: dict[str, tuple[str, tuple[type, ...]]] = {  # by the name of a flag's type
    "integer": ("an integer", (int,)),
    "float": ("a number", (int, float)),
    "boolean": ("true or false", (bool,)),
    "names": ("a string or a list of strings", (str, list)),
    "values": ("a list of numbers and strings", (str, int, float, list)),
    "k": ('an integer or "auto"', (str, int, list)),
    "range": ('a string such as "1:20", an integer or a list of integers', (str, int, list)),
}


def apply_config(context: click.Context, _: click.Parameter, path: str | None) -> None:
    """Make the file's values the defaults of this command's flags."""
    if path is None:
        return
    values = _with_underscores(path, _read(path))
    storage_options = values.pop(STORAGE_OPTIONS, {})
    if not isinstance(storage_options, dict):
        raise InputError(f"{path}: {STORAGE_OPTIONS} must be a table, under the heading [{STORAGE_OPTIONS}]")
    known = _keys_of_all_commands(context)
    if unknown := values.keys() - known:
        key = min(unknown)
        raise InputError(f"{path}: unknown key {key!r}{_nearest(key, [*known, STORAGE_OPTIONS])}")
    if misplaced := storage_options.keys() & (known - _ALSO_STORAGE_OPTIONS):
        raise InputError(
            f"{path}: {min(misplaced)!r} stands under [{STORAGE_OPTIONS}]; move it above that heading"
        )
    context.meta[OWES_JSON] |= values.get("json") is True
    params = {param.name: param for param in context.command.params}
    # Checked only if no flag overrides them: k = "1:20", meant for `elbow`, must not stop `assign --k 5`.
    context.default_map = {
        key: partial(_checked, path, params[key], value) for key, value in values.items() if key in params
    }
    context.meta[STORAGE_OPTIONS] = storage_options


def _read(path: str) -> dict[str, object]:
    try:
        with open(path, encoding="utf-8-sig") as file:
            text = file.read(MAX_CHARACTERS + 1)
        values = _parsed_if_shallow(text) if len(text) <= MAX_CHARACTERS else None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except ValueError as error:  # the parser's message may quote the file, and so a secret
        where = "".join(re.findall(r" \(at [\w ,]+\)$", str(error)))
        raise InputError(f"{path} is not valid TOML in UTF-8{where}") from None
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"{path} is over {MAX_CHARACTERS >> 20} MiB, too large for a job file")
    if values is None:
        raise InputError(f"{path} nests over {MAX_DEPTH} levels deep; a job file has flat keys and lists")
    return values


def _parsed_if_shallow(text: str) -> dict[str, object] | None:
    import tomllib  # 5 ms, which only a job file needs

    if _DEEP_KEY.search(text):  # the parser's time grows with the square of a key's parts
        return None
    try:
        values = tomllib.loads(text)
    except RecursionError:
        return None
    return None if nests_deeper(values, MAX_DEPTH) else values


def _with_underscores(path: str, values: dict[str, object]) -> dict[str, object]:
    renamed = {}
    for key, value in values.items():
        name = key.replace("-", "_")
        if name in renamed:
            raise InputError(f"{path}: {name!r} is given twice")
        renamed[name] = value
    return renamed


def _keys_of_all_commands(context: click.Context) -> set[str]:
    group = context.find_root().command
    assert isinstance(group, click.Group)
    params = (param for command in group.commands.values() for param in command.params)
    return {param.name for param in params if param.name and param.expose_value}


def _nearest(key: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(key, sorted(known), n=1, cutoff=0.5)
    return f"; did you mean {close[0]!r}?" if close else "; the keys are the flags that --help lists"


def _checked(path: str, param: click.Parameter, value: object) -> object:
    """Click would turn 2.5 into the integer 2, and a list into its text, without a word."""
    is_list_flag = param.multiple and param.type.name in ("names", "values", "range")
    several = param.nargs == -1 or (param.multiple and not is_list_flag)
    expected, kinds = _KINDS.get("names" if several else param.type.name, ("a string", (str,)))
    items = value if isinstance(value, list) and list in kinds else [value]
    if any(type(item) not in kinds or isinstance(item, list) for item in items):
        raise InputError(f"{path}: {param.name} must be {expected}")
    if isinstance(param.type, click.Choice) and value not in param.type.choices:
        raise InputError(f"{path}: {param.name} must be one of {', '.join(param.type.choices)}")
    if is_list_flag:  # as if it were given once
        return [value]
    return items if several else value
