"""The results folder holds what is current, and nothing of the user's is lost in it."""

import csv
import json
import shutil
import tracemalloc
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from tests.comparing import approx

import mixloom as ml
from mixloom.files.access import extended_form
from mixloom.workflow.results.names import file_names, folded

FLOW = """
    params: {n: 2, m: 2}
    steps:
      a: {use: sample, of: norm(), size: n}
      b: {use: evaluate, of: norm(), sf: a}
      c: {use: sample, of: norm(), size: m}
"""
PLUGIN = """
    import pathlib
    import numpy as np
    from matplotlib.figure import Figure
    import mixloom as ml

    def count(folder: pathlib.Path):
        return ml.Table({"n": [len(list(folder.iterdir()))]})

    def groups():
        keys = ["dose <5", "dose >5", "Men", "men", "x" * 300, "x" * 301]
        return {key: ml.Table({"k": [k]}) for k, key in enumerate(keys)}

    def figures():
        drawn = Figure()
        drawn.subplots().plot([1, 2])
        return [drawn, ml.plot_distribution("norm()")]

    def labels():
        return ml.Table({"label": ["a\\r=1+1", "\\r=2", " =3", "b\\nc"]})

    def big(size: int, kind: str = "float64"):
        return {"x": np.arange(size, dtype=kind), "law": None}

    def big_law(size: int):
        return ml.empirical(np.arange(size) / 7)

    @ml.hookimpl
    def mixloom_steps():
        return {f.__name__: f for f in (count, groups, figures, labels, big, big_law)}
"""


@pytest.fixture
def flow(project):
    project.write("flow.yaml", FLOW)
    project.write("mine.py", PLUGIN)
    return project


def files(folder="results/flow"):
    return sorted(path.name for path in Path(folder).iterdir())


def locked():
    return list(json.loads(Path("results/flow/mixloom.lock").read_text())["steps"])


def run_one(flow, step):
    flow.write("flow.yaml", f"steps:\n  a: {step}\n")
    return flow.steps("--plugin", "mine.py", "--report")["a"]["result"]


@pytest.mark.parametrize("how", ["folder input", "link", "swapped out", "report"])
def test_a_file_of_the_user_is_never_replaced(flow, how):
    mine = flow.write(f"data/{'report.html' if how == 'report' else 'a.csv'}", "x\n1.50\n")
    flow.write("other.csv", "x\n2\n")
    Path("link.csv").symlink_to(mine)
    step = "count, folder: data" if how == "folder input" else 'read_table, path: "${file}"'
    flow.write("flow.yaml", f"params: {{file: link.csv}}\nsteps:\n  a: {{use: {step}}}\n")
    swap = ["--set", "file=other.csv"] * (how != "link")
    result = flow.call("run", "--out", "data", "--plugin", "mine.py", "--report", *swap)
    assert (result.exit_code, "would overwrite" in result.output) == (2, True)
    assert (files("data"), mine.read_text()) == ([mine.name], "x\n1.50\n")


def test_a_result_that_was_edited_is_kept_aside(flow):
    flow.ran()
    original = Path("results/flow/a.json").read_text()
    flow.write("results/flow/a.json", "my notes")
    flow.write("results/flow/c.json", "more notes")
    flow.edit("flow.yaml", "  c:", "  d:")
    assert "kept as a.edited.json" in flow.call("run").output
    found = [
        Path(f"results/flow/{name}.json").read_text() for name in ("a", "a.edited", "c.edited")
    ]
    assert found == [original, "my notes", "more notes"]


def test_a_partial_run_keeps_what_still_holds(flow):
    flow.ran("--report")
    flow.ran("a")
    assert (locked(), len(files())) == (["a", "b", "c"], 5)
    assert flow.call("verify").stdout.count("identical") == 3
    flow.ran("a", "--set", "n=3")
    assert (locked(), files()) == (["a", "c"], ["a.json", "c.json", "mixloom.lock"])
    flow.ran("a", "--set", "m=3")
    assert (locked(), files()) == (["a"], ["a.json", "mixloom.lock"])


def test_the_files_of_a_removed_step_go(flow):
    flow.ran("--report")
    flow.write("results/flow/notes.txt", "mine")
    flow.write("flow.yaml", FLOW.partition("      c:")[0])
    flow.ran()
    assert files() == ["a.json", "b.json", "mixloom.lock", "notes.txt"]


def test_the_files_of_release_0_2_are_adopted(project, root):
    shutil.copytree(root / "tests/golden/v1-results", project.folder, dirs_exist_ok=True)
    project.write("flow.yaml", "steps:\n  a: {use: sample, of: norm(5), size: 1}\n")
    assert files() == ["a.json", "b.json", "mixloom.lock", "report.html"]
    assert "warning" not in project.call("run").output
    assert files() == ["a.json", "mixloom.lock"]


def test_a_run_that_stopped_before_its_lock_file_left_nothing_foreign(flow, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("mixloom.workflow.results.outputs._write_lock", lambda *_: 1 / 0)
        assert flow.call("run").exit_code == 1
    assert flow.ran("--set", "n=3") == {"a", "b"}
    assert files() == ["a.json", "b.json", "c.json", "mixloom.lock"]


def test_verify_fails_if_there_is_nothing_to_compare(flow):
    flow.write("flow.yaml", "steps:\n  q: {use: direct, of: norm() + t(3), delta: 1e-15}\n")
    flow.steps(status=1)
    result = flow.call("verify")
    assert (result.exit_code, "nothing to compare" in result.output) == (2, True)


def test_two_workflows_in_one_folder_are_noticed_and_both_verify(flow):
    flow.write("other/flow.yaml", "steps:\n  z: {use: sample, of: norm(), size: 1}\n")
    flow.ran()
    assert "also holds the results of" in flow.call("run", "other/flow.yaml").output
    assert {"a.json", "z.json"} < set(files())
    assert flow.call("verify", "flow.yaml").stdout.count("identical") == 3
    assert flow.call("verify", "other/flow.yaml").stdout.count("identical") == 1


def test_every_table_gets_a_file_of_its_own(flow):
    run_one(flow, "{use: groups}")
    tables = list(Path("results/flow").glob("*.csv"))
    assert sorted(ml.read_table(path).k[0] for path in tables) == list(range(6))
    assert len({path.name.lower() for path in tables}) == 6


@given(
    st.sampled_from(["aux", "COM1", "nul", "a", "é" * 100]),
    st.lists(
        st.lists(st.text("aA<é.*\u0301 " + "語" * 3, max_size=90), max_size=3).map(tuple),
        unique=True,
    ),
)
def test_file_names_are_valid_and_distinct_everywhere(step, keys):
    names = file_names(step, [(each, ".csv") for each in keys])
    assert len(set(map(folded, names))) == len(keys)
    for name in names:
        assert len(name.encode()) < 255
        assert not set(name) & set('<>:"/\\|?*')
        assert name.partition(".")[0].lower() not in ("aux", "com1", "nul")


def test_long_paths_on_windows():
    assert extended_form("C:\\a") == "\\\\?\\C:\\a" == extended_form("\\\\?\\C:\\a")
    assert extended_form("\\\\host\\share") == "\\\\?\\UNC\\host\\share"


def test_figures_in_a_list(flow):
    run_one(flow, "{use: figures}")
    assert {"a.0.svg", "a.1.svg"} < set(files())
    assert Path("results/flow/report.html").read_text().count("<img") == 2


def test_a_label_stays_one_cell_of_text(flow):
    run_one(flow, "{use: labels}")
    with Path("results/flow/a.csv").open(newline="") as file:
        assert list(csv.reader(file))[1:] == [["a\r=1+1"], ["'\r=2"], ["' =3"], ["b\nc"]]


@pytest.mark.parametrize("kind", ["float64", "int32"])
@pytest.mark.slow
def test_a_large_array_goes_to_npy_and_is_never_copied(flow, kind):
    run_one(flow, "{use: big, size: 9}")
    tracemalloc.start()
    result = run_one(flow, f"{{use: big, size: 5000000, kind: {kind}}}")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result == {"x": {"file": "a.x.npy"}, "law": None}
    assert np.array_equal(np.load("results/flow/a.x.npy"), want := np.arange(5e6, dtype=kind))
    assert peak < 1.3 * want.nbytes
    flow.write("next.yaml", "steps:\n  a: {use: load, path: results/flow/a.json}\n")
    assert np.array_equal(ml.run("next.yaml")["a"]["x"], want)


def test_a_law_with_a_large_array_loads_back(flow):
    run_one(flow, "{use: big_law, size: 1000001}")
    assert Path("results/flow/a.json").stat().st_size < 10_000
    assert ml.load("results/flow/a.json").mean() == approx(5e5 / 7)


def test_a_dataclass_with_a_field_called_type(tmp_path):
    @ml.storable("typed_record")
    @dataclass
    class Record:
        type: str
        value: float

    ml.save(Record("table", 1.0), tmp_path / "record.json")
    assert ml.load(tmp_path / "record.json") == Record("table", 1.0)
