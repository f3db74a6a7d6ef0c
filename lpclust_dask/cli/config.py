"""TOML job files. A key is a flag's name, so one file can serve several commands."""

import difflib
import re
from collections.abc import Iterable
from typing import Any

import click

from lpclust_dask.errors import InputError

STORAGE_OPTIONS = "storage_options"  # has no flag, because it may hold secrets


def apply_config(context: click.Context, _: click.Parameter, path: str | None) -> None:
    """Make the file's values the defaults of this command's flags."""
    if path is None:
        return
    values = {key.replace("-", "_"): value for key, value in _read(path).items()}
    storage_options = values.pop(STORAGE_OPTIONS, {})
    if not isinstance(storage_options, dict):
        raise InputError(f"{path}: {STORAGE_OPTIONS} must be a table, under the heading [{STORAGE_OPTIONS}]")
    commands = context.find_root().command.commands.values()  # type: ignore[attr-defined]
    known = {param.name for command in commands for param in command.params if param.expose_value}
    for key in values.keys() - known:
        raise InputError(f"{path}: unknown key {key!r}{_nearest(key, [*known, STORAGE_OPTIONS])}")
    for key in storage_options.keys() & known - {"timeout", "encoding"}:
        raise InputError(f"{path}: {key!r} stands under [{STORAGE_OPTIONS}]; move it above that heading")
    params = {param.name: param for param in context.command.params}
    context.default_map = {
        key: _checked(path, params[key], value) for key, value in values.items() if key in params
    }
    context.meta[STORAGE_OPTIONS] = storage_options


def _read(path: str) -> dict[str, Any]:
    import tomllib

    try:
        with open(path, encoding="utf-8-sig") as file:
            return tomllib.loads(file.read())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except ValueError as error:  # the parser's message may quote the file, and so a secret
        where = "".join(re.findall(r" \(at [\w ,]+\)$", str(error)))
        raise InputError(f"{path} is not valid TOML in UTF-8{where}") from None


def _nearest(key: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(key, sorted(known), n=1, cutoff=0.5)
    return f"; did you mean {close[0]!r}?" if close else "; the keys are the flags that --help lists"


def _checked(path: str, param: click.Parameter, value: Any) -> Any:
    """Click would turn 2.5 into the integer 2, and a list into its text, without a word."""
    several = param.nargs == -1 or param.multiple
    if several and isinstance(value, str):
        return [value]
    kinds: dict[str, tuple[type, ...]] = {
        "integer": (int,),
        "float": (int, float),
        "boolean": (bool,),
        "names": (str, list),
        "range": (str, int, list),
    }
    allowed = (list,) if several else kinds.get(param.type.name, (str,))
    if type(value) not in allowed:
        expected = " or ".join(kind.__name__ for kind in allowed)
        raise InputError(f"{path}: {param.name} must be of type {expected}, not {type(value).__name__}")
    return value
