"""The step `command`, with real programs."""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from tests.comparing import approx

import mixloom as ml

PYTHON = f"{json.dumps(sys.executable)}, -S"
ECHO = """
import json, os, sys, uuid
os.makedirs(os.path.join("calls", uuid.uuid4().hex))
json.dump({"given": sys.argv[2:], "folder": os.path.basename(os.getcwd())}, open(sys.argv[1], "w"))
"""


def flow(project, script, rest="", arguments='"{output}"', head="", file="flow.yaml"):
    project.write(Path(file).with_name("rival.py"), script)
    step = f"{{use: command, run: [{PYTHON}, rival.py, {arguments}]{rest}}}"
    return project.write(file, f"{head}\nsteps:\n  rival: {step}\n")


def calls():
    return len(list(Path().glob("**/calls/*")))


def test_it_runs_only_with_trust(project):
    flow(project, ECHO, ", input: 1", '"{output}", "{seed}"')
    study = "use: replicate, of: flow.yaml, times: 2, keep: {f: rival.folder}"
    project.write("outer.yaml", "steps: {a: {use: flow.yaml}}")
    project.write("study.yaml", f"steps: {{r: {{{study}}}}}")
    project.write("cheeky.yaml", f"steps: {{r: {{{study}, trust: true}}}}")
    late = "x: {use: sample, of: point(1), size: 1}, a: {use: flow.yaml, seed: 'x[0]'}"
    project.write("late.yaml", f"steps: {{{late}}}")
    hidden = "use: replicate, of: late.yaml, times: 1, keep: {f: a.rival.folder}"
    project.write("hidden.yaml", f"steps: {{r: {{{hidden}}}}}")
    for file in ("flow", "outer", "study", "cheeky", "late", "hidden"):
        refused = project.call("run", f"{file}.yaml")
        assert (refused.exit_code > 0, "--trust" in refused.stderr) == (True, True), file
    with pytest.raises(ml.MixloomError, match="trust=True"):
        ml.replicate("flow.yaml", 2, {"f": "rival.folder"})
    assert project.call("check", "flow.yaml").exit_code == 0
    assert calls() == 0
    for file in ("flow", "study", "hidden"):
        assert project.call("run", f"{file}.yaml", "--trust").exit_code == 0
    assert len(ml.replicate("flow.yaml", 2, {"f": "rival.folder"}, trust=True).f) == 2
    assert "--trust" in project.call("verify", "flow.yaml").stderr
    assert project.call("verify", "flow.yaml", "--trust").exit_code == 0


def test_the_lock_does_not_say_where_a_program_is_installed(project):
    project.write("t.yaml", 'steps: {a: {use: command, run: [echo, "{seed}"]}}')
    study = "use: replicate, of: t.yaml, times: 2, keep: {a: a}"
    ml.run(
        project.write("flow.yaml", f"steps: {{r: {{{study}}}, b: {{use: t.yaml}}}}"),
        out="o",
        trust=True,
    )
    lock = Path("o/mixloom.lock").read_text()
    assert ("echo (program)" in lock, shutil.which("echo") in lock) == (True, False)


def test_a_value_stays_one_argument(project):
    nasty = "a b; touch spoilt $(touch spoilt) * {output} 'q\""
    head = f"params: {{label: {json.dumps(nasty)}}}"
    arguments = '"{output}", "${label}", "--n=${label}", "", 1.50, null, "{{seed}}"'
    result = ml.run(flow(project, ECHO, "", arguments, head, "sub/flow.yaml"), trust=True)["rival"]
    assert result["given"] == [nasty, f"--n={nasty}", "", "1.50", "null", "{seed}"]
    assert result["folder"] == "sub"
    assert not list(Path().glob("**/spoilt"))


def test_what_reruns_it(project, monkeypatch):
    project.write("lib/a.txt", "1")
    project.write("config.txt", "1")
    rest = ", input: {k: k}, reads: lib/*.txt, timeout: 50"
    flow(project, ECHO, rest, '"{output}", --config=config.txt, one', "params: {k: 1}")
    edits = [
        (False, lambda: project.edit("flow.yaml", "timeout: 50", "timeout: 60")),
        (False, lambda: project.write("lib/other.md", "")),
        (True, lambda: project.edit("flow.yaml", "k: 1", "k: 2")),
        (True, lambda: project.edit("flow.yaml", "one]", "two]")),
        (True, lambda: project.write("rival.py", ECHO + "# more")),
        (True, lambda: project.write("config.txt", "2")),
        (True, lambda: project.write("lib/a.txt", "2")),
        (True, lambda: project.write("lib/b.txt", "")),
    ]
    assert project.ran("--trust") == {"rival"}
    for reruns, edit in edits:
        edit()
        assert (bool(project.ran("--trust")), project.ran("--trust")) == (reruns, set())
    shutil.copytree(project.folder, moved := project.folder.with_name(f"{project.folder.name}-2"))
    monkeypatch.chdir(moved)
    assert project.ran("--trust") == set()


def test_the_program_itself_counts(project, monkeypatch):
    project.write("flow.yaml", "steps: {a: {use: command, run: [method]}}")
    assert "no program 'method' on the PATH" in project.call("check").stderr
    monkeypatch.setenv("PATH", f"{project.folder / 'bin'}{os.pathsep}{os.environ['PATH']}")
    for answer in (1, 2):
        project.write("bin/method", f"#!/bin/sh\necho {answer}").chmod(0o755)
        assert ml.run("flow.yaml", trust=True)["a"] == answer


def test_a_script_that_another_workflow_names(project):
    project.write("mine.py", "print(1)")
    project.write("parts/mine.py", "print(2)")
    step = f'a: {{use: command, run: [{PYTHON}, "${{script}}"]}}'
    project.write("parts/s.yaml", f"params: {{script: mine.py}}\nsteps:\n  {step}")
    project.write("flow.yaml", "steps: {b: {use: parts/s.yaml, script: mine.py}}")
    assert ml.run("flow.yaml", trust=True)["b.a"] == 1
    project.write("mine.py", "print(3)")
    assert ml.run("flow.yaml", trust=True)["b.a"] == 3


def test_paths_and_numbers_among_its_arguments(project):
    project.write("data/x.csv", "1")
    arguments = '"{output}", "--data=${file}", "${folder}", "${folder}/", "${label}", "${half}"'
    arguments += ', "${folder}/x", "-i${file}", "${sd}", "${column}", "${month}/x", --dec=.'
    head = "params: {file: a, folder: b, label: c, n: 5, half: n / 2, "
    head += 'sd: "hypot(3, 4)", column: n, month: 2024/12}'
    flow(project, ECHO, ', reads: "${folder}/*.csv"', arguments, head, "parts/s.yaml")
    step = "b: {use: parts/s.yaml, file: data/x.csv, folder: data, label: north}"
    project.write("flow.yaml", f"steps:\n  {step}")
    want = ["--data=../data/x.csv", "../data", "../data/", "north", "2.5"]
    want += ["../data/x", "-i../data/x.csv", "5", "n", "2024/12/x", "--dec=."]
    assert ml.run("flow.yaml", trust=True)["b.rival"]["given"] == want
    project.write("north", "")
    with pytest.warns(ml.AccuracyWarning, match="passed as the word north"):
        assert ml.run("flow.yaml", trust=True)["b.rival"]["given"] == want
    with pytest.warns(ml.AccuracyWarning, match="names the folder data"):
        ml.run(flow(project, ECHO, ", reads: north", '"{output}", data'), trust=True)


@pytest.mark.parametrize(("printed", "read"), [("NA", np.nan), ("-Inf .5", [-np.inf, 0.5])])
def test_numbers_as_r_prints_them(printed, read):
    np.testing.assert_array_equal(ml.command(["echo", printed]), read)


@pytest.mark.slow
def test_it_dies_with_the_run(project):
    flow(project, "import os, time\nos.mkdir('began'); time.sleep(1); os.mkdir('late')")
    with subprocess.Popen([sys.executable, "-m", "mixloom", "run", "--trust", "-q"]) as run:
        while not Path("began").exists():
            assert run.poll() is None
            time.sleep(0.01)
        run.kill()
    time.sleep(1.5)
    assert not Path("late").exists()


def test_a_table_goes_there_and_back(project):
    table = ml.Table(
        {"x": [0.1 + 0.2, np.nan, -np.inf], "who": ["=1+1", 'a,"b"\nc', "é"], "n": [1, 2, 3]}
    )
    copy = [sys.executable, "-S", "-c", "import shutil, sys; shutil.copy(*sys.argv[1:])"]
    assert ml.command([*copy, "{input}", "{output}"], table) == table
    found = ml.command([*copy, "{input}", "{output}"], {"x": np.arange(3) / 7, "k": "a"})
    assert (found["x"].tolist(), found["k"]) == ([0, 1 / 7, 2 / 7], "a")
    assert ml.command([sys.executable, "-S", "-c", "print(2 * float(input()))"], 0.25) == 0.5
    assert ml.command([*copy, "{input}", "{output}"], [{"a": 1}, {"a": 2}]).a.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("script", "rest", "said"),
    [
        (
            "print(*range(900), sep='\\n'); raise ValueError('no luck')",
            "",
            r"(?s)status 1: ValueError: no luck.*\| 899",
        ),
        ("print('done')", "", "wrote nothing to {output}: done"),
        ("import sys; open(sys.argv[1], 'w').write('{\"a\": ')", "", "neither JSON nor a table"),
        ("import os; os.kill(os.getpid(), 9)", "", "killed by a signal"),
        ("import time; print('go', flush=True); time.sleep(60)", ", timeout: 1", "of 1 s: go"),
        ("", ", reads: lib/*.R", "reads: no file"),
        ("", ", seed: 3", "only if run has"),
    ],
)
def test_a_failure_says_why_and_is_not_kept(project, script, rest, said):
    file = flow(project, script, rest)
    with pytest.raises(ml.MixloomError, match=said) as caught:
        ml.run(file, trust=True)
    assert len(str(caught.value).splitlines()) < 20
    assert project.call("plan", "--check").exit_code > 0


@pytest.mark.slow
@pytest.mark.parametrize("first", ["", "import os; os.setpgid(0, 0); "])
def test_its_children_stop_with_it(project, first):
    child = "import time; time.sleep(1.5); open('late', 'w')"
    script = f"import subprocess, sys; subprocess.run([sys.executable, '-S', '-c', {child!r}])"
    with pytest.raises(ml.MixloomError, match="timeout"):
        ml.run(flow(project, first + script, ", timeout: 0.5"), trust=True)
    time.sleep(2)
    assert not Path("late").exists()


@pytest.mark.slow
def test_in_a_trial(project):
    failing = (
        "if os.path.isdir('outage') and int(sys.argv[2]) % 3 == 0: sys.exit('Error: no licence')"
    )
    flow(project, ECHO + failing, "", '"{output}", "{seed}"', file="trial.yaml")
    study = "use: replicate, of: trial.yaml, times: 12, keep: {seed: rival.given}"
    project.write("flow.yaml", f"steps: {{r: {{{study}}}}}")
    Path("outage").mkdir()
    with pytest.warns(ml.AccuracyWarning, match="could not be finished.*no licence"):
        lost = ml.run("flow.yaml", trust=True, jobs=2)["r"].error != ""
    Path("outage").rmdir()
    seeds = ml.run("flow.yaml", trust=True)["r"].seed.astype(int)
    assert (len(set(seeds)), calls()) == (12, 12 + lost.sum())
    assert lost.tolist() == (seeds % 3 == 0).tolist()
    assert seeds.max() < 2**31
    project.write("rival.py", ECHO)
    ml.run("flow.yaml", trust=True)
    assert calls() == 24 + lost.sum()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_with_r(project):
    script = """
        given <- commandArgs(trailingOnly = TRUE)
        set.seed(as.integer(given[3]))
        d <- read.csv(given[1])
        if (nrow(d) < 3) stop("too few rows")
        found <- data.frame(m = mean(d$x, na.rm = TRUE), n = sum(d$ok), u = runif(1))
        write.csv(found, given[2], row.names = FALSE)
    """
    project.write("fit.R", script)
    run = ["Rscript", "fit.R", "{input}", "{output}", "{seed}"]
    table = ml.Table({"x": [1, np.nan, 4], "ok": [True, False, True]})
    found = ml.command(run, table, seed=2**31 + 1)
    assert [found.m[0], found.n[0], found.u[0]] == approx([2.5, 2, 0.2655086631421], rel=1e-12)
    with pytest.raises(ml.MixloomError, match="status 1: Error: too few rows"):
        ml.command(run, ml.Table({"x": [1]}))
