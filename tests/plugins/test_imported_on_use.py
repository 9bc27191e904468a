"""A built-in plugin is imported when it is first used, and nothing else shows that."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import mixloom as ml
import mixloom_plugins
from mixloom.cache.sources import _built_in, _installed
from mixloom.datatypes import storage
from mixloom.registry import Registry
from mixloom.registry.plugins import KINDS

LIST_MODULES = "\nimport json, sys; print(json.dumps(list(sys.modules)))"
RUN = "from mixloom.cli import cli; cli(['run', 'flow.yaml', {}], standalone_mode=False)"
MINE = """
import dataclasses, mixloom

@mixloom.storable("{stored_as}")
@dataclasses.dataclass
class Mine:
    x: float

def add(to: float) -> float:
    return to + 1

@mixloom.hookimpl
def mixloom_steps():
    return {{"{name}": add}}
"""
COUNTS_THREADS = """
import mixloom, threadpoolctl

def threads() -> int:
    import scipy.linalg
    return max((pool["num_threads"] for pool in threadpoolctl.threadpool_info()), default=1)

@mixloom.hookimpl
def mixloom_steps():
    return {"threads": threads}
"""


def in_a_new_process(code):
    ran = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert ran.returncode == 0, ran.stderr
    return ran


def modules_after(code):
    return set(json.loads(in_a_new_process(code + LIST_MODULES).stdout.splitlines()[-1]))


def plugins_among(modules):
    return {name.split(".")[1] for name in modules if name.startswith("mixloom_plugins.")}


def test_the_list_of_contents_is_what_the_plugins_register():
    registry = Registry()
    built_in = [plugin for plugin in registry.plugins if plugin.startswith("mixloom_plugins.")]
    assert {plugin.split(".")[1] for plugin in built_in} == set(mixloom_plugins.CONTENTS)
    for plugin in built_in:
        listed = mixloom_plugins.CONTENTS[plugin.split(".")[1]]
        hooks = {kind: registry.plugins[plugin].things(kind) for kind in KINDS}
        things = {name: thing for each in hooks.values() for name, thing in each.items()}
        sums = [name for name, thing in things.items() if hasattr(thing, "_evaluates_sums")]
        types = [k for k, x in storage._types.items() if f"{x.__module__}.".startswith(plugin)]
        for kind, names in (hooks | {"sums": sums, "types": sorted(types)}).items():
            assert listed.get(kind, "") in (None, " ".join(names)), (plugin, kind)
        assert not hooks["routes"]
        assert not any(hasattr(thing, "_operators") for thing in things.values())


def test_the_key_of_a_built_in_has_each_file_and_library():
    registry = Registry()
    for plugin in (f"mixloom_plugins.{name}" for name in mixloom_plugins.CONTENTS):
        parsed = _installed(registry.plugins[plugin].module)
        assert _built_in(registry.home_of(plugin)).keys() == parsed.keys()


def test_the_engines_types_need_no_plugin():
    code = "from mixloom.datatypes.storage import _types; print(*_types)"
    own = {name for name, x in storage._types.items() if x.__module__.startswith("mixloom.")}
    assert own <= set(in_a_new_process(code).stdout.split())


@pytest.mark.parametrize(
    "law", ["ml.mixture(ml.norm([0, 4], 1))", "ml.distribution('mixture(norm([0, 4], 1))')"]
)
def test_a_first_cdf_needs_only_the_families(law):
    modules = modules_after(f"import mixloom as ml; {law}.cdf(3.3)")
    assert plugins_among(modules) == {"families"}
    assert not modules & {"scipy.stats", "annotated_types", "mixloom.steps.canvas"}


def test_a_stored_type_brings_its_plugin(project):
    ml.save(ml.direct("compound(norm(m), m=norm())"), "law.json")
    modules = modules_after("import mixloom; mixloom.load('law.json')")
    assert plugins_among(modules) == {"direct", "families"}


def test_a_cached_run_imports_only_the_plugins_that_it_names(project):
    project.write("mine.py", MINE.format(name="add", stored_as="mine"))
    project.write(
        "flow.yaml",
        """
        steps:
          tail: {use: evaluate, of: expon() + uniform() + logistic(), sf: 2}
          more: {use: add, to: tail.sf}
        """,
    )
    run = RUN.format("'--plugin', 'mine.py'")
    assert "poisson_sum" in plugins_among(modules_after(run))
    modules = modules_after(run)
    assert plugins_among(modules) == {"families", "queries"}
    assert not modules & {"scipy.special", "joblib", "pydantic"}


def test_names_clash_with_those_of_a_plugin_that_is_not_imported(project):
    load = "from mixloom.registry import Registry; Registry(['mine.py'])"
    project.write("mine.py", MINE.format(name="add", stored_as="kernel_fit"))
    assert "the type name 'kernel_fit' is taken" in in_a_new_process(load).stderr
    with pytest.raises(ml.MixloomError, match="'unmix' is registered by both"):
        Registry([project.write("two.py", MINE.format(name="unmix", stored_as="mine"))]).step("x")


@pytest.mark.slow
def test_an_edit_counts_in_a_plugin_that_a_cached_run_does_not_import(project):
    shutil.copytree(Path(mixloom_plugins.__file__).parent, "mixloom_plugins")  # it is found first
    project.write(
        "flow.yaml", "steps: {x: {use: evaluate, of: expon() + uniform() + logistic(), sf: 2}}"
    )
    file = Path("mixloom_plugins/poisson_sum/strategy.py")
    in_a_new_process("pass")  # a file as young as the process counts as edited since its import
    tallies = [in_a_new_process(RUN.format("")).stderr for _ in range(2)]
    file.write_text(file.read_text("utf-8") + "EDITED = True\n", "utf-8")
    tallies.append(in_a_new_process(RUN.format("")).stderr)
    assert ["1 cached" in each for each in tallies] == [False, True, False]


def test_a_step_that_loads_scipy_gets_one_thread(project):
    project.write("mine.py", COUNTS_THREADS)
    project.write("flow.yaml", "steps: {threads: {use: threads}}")
    run = "import mixloom; print(mixloom.run('flow.yaml', plugins='mine.py')['threads'])"
    code = f"import os; os.environ['OPENBLAS_NUM_THREADS'] = '2'; {run}"
    assert in_a_new_process(code).stdout == "1\n"


def test_a_step_that_was_added_since_0_4_gives_way_to_a_users(project, root):
    released = json.loads((root / "tests/golden/v1-0.4/surface.json").read_text())
    new = [x for x in Registry().steps if x in ml.__all__ and f"mixloom.{x}" not in released]
    assert "compare_fits" in new
    for name in new:
        file = project.write("mine.py", MINE.format(name=name, stored_as="mine"))
        assert Registry([file]).steps[name].plugin == "mine.py"
