"""Simulation studies: `replicate`, `summarise`, and sweeps over rows."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from tests.comparing import approx

import mixloom as ml
from mixloom.workflow.run.blocks import grid

PLUGIN = """
import os, uuid, warnings
import numpy as np
import mixloom

def note(name):
    os.makedirs(os.path.join(name, uuid.uuid4().hex))  # a file would count as an input

def base(size: int):
    note("base")
    return np.zeros(size)

def draw(around, limit: float, seed: int = 0):
    note("draw")
    around += np.random.default_rng(seed).normal(size=around.size)  # its own copy
    if around[0] > limit:
        raise ValueError(f"{around[0]:.3f} is too large")
    if around[0] < -limit:
        warnings.warn(f"{around[0]:.3f} is small")
    return around

@mixloom.hookimpl
def mixloom_steps():
    return {"base": base, "draw": draw}
"""
TRIAL = """
params: {k: 3, limit: inf}
steps:
  zero: {use: base, size: k}
  x: {use: draw, around: zero, limit: limit}
"""


@pytest.fixture
def study(project):
    project.write("mine.py", PLUGIN)
    project.write("trial.yaml", TRIAL)

    def run(times, params="{k: 4}", more="", **options):
        step = f"use: replicate, of: trial.yaml, times: {times}, params: {params}{more}"
        project.write("flow.yaml", f'steps:\n  runs: {{{step}, keep: {{first: "x[0]"}}}}\n')
        return ml.run("flow.yaml", plugins="mine.py", **options)

    return run


def calls(name):
    return sum(1 for _ in Path(name).iterdir())


@pytest.mark.slow
def test_only_new_replicates_run_and_nothing_changes_a_number(study):
    few = study(37)["runs"]
    assert list(few) == ["replicate", "first", "error"]
    assert (calls("base"), calls("draw"), len(set(few.first))) == (1, 37, 37)
    more = study(90)["runs"]
    assert (calls("base"), calls("draw")) == (1, 90)
    assert list(more.first[:37]) == list(few.first) == list(study(37)["runs"].first)
    assert list(study(11)["runs"].first) == list(few.first[:11])
    assert calls("draw") == 90
    assert study(90, "{k: 8 / 2}", jobs=2, cache="other")["runs"] == more
    assert stats.kstest(more.first, "norm").pvalue > 1e-3
    assert not set(study(37, seed=1)["runs"].first) & set(few.first)


def test_failures_are_rows_and_one_can_be_run_alone(study):
    whole = study(60, "{k: 4, limit: 9}")["runs"]
    assert not any(whole.error)
    with pytest.warns(ml.AccuracyWarning) as caught:
        table = study(60, "{k: 4, limit: 1}")["runs"]
    failed, warned = table.error != "", np.sum(table.first < -1)
    assert list(np.isnan(table.first)) == list(failed)
    assert [str(each.message).split(" replicates")[0] for each in caught] == [
        f"runs: {failed.sum()} of 60",
        f"runs: {warned} of 60",
    ]
    good, bad = np.flatnonzero(abs(table.first) < 1)[-1], failed.argmax()
    alone = study(60, "{k: 4, limit: 1}", f", only: {good}")
    assert alone["runs.x"][0] == alone["runs"].first[0] == table.first[good]
    with pytest.raises(ml.MixloomError, match=table.error[bad].split()[2]):
        study(60, "{k: 4, limit: 1}", f", only: {bad}")
    with pytest.raises(ml.MixloomError, match=r"all 5 replicates failed.*too large"):
        study(5, "{k: 4, limit: -99}")


def test_an_edit_of_the_trial_or_its_plugin_reruns_it(study, project):
    first = study(5)["runs"].first
    project.edit("mine.py", "around +=", "around -=")
    assert list(study(5)["runs"].first) == list(-first)
    project.edit("trial.yaml", "around: zero", "around: zero + 1")
    assert list(study(5)["runs"].first) == approx(list(1 - first))


def test_from_python(project):
    project.write(
        "trial.yaml",
        """
        params: {k: 3, law: norm()}
        steps:
          x: {use: evaluate, of: law, rvs: k}
          each: {use: evaluate, matrix: {v: "x.rvs[:2]"}, of: norm(v), mean: true}
          all: {use: collect, m: each.mean}
    """,
    )
    keep = {"m": "mean(x.rvs)", "again": "sum(all.m) - sum(x.rvs[:2])"}
    table = ml.replicate("trial.yaml", 50, keep, params={"k": 400, "law": ml.expon(scale=2)})
    assert table.m.mean() == approx(2, rel=0.03)
    assert table.m.std() == approx(0.1, rel=0.3)
    assert np.abs(table.again).max() < 1e-12
    assert table == ml.replicate("trial.yaml", 50, keep, {"law": "expon(0, 2)", "k": 400.0})
    with pytest.raises(ml.MixloomError, match="unknown name 'y'"):
        ml.replicate("trial.yaml", 5, {"m": "y"})


@given(st.integers(1, 200_000), st.integers(1, 200_000))
def test_blocks_start_at_the_same_places_whatever_the_size(one, other):
    small, large = (list(grid(range(count))) for count in sorted([one, other]))
    assert [each.start for each in small] == [each.start for each in large[: len(small)]]
    assert sum(map(len, large)) == max(one, other)
    assert len(large) < 90


def test_summarise_agrees_with_pandas():
    random = np.random.default_rng(0)
    table = ml.Table(
        {"g": random.choice(["b", "a"], 60), "k": np.arange(60) % 3, "x": random.random(60)}
    )
    names = ["mean", "min", "max", "median", "std", "var", "sem"]
    ours = ml.summarise(table, ["g", "k"], q="quantile(x, 0.1)", **{n: f"{n}(x)" for n in names})
    groups = table.to_pandas().groupby(["g", "k"], sort=False).x
    for name, want in [*groups.agg(names).items(), ("q", groups.quantile(0.1))]:
        assert list(ours[name]) == approx(list(want), rel=1e-12)
    with pytest.raises(ml.MixloomError, match="one value for a group"):
        ml.summarise(table, m="x")
    with pytest.raises(ml.MixloomError, match="m: unknown name 'xx'"):
        ml.summarise(table, m="mean(xx)")


def test_a_gap_is_not_silently_a_miss():
    table = ml.Table({"x": [1, np.nan, 3]})
    with pytest.warns(UserWarning, match="NaN stands in 1 of the rows"):
        ml.summarise(table, share="mean(x > 0)")
    assert ml.summarise(table, share="mean(x[isfinite(x)] > 0)").share[0] == 1


def test_rows_survivors_and_stacks(project):
    project.write("s.csv", "n,name,code\n2,small,x\n-1,broken,y\n9,large,z\n")
    project.write(
        "flow.yaml",
        """
        params: {cut: 5}
        steps:
          rows: {use: read_table, path: s.csv}
          each: {use: evaluate, matrix: {s: rows}, of: chi2(s.n), mean: true}
          all: {use: collect, of: each, skip_failed: true}
          twice: {use: collect, of: [all, all]}
          count: {use: summarise, of: twice, large: sum(mean > cut)}
    """,
    )
    with pytest.raises(ml.MixloomError, match=r"each\[s=broken\]") as caught:
        ml.run("flow.yaml")
    results = caught.value.results
    assert (list(results["all"].name), list(results["all"].n)) == (["small", "large"], [2, 9])
    assert list(results["twice"].mean) == [2, 9, 2, 9]
    assert results["count"].large[0] == 2
    assert "left out 1 of 3" in project.call("run").stderr


def test_a_sweep_is_one_line_and_its_error_is_said_once(project):
    project.write(
        "flow.yaml",
        """
        steps:
          x: {use: evaluate, matrix: {k: arange(40)}, of: norm(), rvs: 1}
          y: {use: evaluate, of: chi2(-1 - k - abs(sum(x.rvs))), mean: true}
    """,
    )
    said = project.call("run", "--report").stderr
    assert (said.count("error"), said.count("same default seed")) == (1, 1)
    assert "40 instances" in said
    assert len(said.splitlines()) < 12
    assert project.call("plan", "x").stdout == "cached  x (40 instances)\n"
    assert Path("results/flow/report.html").stat().st_size < 30_000


def test_data_that_another_process_reads_count(project):
    project.write(
        "mine.py",
        """
        import subprocess, sys
        from pathlib import Path
        import mixloom
        def size(path: Path, seed: int) -> int:
            script = "import sys; print(len(open(sys.argv[1]).read()))"
            return int(subprocess.check_output([sys.executable, "-S", "-c", script, path]))
        @mixloom.hookimpl
        def mixloom_steps():
            return {"size": size}
    """,
    )
    project.write("trial.yaml", "steps: {n: {use: size, path: d.txt}}")
    project.write(
        "flow.yaml", "steps: {r: {use: replicate, of: trial.yaml, times: 1, keep: {n: n}}}"
    )
    for text in ("a", "abc"):
        project.write("d.txt", text)
        assert ml.run("flow.yaml", plugins="mine.py")["r"].n[0] == len(text)


WITH_TWO_JOBS = """
import os, sys, threading
from mixloom.cli import main

os.register_at_fork(before=lambda: print("forked", file=sys.stderr))
{}
main()
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="no other system forks")
@pytest.mark.parametrize(
    ("setup", "forks"),
    [
        ("", 2),
        ("sys.argv += ['--plugin', 'own.py']", 0),
        ("threading.Thread(target=threading.Event().wait, daemon=True).start()", 0),
    ],
)
def test_workers_are_forks_only_where_that_is_safe(project, monkeypatch, setup, forks):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    project.write("own.py", "")
    project.write("one.yaml", "steps: {x: {use: sample, of: norm(), size: 2}}")
    project.write(
        "f.yaml", "steps: {a: {use: replicate, of: one.yaml, times: 400, keep: {s: sum(x)}}}"
    )
    command = [sys.executable, "-c", WITH_TWO_JOBS.format(setup), "run", "f.yaml", "--jobs", "2"]
    assert subprocess.run(command, capture_output=True, check=True).stderr.count(b"forked") == forks
    assert (
        ml.read_table("results/f/a.csv").s.tolist() == ml.run("f.yaml", cache="b")["a"].s.tolist()
    )


WITH_GARBAGE = """
import gc
import mixloom as ml

gc.set_threshold(10**9)


class Cycle:
    def __del__(self):
        print("finalised", flush=True)


cycle = Cycle()
cycle.itself = cycle
del cycle
ml.run("f.yaml", jobs=2)
gc.collect()
"""


@pytest.mark.slow
def test_workers_leave_the_callers_garbage_alone(project):
    project.write("f.yaml", "steps: {x: {use: sample, of: norm(), size: n, matrix: {n: [1, 2]}}}")
    done = subprocess.run([sys.executable, "-c", WITH_GARBAGE], capture_output=True, check=True)
    assert done.stdout.count(b"finalised") == 1
