"""`diff` misses no change, and `verify` passes over what a later release has added."""

import json
import re
from pathlib import Path

import pytest

from mixloom.cache.store import Store
from mixloom.datatypes.figure import Figure
from mixloom.datatypes.storage import encode
from mixloom.workflow import views
from mixloom.workflow.results.fingerprints import fingerprint

PLUGIN = '''
    from dataclasses import dataclass
    from pathlib import Path
    import numpy as np
    import mixloom as ml

    @ml.storable("with_a_secret")
    @dataclass
    class Secretive:
        shown: float
        _hidden: float

    def holder(kind: str, x: float):
        """A result that holds x."""
        many = np.ones(5000)
        many[4321] = x
        if kind == "file":
            (path := Path("made.json")).write_text(str(x))
            return {"same": 1, "made": path}
        return {
            "array": many,
            "grid": {"cells": many.reshape(50, 100)},
            "column": ml.Table({"y": many}),
            "beside_a_law": {"law": ml.norm(), "y": many},
            "complex": many * 1j,
            "words": many.astype(str),
            "figure": {"n": x, "plot": ml.Figure("svg", str(x).encode(), str(x))},
            "hidden": Secretive(1.0, x),
            "whole": 2**70 + int(x > 1),
        }[kind]

    def both() -> int:
        """It reads two files of one name."""
        return sum(len(Path(folder, "y.txt").read_text()) for folder in ("north", "south"))

    def grown() -> dict:
        """Fields at several depths."""
        table = {"a": [1.0, 2.0], **NEW}
        return {"fit": {"x": 1.5, **NEW}, "rows": [(ml.Table(table), {"k": "v", **NEW})]}

    NEW = {}

    @ml.hookimpl
    def mixloom_steps():
        return {"holder": holder, "both": both, "grown": grown}
'''
MINE = ("--plugin", "mine.py")
SAID = {
    "array": "array[4321]: 1 -> 1.001 (+0.1%; 1 of 5,000 moved)",
    "grid": "grid.cells[43][21]: 1 -> 1.001",
    "column": "column.y[4321]: 1 -> 1.001",
    "beside_a_law": "beside_a_law.y[4321]: 1 -> 1.001",
    "complex": "complex: its file changed",
    "words": "words: its file changed",
    "file": "file.made: its file changed",
    "figure": "figure (figure.plot.svg): its file changed",
    "hidden": "hidden: changed, by up to 0.001",
    "whole": "whole: changed",
}


@pytest.fixture
def lab(project):
    project.write("mine.py", PLUGIN)
    return project


def differences(project, *options):
    return json.loads(project.call("diff", "a", "b", "--json", *options).stdout)


def test_diff_sees_a_change_wherever_it_is(lab, monkeypatch):
    monkeypatch.setattr(views, "MOST_AS_TEXT", 1000)
    steps = "".join(f"  {kind}: {{use: holder, kind: {kind}, x: x}}\n" for kind in SAID)
    lab.write("flow.yaml", f"params: {{x: 1}}\nsteps:\n{steps}")
    lab.steps(*MINE, "--out", "a")
    lab.steps(*MINE, "--out", "b", "--set", "x=1.001")
    assert Path("a/array.npy").exists()
    for rtol in (0, 1e-4):  # the second is more than any sum of many numbers moves by
        lines = differences(lab, "--rtol", rtol)["results"]
        assert [x for x in SAID.values() if not any(line.startswith(x) for line in lines)] == []
    assert not any("[" in line for line in differences(lab, "--rtol", 0.01)["results"])
    for path in Path("a").glob("*.*[ny]"):  # stale files beside a lock are not believed
        path.write_bytes(
            Path("b", path.name).read_bytes() if Path("b", path.name).exists() else b""
        )
    assert {re.match(r"\w+", line)[0] for line in differences(lab)["results"]} == set(SAID)


@pytest.mark.parametrize("folder", ["north", "south"])
def test_files_of_one_name_are_told_apart(lab, folder):
    lab.write(
        "flow.yaml",
        """
        steps:
          north: {use: read_table, path: north/x.csv}
          south: {use: read_table, path: south/x.csv}
          both: {use: both}
        """,
    )
    for name in ("north/x.csv", "south/x.csv", "north/y.txt", "south/y.txt"):
        lab.write(name, "x\n1\n")
    lab.steps(*MINE, "--out", "a")
    lab.write(f"{folder}/x.csv", "x\n2\n")
    lab.write(f"{folder}/y.txt", "x\n2\n")
    lab.steps(*MINE, "--out", "further/down", "--report")
    Path("further/down").rename("b")
    expected = [f"x.csv (path) in {folder}: changed", f"{folder}/y.txt: changed"]
    assert differences(lab)["data"] == expected
    listed = dict(
        re.findall(r"<dt>(.*)</dt><dd><code>(\w{16})<", Path("b/report.html").read_text())
    )
    assert listed["x.csv (path) in north"] != listed["x.csv (path) in south"]
    assert listed["north/y.txt"] != listed["south/y.txt"]


@pytest.mark.parametrize(
    ("new", "has_names"),
    [("dict.fromkeys('pqrstuvw', [0.5, 1])", True), ("{'p': [0.5, 1]}", False)],
)
def test_verify_passes_over_new_fields_at_any_depth(lab, new, has_names):
    lab.write("flow.yaml", "steps: {grown: {use: grown}}")
    lab.steps(*MINE)
    lab.edit("mine.py", "NEW = {}", f"NEW = {new}")

    def verdict():
        return json.loads(lab.call("verify", "flow.yaml", "--json", *MINE).stdout)["steps"]["grown"]

    assert verdict()["status"] == "different"  # under the same release, it is the user's change
    lock = json.loads((path := Path("results/flow/mixloom.lock")).read_text())
    lock["libraries"]["mixloom"] = "0.3.0"
    if not has_names:
        del lock["steps"]["grown"]["fingerprint"]["names"]
    path.write_text(json.dumps(lock))
    assert verdict()["status"] == "within tolerance"
    assert all(f"the {kind} p is new" in str(verdict()) for kind in ("field", "column"))
    for old, changed in (("1.5", "1.6"), ('"k": "v"', '"k": "w"'), ('"x": 1.5, ', "")):
        lab.edit("mine.py", old, changed or "'other': 1.5, ")
        assert verdict()["status"] == "different"
        lab.edit("mine.py", changed or "'other': 1.5, ", old)


def test_a_figure_counts_by_its_picture(tmp_path):
    store, figure = Store(tmp_path), encode(Figure("svg", b"a", "a"))
    results = (store.put_encoded(figure | more) for more in ({}, {"recipe": [1.0], "others": 2.0}))
    plain, with_more = (fingerprint(result, store) for result in results)
    assert plain == with_more


def test_diff_sees_text_that_reads_as_the_same_number(project):
    project.write("flow.yaml", "steps: {t: {use: read_table, path: t.csv, text: zip}}")
    for out, row in (("a", "01234,1"), ("b", "1234,2")):
        project.write("t.csv", f"zip,x\n{row}\n7,7\n")
        project.steps("--out", out)
    assert "t.zip: its text changed" in project.call("diff", "a", "b").stdout
