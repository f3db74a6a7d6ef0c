"""What `help` shows of each public name."""

import doctest
import inspect

import pytest

import lpclust_dask as lp

NAMES = [name for name in dir(lp) if not name.startswith("_") and not name.endswith("Error")]
FUNCTIONS = [name for name in NAMES if inspect.isfunction(getattr(lp, name))]


@pytest.mark.parametrize("name", [name for name in NAMES if name not in ("Assignment", "Medoid")])
def test_the_examples_run(name):
    runner = doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(getattr(lp, name), name, globs={}):
        runner.run(example)
    assert runner.tries and not runner.failures


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_parameter_is_described(name):
    function = getattr(lp, name)
    section = inspect.getdoc(function).partition("Parameters")[2].partition("Returns")[0]
    headings = [line.partition(" :")[0] for line in section.splitlines() if not line.startswith(" ")]
    described = {word.strip("* ") for heading in headings for word in heading.split(",")}
    assert described >= set(inspect.signature(function).parameters)
