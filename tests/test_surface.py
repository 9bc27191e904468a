"""Whatever a released version made public still takes the same calls."""

import inspect
import json
from collections import Counter
from pathlib import Path

import pytest

import mixloom
from mixloom import kit, testing
from mixloom.cli import cli

RELEASED = sorted(Path(__file__).parent.glob("golden/*/surface.json"))


def arguments(thing):
    """Those that can be given by position, and then all of them."""
    try:
        found = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return [[], []]
    named = [each for each in found if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    positional = [each.name for each in named if each.kind is not each.KEYWORD_ONLY]
    return [positional, [each.name for each in named]]


def members(thing):
    """Its own, and those that it inherits from Mixloom's classes."""
    classes = reversed(thing.__mro__) if inspect.isclass(thing) else ()
    ours = (vars(each) for each in classes if each.__module__.startswith("mixloom"))
    return {name: value for each in ours for name, value in each.items()}


def surface(members=members):
    found = {}
    for module in (mixloom, kit, testing):
        for name in module.__all__:
            thing = getattr(module, name)
            if not getattr(thing, "__module__", "").startswith("mixloom"):
                thing = None
            found[f"{module.__name__}.{name}"] = arguments(thing)
            for member, value in members(thing).items():
                if not member.startswith("_"):
                    found[f"{module.__name__}.{name}.{member}"] = arguments(value)
    for name, command in (cli.commands | cli.commands["cache"].commands).items():
        found[f"mixloom {name}"] = [[], [flag for each in command.params for flag in each.opts]]
    return found


@pytest.mark.parametrize("path", RELEASED, ids=lambda path: path.parent.name)
def test_nothing_released_is_gone(path):
    now = surface()
    for name, (positional, every) in json.loads(path.read_text()).items():
        assert name in now
        assert now[name][0][: len(positional)] == positional, name
        assert set(every) <= set(now[name][1]), name


def test_no_folder_has_more_than_sixteen_modules(root):
    modules = [*root.glob("engine/**/*.py"), *root.glob("plugins/mixloom_plugins/**/*.py")]
    counts = Counter(each.parent for each in modules if each.name != "__init__.py")
    assert max(counts.values()) <= 16, counts.most_common(1)


if __name__ == "__main__":  # for a release: python tests/test_surface.py > FOLDER/surface.json
    own_members = surface(lambda thing: vars(thing) if inspect.isclass(thing) else {})
    print(json.dumps(own_members, separators=(",", ":")))
