"""Write python.md from the docstrings, and commands.md from the commands. `make docs` runs this.

The pages are plain Markdown and are committed, so that they can be read without building the site.
"""

import inspect
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import click
import griffe

import lpclust_dask as lp
from lpclust_dask.cli import lpclust

FOLDER = Path(__file__).parent
NOTICE = "<!-- write_reference.py writes this page. Change the code, and run `make docs`. -->"
FIRST = (
    "elbow",
    "Curve",
    "assign",
    "Assignment",
    "Model",
    "Clusterer",
    "select",
    "deduplicate",
    "index",
    "summarize",
    "Summary",
    "Stream",
    "load",
)
SHARED_FROM = 3  # commands that have a flag, for it to be described apart from them

PYTHON = """# Python reference

These names are the public interface, and submodules are private. `help(lp.elbow)` shows the same text.

Notes and warnings go to the logger `lpclust_dask`. Messages name Python arguments, such as `missing="drop"`,
where the command prints its flags."""

COMMANDS = """# Command reference

`lpclust COMMAND --help` shows the same text. A switch such as `--json` has an opposite, `--no-json`, which
overrides a [job file](running.md#job-files). There is also a list of
[exit statuses](running.md#exit-statuses)."""


def one_line(text: object) -> str:
    return " ".join(str(text or "").split())


def table(head: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [head, ["---"] * len(head), *rows]
    return "\n".join(f"| {' | '.join(map(one_line, cells))} |" for cells in lines)


def described(thing: object) -> Iterator[str]:
    """Yield the Markdown blocks of a numpydoc docstring."""
    docstring = griffe.Docstring(inspect.getdoc(thing) or "")
    for section in docstring.parse("numpy", warnings=False):
        kind = section.kind.value
        if kind == "text":
            yield section.value
        elif kind == "examples":
            yield from (f"```pycon\n{code}\n```" for _, code in section.value)
        elif kind == "raises":
            yield table(["Raises", "When"], [(f"`{x.annotation}`", x.description) for x in section.value])
        elif kind == "returns" and len(section.value) == 1:
            (result,) = section.value
            yield f"**Returns** {result.annotation}. {one_line(result.description)}"
        else:
            yield entries(kind, section.value)


def entries(kind: str, found: Sequence[griffe.DocstringNamedElement]) -> str:
    """Names that share a description share a row."""
    names: dict[tuple[str, str], list[str]] = {}
    for entry in found:
        default = f", default {entry.value}" if entry.value else ""
        names.setdefault((f"{entry.annotation or ''}{default}", entry.description), []).append(entry.name)
    heading = {
        "parameters": "Parameter",
        "other parameters": "Option",
        "attributes": "Attribute",
        "returns": "Key",
    }
    rows = [(", ".join(f"`{name}`" for name in alike), *text) for text, alike in names.items()]
    return table([heading[kind], "Type", "Meaning"], rows)


def call(name: str, function: Callable[..., object]) -> str:
    """Return how a function is called, without the types, which its table gives in words."""
    found = inspect.signature(function).parameters.values()
    parameters = [one.replace(annotation=one.empty) for one in found if one.name != "self"]
    return f"`{name}{inspect.Signature(parameters)}`"


def members(cls: type) -> Iterator[str]:
    """Yield the blocks for the public properties and methods that this package defines."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith(lp.__name__)]
    public = {name: member for base in ours for name, member in vars(base).items() if name[0] != "_"}
    properties = [(f"`{name}`", inspect.getdoc(x)) for name, x in public.items() if isinstance(x, property)]
    if properties:
        yield table(["Property", "Meaning"], properties)
    for name, member in public.items():
        if inspect.isfunction(member) and ":meta private:" not in (member.__doc__ or ""):
            yield f"### {cls.__name__}.{name}"
            yield call(name, member)
            yield from described(member)


def python_page() -> Iterator[str]:
    others = [name for name in dir(lp) if name not in FIRST and not name.startswith("_")]
    names = [*FIRST, *sorted(others, key=lambda name: name.endswith("Error"))]
    things = {name: getattr(lp, name) for name in names}
    yield PYTHON
    yield table(
        ["Name", "What it is"],
        [(f"[`{name}`](#{anchor(name, x)})", x.__doc__.partition("\n")[0]) for name, x in things.items()],
    )
    for name, thing in things.items():
        yield f"## {title(name, thing)}"
        if "Parameters" in thing.__doc__:
            yield call(f"lp.{name}", thing)
        yield from described(thing)
        if inspect.isclass(thing):
            yield from members(thing)


def title(name: str, thing: object) -> str:
    """`medoid` and `Medoid` need different anchors."""
    return f"class {name}" if inspect.isclass(thing) else name


def anchor(name: str, thing: object) -> str:
    return title(name, thing).lower().replace(" ", "-")


def flag_row(option: click.Option) -> tuple[str, str]:
    if option.is_flag:
        value = ""
    elif isinstance(option.type, click.Choice):
        value = f" {{{', '.join(option.type.choices)}}}"
    else:
        value = f" {option.metavar or option.type.name.upper()}"
    meaning, _, default = (option.help or "").partition("  [default: ")
    meaning += f" Default: {default.removesuffix(']')}." if default else ""
    meaning += " Required." if option.required else ""
    return f"`{', '.join(option.opts)}{value}`", meaning.replace("*", "\\*")


def commands_page() -> Iterator[str]:
    flags = {
        name: {flag_row(x): x.opts[0] for x in command.params if isinstance(x, click.Option) and not x.hidden}
        for name, command in lpclust.commands.items()
    }
    uses = Counter(row for rows in flags.values() for row in rows)
    shared = [row for row, count in uses.items() if count >= SHARED_FROM]
    yield COMMANDS
    for name, command in lpclust.commands.items():
        yield f"## {name}"
        arguments = [x.human_readable_name for x in command.params if isinstance(x, click.Argument)]
        yield f"`{' '.join(['lpclust', name, *arguments])} [flags]`"
        yield inspect.cleandoc(command.help or "")
        if own := [row for row in flags[name] if row not in shared]:
            yield table(["Flag", "Meaning"], own)
        if also := [f"`{flag}`" for row, flag in flags[name].items() if row in shared]:
            yield f"It takes these [shared flags](#shared-flags): {', '.join(also)}."
    yield "## Shared flags"
    yield table(["Flag", "Meaning"], shared)


if __name__ == "__main__":
    for file, blocks in ("python.md", python_page()), ("commands.md", commands_page()):
        (FOLDER / file).write_text("\n\n".join([*blocks, NOTICE]) + "\n")
