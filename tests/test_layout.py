"""Imports point down the layers, and the mathematics knows nothing of Dask, files or terminals."""

import ast
import re
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import lpclust_dask

PACKAGE = Path(lpclust_dask.__file__).parent
LAYERS = [
    *["cli", "api", "display", "passes", "curve", "model", "advice", "search", "executors", "settings"],
    *["sources", "store", "lpc", "summary", "sketch", "schema", "geometry", "spec"],
]
MATHEMATICS = ["curve", "advice", "search", "lpc", "summary", "sketch", "geometry", "spec"]
OUTSIDE_WORLD = {
    "dask",
    "distributed",
    "fsspec",
    "s3fs",
    "pyarrow",
    "pyspark",
    "click",
    "rich",
    "matplotlib",
    "os",
    "io",
}


def files(layer="."):
    return [*(PACKAGE / layer).rglob("*.py"), *PACKAGE.glob(f"{layer}.py")]


def module_of(file):
    return ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")


def nodes(files):
    return (node for file in files for node in ast.walk(ast.parse(file.read_text())))


def imports(files):
    for node in nodes(files):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_no_layer_imports_one_above_it(layer):
    used = {path[1] for path in imports(files(layer)) if path[0] == "lpclust_dask" and path[1:]}
    assert used
    assert not used & set(LAYERS[: LAYERS.index(layer)])


def test_no_modules_import_each_other():
    modules = {module_of(file): file for file in files() if module_of(file) != "lpclust_dask"}

    def imported(file):
        names = ((".".join(path), ".".join(path[:-1])) for path in imports([file]))
        return {whole if whole in modules else parent for whole, parent in names} & modules.keys()

    order = TopologicalSorter({name: imported(file) for name, file in modules.items()}).static_order()
    assert set(order) == modules.keys()


def test_no_two_classes_share_a_public_name():
    names = Counter(node.name for node in nodes(files()) if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1 and not name.startswith("_")] == []


@pytest.mark.parametrize("layer", MATHEMATICS)
def test_the_mathematics_is_pure(layer):
    assert not {path[0] for path in imports(files(layer))} & OUTSIDE_WORLD


def test_the_mathematics_loads_no_engine_and_no_store():
    modules = [module_of(file) for layer in MATHEMATICS for file in files(layer)]
    program = f"import sys, {', '.join(modules)}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert not set(loaded) & (OUTSIDE_WORLD - {"os", "io"})


def test_nothing_uses_the_private_parts_of_another_object():
    libraries = {"_asdict", "_replace", "_meta", "_strip_protocol", "_getvalue", "_cache"}
    ours = {node.attr for node in nodes(files()) if isinstance(node, ast.Attribute) and _is_own(node)}
    ours |= {node.name for node in nodes(files()) if isinstance(node, ast.FunctionDef)}
    private = {name for name in ours if re.fullmatch("_[^_].*[^_]", name)} - libraries
    tests = list(Path(__file__).parent.rglob("*.py"))
    for file in files() + tests:
        own = {node.attr for node in nodes([file]) if isinstance(node, ast.Attribute) and _is_own(node)}
        own |= {node.name for node in nodes([file]) if isinstance(node, ast.FunctionDef)}
        used = {node.attr for node in nodes([file]) if isinstance(node, ast.Attribute)}
        assert not used & private - own, file


def _is_own(node):
    return isinstance(node.value, ast.Name) and node.value.id == "self"
