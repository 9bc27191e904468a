"""All that a user calls has a docstring, whose example runs as it is printed."""

import ast
import doctest
import inspect
import re
from pathlib import Path

import numpy as np
import pytest

import mixloom as ml
from mixloom.expressions.functions import ELEMENTWISE
from mixloom.registry import active_registry

ROOT = Path(__file__).parent.parent
SOURCES = sorted([*ROOT.glob("engine/**/*.py"), *ROOT.glob("plugins/mixloom_plugins/**/*.py")])
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def docstrings(source):
    """Every text that stands as a statement, with its line. Those of attributes count too."""
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Expr(value=ast.Constant(value=str(text))):
                yield text, node.lineno


def passes(text, path="<docstring>", line=1):
    scope = {"ml": ml, "np": np, "__name__": "__main__"}
    session = doctest.DocTestParser().get_doctest(text, scope, "example", str(path), line - 1)
    return doctest.DocTestRunner(optionflags=FLAGS).run(session).failed == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "path",
    [path for path in SOURCES if ">>> " in path.read_text("utf-8")],
    ids=lambda path: path.relative_to(ROOT).as_posix(),
)
def test_examples(project, path):
    found = docstrings(path.read_text("utf-8"))
    assert [line for text, line in found if ">>> " in text and not passes(text, path, line)] == []


def built_in_names():
    """Of all that a user calls. `hookimpl` is pluggy's own marker."""
    registry = active_registry()
    entries = {**registry.laws, **registry.steps}
    foreign = {name for name, x in entries.items() if not x.plugin.startswith("mixloom_plugins.")}
    return sorted(set(dir(ml)) - foreign - {"__version__", "hookimpl", "kit", "testing"})


def gaps_in_the_docstring(thing):
    text = inspect.cleandoc(thing.__doc__ or "")
    is_made_by_mixloom = inspect.isclass(thing) and issubclass(
        thing, (BaseException, ml.Distribution)
    )
    arguments = [] if is_made_by_mixloom else inspect.signature(thing).parameters
    explained = re.findall(r"^    \**(\w+): \S", text, re.MULTILINE)
    gaps = [name for name in arguments if name not in explained]
    return gaps if ">>> " in text else [*gaps, "an example"]


def test_all_that_a_user_calls_is_explained():
    things = {name: getattr(ml, name) for name in built_in_names()}
    things |= {name: getattr(ml.testing, name) for name in ml.testing.__all__}
    gaps = {name: gaps_in_the_docstring(thing) for name, thing in things.items()}
    assert {name: missing for name, missing in gaps.items() if missing} == {}


@pytest.mark.slow
def test_examples_that_are_made_for_families_and_functions():
    """These stand in no source file."""
    laws = active_registry().laws
    families = [name for name in built_in_names() if name in laws]
    families = [name for name in families if isinstance(laws[name].thing, ml.Family)]
    assert [
        name for name in [*families, *ELEMENTWISE] if not passes(getattr(ml, name).__doc__)
    ] == []
