"""What `help` shows of each public name."""

import doctest
import inspect
import re
from dataclasses import fields

import pytest

import lpclust_dask as lp
from lpclust_dask.settings import Options

NAMES = [name for name in dir(lp) if not name.startswith("_") and not name.endswith("Error")]
RESULTS = "Assignment", "Curve", "Medoid", "Summary"  # which users do not construct
METHODS = {
    f"{name}.{member}": function
    for name in NAMES
    for member, function in inspect.getmembers(getattr(lp, name), inspect.isfunction)
    if not member.startswith("_")
    and function.__module__.startswith("lpclust_dask")
    and ":meta private:" not in function.__doc__
}
CALLABLES = {name: getattr(lp, name) for name in NAMES if name not in RESULTS} | METHODS


@pytest.mark.parametrize("name", [name for name in NAMES if name not in ("Assignment", "Medoid")])
def test_the_examples_run(name):
    runner = doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(getattr(lp, name), name, module=False, globs={}):
        runner.run(example)
    assert runner.tries and not runner.failures


def described(thing, heading):
    """Return the names in a section of the docstring that have a description below them."""
    section = inspect.getdoc(thing).partition(f"\n{heading}\n")[2].partition("\n\n")[0]
    entries = re.findall(r"^(\S.*?)(?: : .*)?\n    \S", section, re.MULTILINE)
    return {name.strip("* ") for entry in entries for name in entry.split(",")}


@pytest.mark.parametrize("name", CALLABLES)
def test_every_parameter_is_described(name):
    thing = CALLABLES[name]
    assert inspect.getdoc(thing)
    assert described(thing, "Parameters") == set(inspect.signature(thing).parameters) - {"self"}


def test_every_shared_option_is_described():
    assert described(lp.elbow, "Other Parameters") == Options.__optional_keys__


@pytest.mark.parametrize("result", [lp.Assignment, lp.Medoid])
def test_every_field_is_described(result):
    assert described(result, "Attributes") == {x.name for x in fields(result) if not x.name.startswith("_")}


def test_every_key_of_a_curve_is_described():
    curve = lp.elbow([[0], [2], [9]], k=2).to_dict()
    said = described(lp.Curve.to_dict, "Returns") | set(re.findall(r"`(\w+)`", lp.Curve.to_dict.__doc__))
    assert said >= {*curve, *curve["curve"][0]}
