"""The library's messages name Python arguments and functions. The command shows its own in their place."""

import re

_COMMANDS = {"summarize": "sketch", "median_sketch": "median"}
_FUNCTION = re.compile(r"`lp\.(\w+)`")
_ARGUMENT = re.compile(r"`(\w+)(?:=([^`]+))?`")


def in_flags(message: str) -> str:
    """Turn `k_max` into --k-max, `missing="drop"` into --missing drop, and `lp.assign` into its command."""
    return _ARGUMENT.sub(_flag, _FUNCTION.sub(_command, message))


def _command(match: re.Match[str]) -> str:
    return f"`lpclust {_COMMANDS.get(match[1], match[1])}`"


def _flag(match: re.Match[str]) -> str:
    name = match[1].replace("_", "-")
    value = match[2]
    if value == "False":
        return f"--no-{name}"
    if value is None or value == "True":
        return f"--{name}"
    return f"--{name} " + value.strip('"')
