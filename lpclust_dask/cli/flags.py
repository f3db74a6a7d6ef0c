"""The library's messages name Python arguments and functions. The command shows its own in their place."""

import ast
import re
import shlex
from collections.abc import Mapping

import click

COMMANDS = {
    "assign": "assign",
    "deduplicate": "deduplicate",
    "elbow": "elbow",
    "index": "index",
    "median_sketch": "median",
    "medoid": "medoid",
    "select": "select",
    "summarize": "sketch",
    "MedianSketch.merge": "merge",
    "Summary.merge": "merge",
}

_QUOTED_OR_NAME = re.compile(
    r"""
    # The user's text, as repr writes it. An apostrophe in a word starts none.
    (?<!\w) b? (?: '(?:[^'\\]|\\.)*' | "(?:[^"\\]|\\.)*" ) (?!\w)
    |
    # A name in backticks that stands as a word of its own, and so is no part of a path.
    (?<![^\s(])
    ` (?: lp\.(?P<function>[\w.]+) | (?P<argument>\w+) (?:=(?P<value>[^`]+))? ) `
    (?= [.,;:?)]* (?:\s|$) )
    """,
    re.VERBOSE,
)
_RANGE = re.compile(r"range\((?P<start>\d+), (?P<stop>\d+)(?:, (?P<step>\d+))?\)")


_is_switch: dict[str, bool] = {}  # for each flag of any command, by its Python name


def learn_flags(command: click.Command) -> None:
    _is_switch.update(
        (one.name or "", one.is_flag) for one in command.params if isinstance(one, click.Option)
    )


def in_flags(message: str) -> str:
    """Turn `k_max` into --k-max, `missing="drop"` into --missing drop, and `lp.assign` into its command."""
    return _QUOTED_OR_NAME.sub(_translated, message)


def as_arguments(options: Mapping[str, object]) -> list[str]:
    """Return the words that give a command these keyword arguments."""
    words = []
    for argument, value in options.items():
        flag = argument.replace("_", "-")
        if _is_switch.get(argument):
            words.append(f"--{flag}" if value else f"--no-{flag}")
        else:
            words += [f"--{flag}", _joined(value) if isinstance(value, list) else str(value)]
    return words


def _joined(items: list[object]) -> str:
    """A comma in a column's name would end it, so a pattern's ? stands in."""
    return ",".join(str(item).replace(",", "?") for item in items)


def _translated(match: re.Match[str]) -> str:
    if match["function"] in COMMANDS:
        return f"`lpclust {COMMANDS[match['function']]}`"
    if match["argument"] in _is_switch:
        return _flag(match["argument"], match["value"])
    return match[0]


def _flag(argument: str, value: str | None) -> str:
    name = argument.replace("_", "-")
    if _is_switch[argument]:
        return f"--no-{name}" if value == "False" else f"--{name}"
    if value is None:
        return f"--{name}"
    return f"--{name} {_as_typed(value)}"


def _as_typed(value: str) -> str:
    """Return a Python value as the command line takes it. There, a range includes its end."""
    if value.startswith("["):
        return shlex.quote(_joined(ast.literal_eval(value)))
    ks = _RANGE.fullmatch(value)
    if not ks:
        return value.strip("\"'")
    ends = f"{ks['start']}:{int(ks['stop']) - 1}"
    return f"{ends}:{ks['step']}" if ks["step"] else ends
