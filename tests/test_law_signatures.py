"""Type checkers know every name of `mixloom`. Run this file to rewrite the stub of the laws."""

import ast
import inspect
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path
from typing import get_type_hints

import numpy as np
import pytest
from scipy import stats

import mixloom as ml
from mixloom.expressions.functions import ELEMENTWISE
from mixloom.registry import active_registry
from mixloom_plugins.families.from_scipy.base import Borrowed

STUB = Path(__file__).parent.parent / "plugins" / "mixloom_plugins" / "laws.pyi"
TOP = '''"""Signatures of the built-in laws. tests/test_law_signatures.py writes this file."""

from typing import Any, Protocol, overload

from numpy.typing import ArrayLike

from mixloom import Distribution
from mixloom.kit import Model
'''
FUNCTION_TYPES = """
class _OfOne(Protocol):
    @overload
    def __call__(self, x: Model, /) -> Distribution: ...
    @overload
    def __call__(self, x: ArrayLike, /) -> Any: ...

class _OfTwo(Protocol):
    @overload
    def __call__(self, x: Model, y: Model | ArrayLike, /) -> Distribution: ...
    @overload
    def __call__(self, x: ArrayLike, y: Model, /) -> Distribution: ...
    @overload
    def __call__(self, x: ArrayLike, y: ArrayLike, /) -> Any: ...
"""


def built_in():
    entries = sorted(active_registry().laws.values(), key=lambda entry: entry.name)
    return [entry for entry in entries if entry.plugin.startswith("mixloom_plugins.")]


def declaration(entry):
    if not isinstance(entry.thing, ml.Family):  # a plain function is its own signature
        return f"from {entry.thing.__module__} import {entry.name} as {entry.name}"
    parameters = inspect.signature(getattr(ml, entry.name)).parameters.values()
    listed = ", ".join(
        f"{each.name}: ArrayLike" + ("" if each.default is each.empty else f" = {each.default:g}")
        for each in parameters
    )
    return f"def {entry.name}({listed}) -> Distribution: ..."


def stub():
    laws = [declaration(entry) for entry in built_in()]
    names = sorted([*(entry.name for entry in built_in()), *ELEMENTWISE])
    functions = [
        f"{name}: {'_OfTwo' if name in ('minimum', 'maximum') else '_OfOne'}"
        for name in sorted(ELEMENTWISE)
    ]
    imports = [line for line in laws if line.startswith("from")]
    families = [line for line in laws if line.startswith("def")]
    parts = [
        TOP.rstrip(),
        *imports,
        f"__all__: list[str] = {names}",
        FUNCTION_TYPES,
        *functions,
        *families,
    ]
    return "\n".join(parts) + "\n"


def bound_and_exported(path):
    """The names that a file binds, and those that it exports by Pyright's rules for a library."""
    bound, exported = set(), set()
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        match node:
            case ast.alias(name=name, asname=alias):
                bound.add(alias or name)
                if alias == name:
                    exported.add(name)
            case ast.Assign([ast.Name(id="__all__")]) | ast.AnnAssign(ast.Name(id="__all__")):
                exported.update(ast.literal_eval(node.value))
            case ast.FunctionDef(name=name) | ast.AnnAssign(target=ast.Name(id=name)):
                bound.add(name)
    return bound, exported


def test_type_checkers_know_every_name():
    assert "__all__ += _laws.__all__" in Path(ml.__file__).read_text("utf-8")
    known = {"__version__"}
    for path in (Path(ml.__file__), STUB):
        bound, exported = bound_and_exported(path)
        known |= bound & exported
    registry = active_registry()
    others = {
        name
        for name, entry in {**registry.laws, **registry.steps}.items()
        if not entry.plugin.startswith("mixloom_plugins.") or is_newer_than_the_stub(entry)
    }
    assert set(dir(ml)) - others - known == set()


def test_a_path_may_be_text():
    for name in set(ml.__all__) & set(active_registry().steps):
        assert Path not in get_type_hints(inspect.unwrap(getattr(ml, name))).values(), name


def test_the_version_is_that_of_the_installed_package():
    assert ml.__version__ == version("mixloom")


def is_newer_than_the_stub(entry):
    """A later scipy may have more families."""
    return type(entry.thing) is Borrowed and f" {entry.name}(" not in STUB.read_text("utf-8")


def test_the_stub_is_current():
    declared = {ast.dump(node) for node in ast.parse(STUB.read_text("utf-8")).body}
    for entry in built_in():
        if not is_newer_than_the_stub(entry):
            assert ast.dump(ast.parse(declaration(entry)).body[0]) in declared, entry.name


def test_every_law_is_an_attribute():
    for entry in built_in():
        assert getattr(ml, entry.name).__name__ == entry.name
        assert entry.name in dir(ml)
    assert list(inspect.signature(ml.gamma).parameters) == ["a", "loc", "scale"]


@pytest.mark.parametrize(
    ("law", "text"),
    [
        (lambda: ml.gamma(2, scale=3), "gamma(2, scale=3)"),
        (lambda: ml.truncate(ml.norm(0, 1), 0, 9), "truncate(norm(), 0, 9)"),
        (lambda: ml.iid_sum(stats.expon(), 3), "gamma(3)"),
        (lambda: ml.empirical(np.array([1, 2, 2.0])), "empirical([1, 2, 2])"),
        (lambda: ml.mixture(ml.norm([0, 4], 1)), "mixture([norm(0), norm(4)])"),
        (lambda: ml.compound(lambda s: ml.norm(0, s), s=ml.invchi(1)), "cauchy()"),
        (lambda: ml.density("exp(-x)", x=[0, np.inf]), "expon()"),
        (lambda: ml.density(lambda x: np.exp(-x), x=[0, np.inf]), "expon()"),
        (lambda: ml.log_density(lambda x: -x * x / 2, x=[-np.inf, np.inf]), "norm()"),
        (lambda: ml.norm(1) + stats.norm(0, 2), "norm(1, sqrt(5))"),
        (lambda: stats.norm(0, 2) - ml.norm(1), "norm(-1, sqrt(5))"),
        (lambda: ml.norm(1) + stats.Normal() + "norm()", "norm(1, sqrt(3))"),
        (lambda: ml.affine([[1, 2]], [ml.norm(), ml.norm()]), "norm(0, sqrt(5))"),
    ],
)
def test_python_builds_what_text_does(law, text):
    x = [0.3, 1.5, 4]
    np.testing.assert_allclose(law().sf(x), ml.distribution(text).sf(x), rtol=1e-10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ml.gamma(), "needs a"),
        (lambda: ml.empirical([1], wieghts=[1]), "Did you mean 'weights'"),
        (lambda: ml.density(3, x=[0, 1]), "text or a function"),
        (lambda: ml.density(lambda x: float(x), x=[0, 1]), "must take an array"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises(ml.MixloomError, match=message):
        call()


if __name__ == "__main__":
    STUB.write_text(stub(), "utf-8")
    for command in (["format"], ["check", "--fix"]):
        subprocess.run([sys.executable, "-m", "ruff", *command, "--quiet", STUB], check=True)
