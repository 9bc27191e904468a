"""The examples in the source's docstrings run as they are printed."""

import ast
import doctest
from pathlib import Path

import numpy as np
import pytest

import mixloom as ml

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
