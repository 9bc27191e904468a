"""After any edit, a run equals a run with --force."""

import os
import random
import subprocess
import sys
from pathlib import Path

import pytest
from tests.workflow.run.test_stale import own_modules, plugin  # noqa: F401

pytestmark = pytest.mark.slow

NUMBER = "int(pathlib.Path({!r}).read_text())"
OPTIONAL = "try:\n    {}\nexcept ImportError:\n    return 0\nreturn {}.K"


def step(body):
    return plugin(body, "import importlib.util")


def in_a_hook(line):
    head = "import pathlib, mixloom\n@mixloom.hookimpl\ndef mixloom_steps():\n"
    return f"{head}    {line}\n    return {{'step': lambda: K}}\n"


def in_a_family(line, name):
    family = f"def law_{name}():\n    {line}\n    return mixloom.norm(K)\n"
    hook = f"@mixloom.hookimpl\ndef mixloom_families():\n    return {{'law_{name}': law_{name}}}\n"
    return f"import pathlib, mixloom\n{family}{hook}"


def writing(file, text="{}"):
    return lambda project, number: number and project.write(file, text.format(number))


def relinking(project, number):
    (link := project.folder / "current").unlink(missing_ok=True)
    link.symlink_to(project.write(f"versions/{number}", str(number)))


def making_a_folder(project, number):
    (project.folder / "tree" / "sub" / str(number)).mkdir(parents=True, exist_ok=True)


# Each way to depend on something: a plugin, the step's line, and an edit that gives it a number.
WAYS = {
    "hook_import": (in_a_hook("from a import K"), "", writing("a.py", "K = {}")),
    "hook_read": (in_a_hook(f"K = {NUMBER.format('b')}"), "", writing("b")),
    "family_import": (in_a_family("from c import K", "c"), "law_c()", writing("c.py", "K = {}")),
    "family_read": (in_a_family(f"K = {NUMBER.format('d')}", "d"), "law_d()", writing("d")),
    "link": (step("return int(pathlib.Path('current').resolve().read_text())"), "", relinking),
    "absent": (step(OPTIONAL.format("import e", "e")), "", writing("e.py", "K = {}")),
    "absent_inside": (
        step(OPTIONAL.format("from pack import f", "f")),
        "",
        writing("pack/f.py", "K = {}"),
    ),
    "absent_elsewhere": (
        step(
            "sys.path.append('lib')\n"
            + OPTIONAL.format("import g", "g").replace("Error:\n", "Error:\n    sys.path.pop()\n")
        ),
        "",
        writing("lib/g.py", "K = {}"),
    ),
    "asked_for": (step("return bool(importlib.util.find_spec('h'))"), "", writing("h.py")),
    "empty_folder": (
        plugin("return len(os.listdir(tree / 'sub'))", signature="tree: pathlib.Path"),
        ", tree: tree",
        making_a_folder,
    ),
}


def set_up(project, ways):
    lines, options = ["steps:"], []
    project.write("pack/__init__.py", "")
    project.write("lib/other.py", "")
    for way in ways:
        code, rest, edit = WAYS[way]
        project.write(f"{way}.py", code.replace("'step'", f"'{way}'"))
        use = f"evaluate, of: {rest}, mean: true" if "law" in rest else way + rest
        lines.append(f"  {way}: {{use: {use}}}")
        options += ["--plugin", f"{way}.py"]
        edit(project, 0 if way.startswith("a") else 1)
    project.write("flow.yaml", "\n".join(lines))
    return options


def results(project, *options):
    return {name: each["result"] for name, each in project.steps(*options).items()}


@pytest.mark.parametrize("way", WAYS)
def test_each_way(project, way):
    options = set_up(project, [way])
    before = results(project, *options)
    assert project.ran(*options) == set()
    WAYS[way][2](project, 7)
    assert before != results(project, *options) == results(project, *options, "--force")


@pytest.mark.parametrize("seed", range(4))
def test_random_projects_and_edits(project, seed):
    draw = random.Random(seed)
    options = set_up(project, ways := draw.sample(sorted(WAYS), 4))
    for _ in range(6):
        assert results(project, *options) == results(
            project, *options, "--force", "--cache", "other"
        )
        WAYS[draw.choice(ways)][2](project, draw.randint(1, 3))


BESIDE = plugin("return int(path.with_name('data').read_text())", signature="path: pathlib.Path")


def test_equal_files_in_two_folders(project):
    project.write("mine.py", BESIDE)
    for number, folder in enumerate(["one/a", "one/b", "two/a", "two/b"]):
        project.write(f"{folder}/config.txt", "same")
        project.write(f"{folder}/data", str(number))
    flow = "steps:\n  a: {use: step, path: a/config.txt}\n  b: {use: step, path: b/config.txt}"
    found = [
        project.steps("--plugin", "mine.py", file=project.write(f"{folder}/{folder}.yaml", flow))
        for folder in ("one", "two")
    ]
    assert [each[name]["result"] for each in found for name in "ab"] == [0, 1, 2, 3]


@pytest.mark.parametrize("variable", ["", "PYTHONPYCACHEPREFIX"])
def test_a_library_that_is_reinstalled_at_its_version(project, variable):
    project.write("flow.yaml", "steps:\n  a: {use: step}")
    project.write("mine.py", plugin("import k\nreturn ours.K + k.K", "import ours"))
    environment = {"PYTHONPATH": "site-packages" + os.pathsep + os.environ.get("PYTHONPATH", "")}
    environment |= {variable: str(project.folder / "bytecode")} if variable else {}
    for number, helper in [(10, 1), (10, 2) if variable else (200, 1)]:
        project.write("site-packages/ours.py", f"K = {number}")
        project.write("site-packages/ours-1.0.dist-info/METADATA", "Name: ours\nVersion: 1.0")
        project.write("site-packages/ours-1.0.dist-info/RECORD", f"ours.py,sha256={number},6")
        os.utime(project.write("k.py", f"K = {helper}"), (1e9, 1e9))
        command = [sys.executable, "-m", "mixloom", "run", "--plugin", "mine.py"]
        subprocess.run(command, env=os.environ | environment, check=True, capture_output=True)
        assert Path("results/flow/a.json").read_text() == f"{number + helper}\n"
