"""Whatever a step loaded or read makes it run again when it changes, and nothing else does."""

import shutil
import subprocess
import sys
import textwrap

import pytest

import mixloom as ml
from mixloom.cache.sources import source_parts
from mixloom.tracking.code import read_source

FLOW = "steps:\n  a: {use: step}\n"


def plugin(body, head="", name="step", signature=""):
    return (
        f"import importlib, os, sys, pathlib\nimport mixloom\n{head}\n"
        f"def {name}({signature}):\n{textwrap.indent(body, '    ')}\n"
        f"@mixloom.hookimpl\ndef mixloom_steps():\n    return {{'{name}': {name}}}\n"
    )


@pytest.fixture(autouse=True)
def own_modules(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    for name, module in list(sys.modules.items()):
        if str(vars(module).get("__file__")).startswith(str(tmp_path)):
            del sys.modules[name]


def outcome(project, *options):
    step = project.steps("--plugin", "mine.py", *options)["a"]
    return step["status"], step["result"]


BY_PATH = """
spec = importlib.util.spec_from_file_location("k", "lib/k.py")
spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
"""
WAYS_TO_DEPEND = {
    "importlib": ("k.py", plugin("return importlib.import_module('k').K")),
    "a late import": ("k.py", plugin("import k\nreturn k.K")),
    "sys.path": ("lib/k.py", plugin("return k.K", "sys.path.insert(0, 'lib')\nimport k")),
    "sys.path, late": ("lib/k.py", plugin("sys.path.insert(0, 'lib')\nimport k\nreturn k.K")),
    "a package": ("pack/k.py", plugin("return pack.k.K", "import pack")),
    "by path": ("lib/k.py", plugin(f"{BY_PATH}return module.K", "import importlib.util")),
    "open": ("k.txt", plugin("return int(open('k.txt').read()[4:])")),
    "read on import": (
        "k.txt",
        plugin("return K", "K = int(pathlib.Path('k.txt').read_text()[4:])"),
    ),
    "beside": (
        "k.txt",
        plugin("return int(pathlib.Path(__file__).with_name('k.txt').read_text()[4:])"),
    ),
    "a default, read natively": (
        "k.txt",
        plugin(
            "return int(polars.read_csv(path, has_header=False)[0, 0][4:])",
            "import polars",
            signature="path: pathlib.Path = pathlib.Path('k.txt')",
        ),
    ),
}


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.parametrize("way", WAYS_TO_DEPEND)
def test_a_change_is_seen_and_named(project, way):
    file, code = WAYS_TO_DEPEND[way]
    project.write("flow.yaml", FLOW)
    project.write("mine.py", code)
    project.write("pack/__init__.py", "from . import k")
    project.write(file, "K = 1")
    assert [outcome(project), outcome(project)] == [("ran", 1), ("cached", 1)]
    project.write("unrelated.py", "K = 5")
    assert outcome(project) == ("cached", 1)
    project.write(file, "K = 2")
    assert f"{file.split('/')[-1]} changed" in project.call("plan", "--plugin", "mine.py").stdout
    assert [outcome(project), outcome(project)] == [("ran", 2), ("cached", 2)]


def test_a_listed_folder_and_a_file_that_was_missing(project):
    project.write("flow.yaml", FLOW)
    body = """
try:
    extra = len(pathlib.Path("optional").read_text())
except OSError:
    extra = 0
return len(list(pathlib.Path("data").glob("*"))) + extra
"""
    project.write("mine.py", plugin(body))
    project.write("data/a", "")
    assert outcome(project) == ("ran", 1)
    project.write("data/b", "")
    assert outcome(project) == ("ran", 2)
    project.write("optional", "ten chars.")
    assert [outcome(project), outcome(project)] == [("ran", 12), ("cached", 12)]


@pytest.mark.parametrize(
    ("body", "file"),
    [
        ("return pathlib.Path('old')", "old"),
        ("try:\n    import optional\nexcept ImportError:\n    return 0", "optional.py"),
        ("import glob\nreturn glob.glob('sub/*/w')", "sub/a/w"),
        ("return len(list(pathlib.Path('sub').glob('*/w')))", "sub/a/w"),
        ("os.makedirs('inbox', exist_ok=True)\nreturn os.listdir('inbox')", "inbox/new"),
        (
            "if not (p := pathlib.Path('s')).exists():\n    p.write_text('')\nreturn p.read_text()",
            "s",
        ),
        ("return POOL.submit(pathlib.Path('old').read_text).result()", "old"),
    ],
)
def test_less_direct_ways_to_depend_on_a_file(project, body, file):
    project.write("flow.yaml", FLOW)
    pool = (
        "import concurrent.futures as f\nPOOL = f.ThreadPoolExecutor(1)\nPOOL.submit(int).result()"
    )
    project.write("mine.py", plugin(body, pool))
    project.write("old", "")
    project.write("sub/a/other", "")
    assert [outcome(project)[0], outcome(project)[0]] == ["ran", "cached"]
    project.write(file, "K = 2")
    assert outcome(project)[0] == "ran"


def test_the_class_of_a_pickled_argument_counts(project):
    project.write("flow.yaml", "steps:\n  fit: {use: fit}\n  a: {use: step, model: fit}\n")
    project.write("mine.py", plugin("return model.predict()", signature="model"))
    fit = plugin("import model\nreturn model.M()", name="fit")
    project.write("other.py", fit.replace("def fit", "@mixloom.pickled\ndef fit"))
    for value in (1, 2):
        project.write("model.py", f"class M:\n    def predict(self): return {value}")
        assert outcome(project, "--plugin", "other.py") == ("ran", value)


def test_what_a_step_writes_itself_does_not_count(project):
    project.write("flow.yaml", FLOW)
    body = """
with tempfile.TemporaryDirectory() as folder:
    (path := pathlib.Path(folder, "x")).write_text("7")
    log.write_text(folder)
    return int(path.read_text())
"""
    signature = "log: pathlib.Path = pathlib.Path('log')"
    project.write("mine.py", plugin(body, "import tempfile", signature=signature))
    assert [outcome(project), outcome(project)] == [("ran", 7), ("cached", 7)]


@pytest.mark.parametrize("annotation", ["str | os.PathLike", "os.PathLike[str]", "pathlib.Path"])
def test_a_folder_with_a_linked_subfolder(project, annotation):
    project.write("flow.yaml", "steps:\n  a: {use: step, folder: data}\n")
    body = "return int(pathlib.Path(folder, 'linked/k').read_text())"
    project.write("mine.py", plugin(body, signature=f"folder: {annotation}"))
    project.write("data/other", "")
    project.write("elsewhere/k", "1")
    (project.folder / "data/linked").symlink_to(project.folder / "elsewhere")
    (project.folder / "elsewhere/loop").symlink_to(project.folder / "data")
    assert [outcome(project), outcome(project)] == [("ran", 1), ("cached", 1)]
    project.write("elsewhere/k", "2")
    assert outcome(project) == ("ran", 2)


def test_two_plugin_folders_have_their_own_helpers(project):
    project.write("flow.yaml", "steps:\n  a: {use: one}\n  b: {use: two}\n")
    for name, value in (("one", 1), ("two", 2)):
        project.write(f"{name}/mine.py", plugin("return utils.K", "import utils", name))
        project.write(f"{name}/utils.py", f"K = {value}")
    options = "--plugin", "one/mine.py", "--plugin", "two/mine.py"
    assert [step["result"] for step in project.steps(*options).values()] == [1, 2]
    project.write("two/utils.py", "K = 3")
    steps = project.steps(*options)
    assert [tuple(step.values()) for step in steps.values()] == [("cached", 1), ("ran", 3)]


def test_a_helper_that_the_process_had_imported_is_loaded_again(project):
    project.write("flow.yaml", FLOW)
    project.write("mine.py", plugin("return early.K", "import early"))
    project.write("early.py", "K = 1")
    sys.path.insert(0, str(project.folder))
    __import__("early")
    project.write("early.py", "K = 2")
    assert ml.run("flow.yaml", plugins="mine.py")["a"] == 2
    project.write("early.py", "K = 3")
    assert ml.run("flow.yaml", plugins="mine.py")["a"] == 3


def test_a_plugin_that_is_edited_during_the_run(project):
    project.write("flow.yaml", "steps:\n  first: {use: edit}\n  a: {use: step, after: first}\n")
    project.write("mine.py", plugin("return 100", signature="after"))
    project.write("next.txt", plugin("return 200", signature="after"))
    project.write("other.py", plugin("os.replace('next.txt', 'mine.py')", name="edit"))
    assert outcome(project, "--plugin", "other.py") == ("ran", 100)
    assert outcome(project, "--plugin", "other.py") == ("ran", 200)


def test_an_editable_plugin_with_a_relative_import(project):
    project.write("flow.yaml", FLOW)
    project.write("src/lab/__init__.py", "K = 1")
    project.write("src/lab/steps.py", plugin("return K", "from . import K"))
    project.write("src/lab-1.dist-info/METADATA", "Name: lab-tools\nVersion: 1\n")
    project.write("src/lab-1.dist-info/entry_points.txt", "[mixloom]\nlab = lab.steps\n")
    sys.path.insert(0, str(project.folder / "src"))
    assert project.steps() == {"a": {"status": "ran", "result": 1}}
    assert project.ran() == set()
    project.write("src/lab/__init__.py", "K = 2")
    project.write("flow.yaml", "requires: [lab_tools, steps.py]\n" + FLOW)
    assert project.steps() == {"a": {"status": "ran", "result": 2}}


def test_a_copy_of_a_project_reads_its_own_files(project, monkeypatch):
    project.write("old/flow.yaml", FLOW)
    project.write("old/mine.py", WAYS_TO_DEPEND["beside"][1])
    project.write("old/k.txt", "K = 1")
    monkeypatch.chdir(project.folder / "old")
    assert outcome(project) == ("ran", 1)
    monkeypatch.chdir(shutil.copytree(project.folder / "old", project.folder / "new"))
    project.write("new/k.txt", "K = 2")
    assert outcome(project) == ("ran", 2)


@pytest.mark.slow
def test_reads_in_a_worker_process_count(project):
    project.write("flow.yaml", FLOW)
    project.write("mine.py", plugin("import k\nreturn k.K + len(pathlib.Path('t').read_text())"))
    command = [sys.executable, "-m", "mixloom", "run", "--plugin", "mine.py", "--jobs", "2"]
    project.write("k.py", "K = 1")
    project.write("t", "")
    subprocess.run(command, check=True, capture_output=True)
    assert outcome(project) == ("cached", 1)
    project.write("t", "ab")
    assert outcome(project) == ("ran", 3)


def test_the_key_of_unmix_has_its_solver():
    from mixloom.cache.sources import _described
    from mixloom.registry import Registry

    registry = Registry()
    assert not source_parts("mixloom_plugins.unmix")
    assert (
        "clarabel"
        in _described(registry.plugins["mixloom_plugins.unmix"])[1]["the version of cvxpy"]
    )


def test_the_digest_of_source_is_that_of_every_release_of_python():
    code = b"def f(x, *, k=1):\n    return f'{x!r:>{k}} ' + g(x)  # a note\nclass A: pass\n"
    code += b"import os\nfrom a import b\nc: int = [d for d in b]\n"
    assert read_source(code).digest[:16] == "18adcc945e582da9"
    assert read_source(code.replace(b"a note", b"more")).digest == read_source(code).digest
    assert read_source(code.replace(b"k=1", b"k=0")).digest != read_source(code).digest


@pytest.mark.skipif(sys.version_info < (3, 15), reason="lazy imports came with Python 3.15")
@pytest.mark.parametrize("imported_before", [False, True])
@pytest.mark.parametrize("line", ["lazy import k", "__lazy_modules__ = ['k']\nimport k"])
def test_a_lazy_import_counts_for_every_step(project, monkeypatch, line, imported_before):
    # As if the files were older than the process, so that their age alone reloads nothing.
    monkeypatch.setattr("mixloom.tracking.code.STARTED", float("inf"))
    project.write("flow.yaml", "steps:\n  a: {use: step, x: 0}\n  b: {use: step, x: 10}\n")
    project.write("mine.py", plugin("return x + middle.get()", "import middle", signature="x"))
    project.write("middle.py", f"{line}\ndef get(): return k.K")
    project.write("k.py", "K = 1")
    if imported_before:
        sys.path.insert(0, str(project.folder))
        __import__("middle")
    assert project.ran("--plugin", "mine.py") == {"a", "b"}
    assert project.ran("--plugin", "mine.py") == set()
    project.write("k.py", "K = 22")
    results = ml.run("flow.yaml", plugins="mine.py")
    assert (results["a"], results["b"]) == (22, 32)
