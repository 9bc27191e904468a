import json

import pytest

import mixloom as ml
from mixloom.registry import Registry

PLUGIN = """
import mixloom
from mixloom.kit import operator

@operator("**")
def first_power(left, right):
    return left if right == 1 else NotImplemented

@operator("*")
def times_a_point(left, right):
    lower, upper = right.support()
    return lower * left if lower == upper else NotImplemented

@mixloom.hookimpl
def mixloom_families():
    return {"first_power": first_power, "times_a_point": times_a_point}
"""


def test_a_plugin_adds_an_operator(project):
    plugin = project.write("mine.py", PLUGIN)
    shown = project.call("eval", "gamma(2)**1 * point(3)", "--mean", "--json", "--plugin", plugin)
    assert json.loads(shown.stdout) == {"mean": 6}
    with Registry([plugin]).activated():
        assert (ml.gamma(2) * ml.point(3)).mean() == 6


def test_an_unknown_operator_is_refused():
    with pytest.raises(ml.MixloomError, match="no operator '%'"):
        ml.kit.operator("%")


@pytest.mark.parametrize("name", ["maximum", "truncate"])
def test_a_name_of_the_language_is_a_clash(project, name):
    hook = f"@mixloom.hookimpl\ndef mixloom_families(): return {{{name!r}: abs}}"
    project.write("mine.py", f"import mixloom\n{hook}\n")
    for command in (["plugins"], ["eval", "maximum(1, 2)"]):
        result = project.call(*command, "--plugin", "mine.py")
        assert result.exit_code == 2
        assert f"'{name}' is registered by mine.py" in result.stderr
