"""A workflow is a step."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from tests.comparing import approx

import mixloom as ml

INNER = """
params: {nu: 5, file: x.csv, shift: 0}
steps:
  data: {use: read_table, path: "${file}"}
  law: {use: distribution, of: t(nu) + shift + mean(data.x)}
  draws: {use: sample, of: norm(), size: 3}
findings: [law]
"""


@pytest.fixture
def lab(project):
    project.write("lib/inner.yaml", INNER)
    project.write("lib/x.csv", "x\n1\n3\n")
    project.write("mine.csv", "x\n10\n30\n")
    return project


def run(lab, steps, **options):
    return ml.run(lab.write("flow.yaml", "steps:\n" + steps), **options)


def test_its_steps_are_fields_and_are_cached_one_by_one(lab):
    steps = "  a: {use: lib/inner.yaml, nu: 3}\n  b: {use: evaluate, of: a.law, sf: 4}\n"
    results = run(lab, steps, out="out")
    assert results["b"]["sf"] == approx(stats.t.sf(2, 3))
    assert results["a"]["law"].median() == results["a.law"].median() == 2
    assert ml.load("out/a.law.json").median() == 2
    assert lab.call("verify", "out").exit_code == lab.call("plan", "--check").exit_code == 0
    lab.edit("lib/inner.yaml", "size: 3", "size: 4")
    planned = lab.call("plan", "--check")
    assert planned.exit_code == 1
    assert "a.draws: the argument size changed" in planned.stdout
    assert lab.ran() == {"a.draws", "a"}


def test_a_path_is_relative_to_the_file_that_spells_it(lab):
    assert run(lab, "  a: {use: lib/inner.yaml, file: mine.csv}\n")["a.law"].median() == 20


@pytest.mark.parametrize("jobs", [1, 2])
@pytest.mark.slow
def test_it_is_swept_and_takes_results(lab, jobs):
    steps = """
  mine: {use: read_table, path: mine.csv}
  a: {use: lib/inner.yaml, matrix: {k: [1, 2]}, shift: k * max(mine.x)}
  all: {use: collect, middle: a.law.median(), first: "a.draws[0]"}
"""
    table = run(lab, steps, jobs=jobs, out="out")["all"]
    assert list(table.middle) == approx([32, 62])
    assert table.first[0] != table.first[1]
    assert set(run(lab, steps).status.values()) == {"cached"}
    assert lab.call("verify", "out").exit_code == 0
    assert lab.call("run", "--report").exit_code == 0


def test_it_takes_laws_tables_and_words(lab):
    lab.write(
        "pass.yaml",
        """
        params: {law: norm(), rows: 0, prior: null}
        steps:
          fit: {use: meta_analysis, y: rows.x + law.mean(), se: 1, tau_prior: prior}
    """,
    )
    steps = """
  mine: {use: read_table, path: mine.csv}
  a: {use: pass.yaml, law: expon(scale=2), rows: mine, prior: jeffreys}
"""
    assert run(lab, steps)["a.fit"].mu.median() == approx(22)


def test_nesting_and_a_matrix_from_a_result_inside(lab):
    lab.write(
        "mid.yaml",
        """
        params: {by: 1}
        steps:
          data: {use: read_table, path: mine.csv}
          each: {use: lib/inner.yaml, matrix: {v: data.x}, shift: by * v}
          all: {use: collect, middle: each.law.median()}
    """,
    )
    assert list(run(lab, "  a: {use: mid.yaml, by: 2}\n")["a"]["all"].middle) == approx([22, 62])


@pytest.mark.parametrize(
    ("steps", "said"),
    [
        ("a: {use: lib/inner.yaml, nu: -1}", r"(?s)inner.yaml:4: .*used at .*flow.yaml:2"),
        ("a: {use: lib/inner.yaml, mu: 1}", "flow.yaml:2: lib/inner.yaml has no param 'mu'"),
        ("a: {use: absent.yaml}", "flow.yaml:2: no workflow 'absent.yaml'"),
        ("a: {use: flow.yaml}", "cycle: flow.yaml -> flow.yaml"),
        ("a: {use: lib/inner.yaml}\n  b: {use: distribution, of: a.lw}", "Did you mean 'law'"),
        ("a: {use: level0.yaml}", "nested over 10 deep"),
    ],
)
def test_what_is_refused(lab, steps, said):
    for level in range(15):
        lab.write(f"level{level}.yaml", f"steps: {{a: {{use: level{level + 1}.yaml}}}}")
    with pytest.raises(ml.MixloomError, match=said):
        run(lab, f"  {steps}\n")


def test_a_few_files_cannot_expand_without_end(lab):
    for level in range(9):
        uses = (f"  s{k}: {{use: level{level + 1}.yaml}}\n" for k in range(20))
        lab.write(f"level{level}.yaml", "steps:\n" + "".join(uses))
    lab.write("level9.yaml", "steps: {a: {use: distribution, of: norm()}}")
    with pytest.raises(ml.MixloomError, match="at most"):
        ml.run("level0.yaml")


def test_the_options_for_daily_use(lab):
    lab.write(
        "mine.py",
        """
        import mixloom
        @mixloom.hookimpl
        def mixloom_steps():
            return {"double": lambda x: 2 * x}
    """,
    )
    lab.write(
        "flow.yaml",
        """
        requires: mine.py
        params: {x: 1}
        steps:
          twice: {use: double, x: x}
          draws: {use: sample, of: norm(), size: 2}
    """,
    )
    lab.write("p.json", '{"x": 4}')
    assert "--trust" in lab.call("run", "flow.yaml").stderr
    quiet = lab.call("run", "flow.yaml", "--trust", "--quiet", "--out", "a")
    assert (quiet.exit_code, quiet.output) == (0, "")
    lab.call("run", "flow.yaml", "--trust", "--params", "p.json", "--seed", 7, "--out", "b")
    assert json.loads(Path("b/twice.json").read_text()) == 8
    assert lab.call("verify", "b", "--trust").exit_code == 0
    said = lab.call("diff", "a", "b").stdout
    assert all(each in said for each in ("seed: 0 -> 7", "x: 1 -> 4", "twice: 2 -> 8 (+300%)"))
    assert lab.call("diff", "a", "a").stdout == "No differences.\n"
    lab.edit("flow.yaml", "params", "seed: 7\nparams")
    draws = ml.run("flow.yaml", plugins="mine.py")["draws"]
    np.testing.assert_array_equal(draws, json.loads(Path("b/draws.json").read_text()))
