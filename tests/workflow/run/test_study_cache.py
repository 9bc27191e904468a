"""A cached study equals a fresh one, and reruns only what it must."""

import json
import random
import re
import shutil
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import mixloom as ml

# It counts its calls, and obeys orders, through folders: those are no part of a footprint.
PLUGIN = """
import errno, itertools, os, pathlib, subprocess, sys, uuid, warnings
import numpy as np
import mixloom

def note(name):
    os.makedirs(os.path.join("calls", name, uuid.uuid4().hex))

def draw(mu: float, seed: int) -> float:
    note("draw")
    turn = next(k for k in itertools.count(1) if not os.path.isdir(f"calls/turns{k}"))
    os.makedirs(f"calls/turns{turn}", exist_ok=True)
    if os.path.isdir(order := f"orders/{turn}"):
        subprocess.run([sys.executable, "-S", f"{order}/edit.py"], check=True)
    return mu + np.random.default_rng(seed).normal()

def slow(x: float) -> float:
    note("slow")
    return 2 * x

def frail(x: float, kind: str) -> float:
    note("frail")
    if x > 1 and os.path.isdir("outage"):
        if kind == "crash":
            os._exit(9)
        if kind == "worded":
            raise RuntimeError("can't start new thread")
        if kind == "wrapped":
            raise RuntimeError("no answer") from ConnectionResetError()
        raise MemoryError() if kind == "memory" else OSError(errno.ENOSPC, "No space left")
    if x < -1:
        raise ValueError("too small")
    return x

def mixed(x: float) -> object:
    if x < -0.5:
        warnings.warn("small")
    return "none" if x > 1.5 else x

def first_number(path: pathlib.Path, x: float) -> float:
    return float(path.read_text().split()[1])

def offset(x: float) -> float:
    return float(open("offset.txt").read())

@mixloom.hookimpl
def mixloom_steps():
    return {f.__name__: f for f in (draw, slow, frail, mixed, first_number, offset)}
"""
TRIAL = """
params: {mu: 0, kind: memory, file: data.csv}
steps:
  x: {use: draw, mu: mu}
  y: {use: slow, x: x}
  z: {use: frail, x: x, kind: "${kind}"}
  m: {use: mixed, x: x}
  d: {use: first_number, path: file, x: x}
  o: {use: offset, x: x}
"""


class Lab:
    def __init__(self, project):
        self.project = project
        for name, text in [("mine.py", PLUGIN), ("trial.yaml", TRIAL), ("data.csv", "v\n1\n")]:
            project.write(name, text)
        project.write("offset.txt", "1")

    def write(self, keep, times=60, more=""):
        step = f"use: replicate, of: trial.yaml, times: {times}, keep: {{{keep}}}{more}"
        self.project.write("flow.yaml", f"steps:\n  runs: {{{step}}}\n")

    def run(self, **options):
        """The table. `calls` and `said` tell what was run and what was warned of."""
        shutil.rmtree("calls", ignore_errors=True)
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                return ml.run("flow.yaml", plugins="mine.py", **options)["runs"]
        finally:
            self.calls = Counter(each.parent.name for each in Path("calls").glob("*/*"))
            self.said = [str(each.message) for each in caught]
            shutil.rmtree("orders", ignore_errors=True)

    def fresh(self):
        shutil.rmtree("fresh", ignore_errors=True)
        return self.run(cache="fresh")

    def at_call(self, count, name, old, new):
        """Another process edits a file, while that call of `draw` is under way."""
        edit = f"p = pathlib.Path({name!r})\np.write_text(p.read_text().replace({old!r}, {new!r}))"
        self.project.write(f"orders/{count}/edit.py", "import pathlib\n" + edit)

    def is_current(self):
        return (
            self.project.call("plan", "flow.yaml", "--check", "--plugin", "mine.py").exit_code == 0
        )


@pytest.fixture
def lab(project):
    return Lab(project)


def test_a_trial_runs_from_the_bytes_that_were_hashed(lab):
    lab.write("x: x")
    lab.at_call(5, "trial.yaml", "mu: 0", "mu: 100")
    lab.at_call(55, "trial.yaml", "mu: 100", "mu: 0 ")
    during = lab.run()
    lab.project.edit("trial.yaml", "mu: 0 ", "mu: 0")  # so both edits took place
    assert during.x.max() < 10
    assert lab.is_current()
    assert lab.run() == during == lab.fresh()


@pytest.mark.parametrize(("keep", "file"), [("d: d", "data.csv"), ("o: o", "offset.txt")])
@pytest.mark.parametrize(("begins", "ends"), [(28, 33), (3, 40)])
def test_data_that_are_edited_and_restored_leave_no_trace(lab, keep, file, begins, ends):
    lab.write(keep)
    lab.at_call(begins, file, "1", "7")
    lab.at_call(ends, file, "7", "1")
    try:
        assert set(lab.run()[keep[0]]) == {1}
    except ml.MixloomError as error:
        assert f"{file} changed during the run" in str(error)
    lab.project.write(file, Path(file).read_text().replace("7", "1"))
    assert set(lab.run()[keep[0]]) == {1}


@pytest.mark.parametrize("kind", ["memory", "disk", "wrapped", "worded"])
def test_a_failure_of_the_machine_is_tried_again_alone(lab, kind):
    lab.write("z: z", more=f", params: {{kind: {kind}}}")
    Path("outage").mkdir()
    first = lab.run()
    lost = (first.error != "") & (np.char.find(first.error, "too small") < 0)
    assert 0 < lost.sum() < (first.error != "").sum()
    assert f"{lost.sum()} of 60 replicates could not be finished" in lab.said[0]
    assert not lab.is_current()
    assert (lab.run(), lab.calls["frail"]) == (first, lost.sum())
    Path("outage").rmdir()
    mended = lab.run()
    assert lab.calls["frail"] == lost.sum()
    assert (mended.z[lost] > 1).all()
    assert lab.is_current()
    assert mended == lab.fresh()


@pytest.mark.slow
def test_a_crash_names_its_replicate(lab):
    lab.write("x: x, z: z", times=12, more=", params: {kind: crash}")
    whole = lab.fresh()
    culprits = np.flatnonzero(whole.x > 1).tolist()
    assert 0 < len(culprits) < 3
    Path("outage").mkdir()
    with pytest.raises(ml.MixloomError, match=f"{', '.join(map(str, culprits))}, the worker"):
        lab.run(jobs=2)
    Path("outage").rmdir()
    assert (lab.run(), lab.calls["frail"]) == (whole, len(culprits))


def test_numbers_among_words_keep_their_digits(lab):
    lab.write("x: x, m: m", times=37)
    lab.run()
    lab.write("x: x, m: m", times=90)
    table, said = lab.run(), lab.said
    is_word = table.m == "none"
    assert 0 < is_word.sum() < 10
    assert table.m[~is_word].astype(float).tolist() == table.x[~is_word].tolist()
    assert (lab.fresh(), lab.said) == (table, said)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("steps:", "# a comment\n\nsteps:"),
        ("steps:", "title: One trial\nsteps:\n  unused: {use: sample, of: norm(), size: 2}"),
        ("{use: slow, x: x}", "\n    description: Twice.\n    use: slow\n    x: x"),
        ("kind: memory", "kind: disk, new: 3"),
        ("{use: mixed, x: x}", "{use: mixed, x: 2 * x}"),
    ],
)
def test_an_edit_that_no_column_needs_reruns_nothing(lab, old, new):
    lab.write("y: y")
    before = lab.run()
    lab.project.edit("trial.yaml", old, new)
    assert lab.is_current()
    assert (lab.run(), lab.calls) == (before, {})


def test_a_further_column_runs_only_its_own_steps(lab):
    lab.write("y: y")
    before = lab.run()
    lab.write("y: y, z: z")
    table = lab.run()
    assert lab.calls == {"draw": 60, "frail": 60}
    is_kept = table.error == ""
    assert table.y[is_kept].tolist() == before.y[is_kept].tolist()
    assert np.isnan(table.y[~is_kept]).all()
    assert table == lab.fresh()
    lab.write("renamed: y")
    assert (lab.run().renamed.tolist(), lab.calls) == (before.y.tolist(), {})
    lab.project.edit("trial.yaml", "slow, x: x", "slow, x: x + 1")
    planned = lab.project.call("plan", "flow.yaml", "--plugin", "mine.py").stdout
    assert "in each replicate, the step y changed" in planned


def test_what_force_has_replaced_never_comes_back(lab, monkeypatch):
    lab.project.edit("mine.py", "return 2 * x", "return float(os.environ['UNSEEN'])")
    monkeypatch.setenv("UNSEEN", "1")
    lab.write("y: y", times=6)
    lab.run()
    monkeypatch.setenv("UNSEEN", "2")
    lab.write("y: y, x: x", times=4)
    lab.run(force=True)
    for times in (5, 8):
        lab.write("y: y", times=times)
        assert set(lab.run().y) == {2}


def test_skip_failed_is_part_of_the_key(lab):
    each = 'e: {use: evaluate, matrix: {k: [-9, 9]}, of: "chi2(k + x)", mean: true}'
    steps = f"x: {{use: draw, mu: 0}}\n  {each}\n  all: {{use: collect, of: e, skip_failed: true}}"
    lab.project.write("trial.yaml", f"steps:\n  {steps}")
    lab.write("n: len(all)", times=3)
    assert lab.run().n.tolist() == [1, 1, 1]
    lab.project.edit("trial.yaml", ", skip_failed: true", "")
    with pytest.raises(ml.MixloomError, match="all 3 replicates failed"):
        lab.run()


def test_a_list_of_files_in_a_trial_counts(project):
    step = "x: {use: sample, of: \"point(len(glob('*.dat')))\", size: 1}"
    project.write("trial.yaml", f"steps:\n  {step}")
    project.write(
        "flow.yaml", "steps: {r: {use: replicate, of: trial.yaml, times: 2, keep: {x: x}}}"
    )
    for count in (1, 2):
        project.write(f"{count}.dat", "")
        assert ml.run("flow.yaml")["r"].x.tolist() == [count, count]


def test_a_file_that_only_some_draws_name(lab):
    read = 'd: {use: first_number, matrix: {k: "unique([1 + (x > 0)])"}, path: "${k}.csv", x: x}'
    steps = f"x: {{use: draw, mu: 0}}\n  {read}\n  all: {{use: collect, d: d}}"
    lab.project.write("trial.yaml", f"steps:\n  {steps}")
    lab.project.write("1.csv", "v 10")
    lab.write("d: all.d", times=8)
    assert set(lab.run().error != "") == {True, False}
    for value in (20, 30):
        lab.project.write("2.csv", f"v {value}")
        assert set(lab.run().d) == {10, value}


@pytest.mark.parametrize(
    ("trial", "study", "said"),
    [
        (", seed: 1", "", "every replicate gets the same draws from x"),
        (", seed: n", "", "every replicate gets the same draws from x"),
        ("", ", matrix: {n: [2, 3]}", r"r\[n=3\]: it gets the same draws as r\[n=2\]"),
        ("", ", matrix: {n: [2, 3], k: [1, 2]}, params: {n: n}", r"same draws as r\[n=2,k=1\]"),
    ],
)
def test_identical_draws_are_warned_of(project, trial, study, said):
    project.write(
        "t.yaml", f"params: {{n: 2}}\nsteps: {{x: {{use: sample, of: norm(), size: n{trial}}}}}"
    )
    step = f"use: replicate, of: t.yaml, times: 3, keep: {{m: mean(x)}}{study}"
    project.write("flow.yaml", f"steps: {{r: {{{step}}}}}")
    for _ in ("fresh", "cached"):
        with pytest.warns(ml.AccuracyWarning, match=said):
            ml.run("flow.yaml")
    if trial:
        with pytest.warns(UserWarning, match=said):
            ml.replicate("t.yaml", 3, {"m": "mean(x)"})


@pytest.mark.parametrize("given", ["0", "y[0]"])
def test_a_fixed_seed_in_an_inner_study_is_warned_of(project, given):
    draw = "use: sample, of: norm(), size: 1"
    project.write("t.yaml", f"params: {{m: 0}}\nsteps: {{x: {{{draw}, seed: 1}}}}")
    study = f"use: replicate, of: t.yaml, times: 2, params: {{m: '{given}'}}, keep: {{x: x}}"
    project.write("mid.yaml", f"steps: {{y: {{{draw}}}, r: {{{study}}}}}")
    with pytest.warns(UserWarning, match="every replicate gets the same draws"):
        ml.replicate("mid.yaml", 2, {"m": "mean(r.x)"})


def test_the_lock_has_a_param_that_only_times_uses(project):
    project.write("t.yaml", "steps: {x: {use: sample, of: norm(), size: 1}}")
    step = "r: {use: replicate, of: t.yaml, times: count, keep: {x: x}}"
    for count in (2, 3):
        project.write("flow.yaml", f"params: {{count: {count}}}\nsteps:\n  {step}")
        ml.run("flow.yaml", out=str(count))
    assert json.loads(project.call("diff", "2", "3", "--json").stdout)["params"] == [
        "count: 2 -> 3"
    ]


class RandomProject:
    """A study in a sub-workflow, with scenarios from a file, and a trial with a part of its own."""

    KEPT = ("x", "y", "z", "m", "d", "o", "part.w", "mean(t.v) * x", "label", "sum(all.sf)")
    CHOICES = {
        "mu": ["0", "0.5", "2"],
        "shift": ["0", "1"],
        "comment": ["", "# note"],
        "unused": ["", "  spare: {use: sample, of: norm(), size: 3}"],
        "folder": ["data", "other"],
        "value": ["1", "2", "3"],
        "offset": ["1", "5"],
        "factor": ["2", "3"],
        "names": ['"18-25"\n"26-33"', "north\nsouth", "south\nnorth", "north"],
        "times": ["3", "9", "30"],
        "stray": ["", "north", "parts/north", "parts/data/x.csv"],
    }

    def __init__(self, lab, draw):
        self.lab, self.draw = lab, draw
        self.state = {name: options[0] for name, options in self.CHOICES.items()}
        self.keep = {"a": "x"}

    def edit(self):
        if self.draw.random() < 0.4:
            kept = self.draw.sample(self.KEPT, self.draw.randint(1, 4))
            self.keep = dict(zip(self.draw.sample("abcd", len(kept)), kept, strict=True))
        for name in self.draw.sample(sorted(self.CHOICES), 2):
            self.state[name] = self.draw.choice(self.CHOICES[name])
        for name, text in self.files().items():
            self.lab.project.write(name, text)

    def edit_during_the_run(self):
        state = self.state
        name, old = self.draw.choice(
            [
                ("parts/trial.yaml", f"mu: {state['mu']},"),
                ("parts/part.yaml", f"x: {state['factor']} *"),
                (f"{state['folder']}/x.csv", state["value"]),
                ("offset.txt", state["offset"]),
            ]
        )
        new, begins = old.replace(old.strip("mux:*, "), "77"), self.draw.randint(1, 4)
        self.lab.at_call(begins, name, old, new)
        self.lab.at_call(begins + self.draw.randint(1, 12), name, new, old)

    def files(self):
        state = self.state
        for stray in self.CHOICES["stray"][1:]:
            Path(stray).unlink(missing_ok=True)
        return {
            "flow.yaml": f"""
                steps:
                  rows: {{use: read_table, path: rows.csv, header: 1}}
                  each:
                    use: parts/study.yaml
                    matrix: {{s: rows}}
                    folder: {state["folder"]}
                    label: s.name
                  runs: {{use: collect, of: each.study}}
            """,
            "parts/study.yaml": f"""
                params: {{folder: ., label: none}}
                steps:
                  study:
                    use: replicate
                    of: trial.yaml
                    times: {state["times"]}
                    params: {{file: "${{folder}}/x.csv", label: label}}
                    keep: {json.dumps(self.keep)}
            """,
            "parts/trial.yaml": state["comment"]
            + TRIAL.replace("mu: 0,", f"mu: {state['mu']}, label: none,")
            + "  t: {use: read_table, path: file}\n"
            + f"  part: {{use: part.yaml, u: x + {state['shift']}}}\n"
            + '  some: {use: evaluate, matrix: {k: "arange(1 + (x > 0))"}, of: norm(y), sf: 0}\n'
            + "  all: {use: collect, of: some}\n"
            + state["unused"],
            "parts/part.yaml": "params: {u: 0}\nsteps:\n"
            + f"  w: {{use: slow, x: {state['factor']} * u}}",
            "rows.csv": f"Name\n{state['names']}\n",
            "data/x.csv": f"v\n{state['value']}\n",
            "other/x.csv": f"v\n{state['value']}0\n",
            "offset.txt": state["offset"],
            **({state["stray"]: "v\n-1\n"} if state["stray"] else {}),
        }


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [0, 1, 2, *(pytest.param(k, marks=pytest.mark.exhaustive) for k in range(3, 40))]
)
def test_after_any_edits_the_cache_equals_a_fresh_run(lab, seed):
    project = RandomProject(lab, draw := random.Random(seed))
    for _ in range(7):
        project.edit()
        if draw.random() < 0.5:
            project.edit_during_the_run()
            if draw.random() < 0.5:
                Path("outage").mkdir()
            try:
                lab.run()
            except ml.MixloomError as error:
                assert re.search("changed during the run|failed.*MemoryError", str(error))
            shutil.rmtree("outage", ignore_errors=True)
            for name, text in project.files().items():
                lab.project.write(name, text)
        assert (lab.run(), lab.said) == (lab.fresh(), lab.said)
        assert lab.is_current()
