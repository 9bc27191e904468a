"""How a docstring is divided, and what `help` says of a family."""

import doctest
import inspect

import pytest

import mixloom as ml
from mixloom.registry import active_registry
from mixloom.steps.canvas.plotting import plot
from mixloom.steps.step import Step


def drawn(ax, x: float = 1):
    """A line.

    Args:
        x: Where it
            stands.

    Example:
        >>> for k in [1]:
        ...     print(k)
        x: 1
    """


def bare():
    """A line.

    Example:
        >>> 1
    """


@pytest.mark.parametrize("function", [drawn, plot(drawn)])
def test_an_example_is_neither_description_nor_meaning(function):
    step = Step("line", function, "mine")
    assert step.description == Step("bare", bare, "mine").description == "A line."
    assert step.parameters["x"].description == "Where it stands."
    assert inspect.getdoc(function).endswith("    x: 1")
    assert all(each.description for name, each in step.parameters.items() if name != "ax")


def test_every_family_has_its_arguments_and_an_example_that_runs():
    laws = active_registry().laws
    for name in (name for name, entry in laws.items() if isinstance(entry.thing, ml.Family)):
        text = getattr(ml, name).__doc__
        assert all(f"\n    {each}: " in text for each in laws[name].thing.parameters)
        examples = doctest.DocTestParser().get_examples(text)
        exec(examples[0].source, {"ml": ml})
