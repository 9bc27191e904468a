import json

import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mixloom as ml

FLOW = """
    steps:
      data:
        use: read_table
        matrix: {file: [a.csv, sub/b.csv]}
        path: ${file}
      law:
        use: distribution
        matrix:
          df: [3, 5]
          noise: ["norm(0, 1)", point(0)]
        of: t(df, data.x[0]) + 0 * noise
      draws:
        use: sample
        of: law
        size: df
      tails:
        use: evaluate
        of: law
        sf: [2, 3]
      table:
        use: collect
        of: tails
        first: draws[0]
"""


@pytest.fixture
def sweep(project):
    project.write("flow.yaml", FLOW)
    project.write("a.csv", "x\n0\n")
    project.write("sub/b.csv", "x\n1\n")
    return project


def test_steps_follow_each_instance_into_one_table(sweep):
    results = ml.run("flow.yaml", out="out")
    table = results["table"]
    assert list(table) == ["file", "df", "noise", "x", "sf", "first"]
    assert list(table.x) == [2, 3] * 8
    assert_allclose(table.sf, stats.t.sf([2, 3] * 8, table.df, table.file == "sub/b.csv"))
    assert len(set(table.first)) == 8
    assert results["draws[file=a.csv,df=5,noise=point(0)]"].shape == (5,)
    written = list((sweep.folder / "out").rglob("*"))
    assert all(path.parent.name == "out" for path in written)
    assert len([path for path in written if path.name.startswith("tails")]) == 8


def test_adding_a_value_runs_that_value_alone(sweep):
    sweep.ran()
    sweep.edit("flow.yaml", "[3, 5]", "[4, 5, 3]")
    ran = sweep.ran()
    assert "table" in ran
    assert ran > {"table"}
    assert all("df=4" in name for name in ran - {"table"})


@pytest.mark.slow
def test_neither_order_nor_jobs_changes_a_result(sweep):
    serial = sweep.steps()
    sweep.edit("flow.yaml", "[3, 5]", "[5, 3]")
    parallel = sweep.steps("--jobs", "2", "--cache", "other")
    del serial["table"], parallel["table"]
    assert all(parallel[name]["result"] == step["result"] for name, step in serial.items())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[3, 5]", "[3, 3]", "a value twice"),
        ("[3, 5]", "[]", "one or more values"),
        ("[3, 5]", "[3, -5]", "df=-5"),
        ("[3, 5]", "linspace(1, 2, 9e4)", "over 100,000"),
        ("size: df", "size: df\n    matrix: {df: [7]}", "different values"),
    ],
)
def test_bad_matrices(sweep, old, new, message):
    sweep.edit("flow.yaml", "t(df, data.x[0])", "data.x[0] + t(df)")
    sweep.edit("flow.yaml", old, new)
    result = sweep.call("check")
    assert result.exit_code == 2
    assert message in result.stderr


def plan(project, *options):
    return json.loads(project.call("plan", "flow.yaml", "--json", *options).stdout)["steps"]


def test_the_plan_gives_each_reason(project, monkeypatch):
    project.write("a.csv", "x\n1\n")
    project.write(
        "mine.py",
        "import mixloom\n@mixloom.hookimpl\ndef mixloom_steps(): return {'twice': "
        "lambda of: 2 * of}",
    )
    project.write(
        "flow.yaml",
        """
        params: {n: 3}
        steps:
          data: {use: read_table, path: a.csv}
          doubled: {use: twice, of: data.x}
          draws: {use: sample, of: norm(), size: n}
        """,
    )
    options = "--plugin", "mine.py"
    assert plan(project, *options)["data"] == {
        "status": "will run",
        "reasons": ["it has not run before"],
    }
    assert not (project.folder / ".mixloom").exists()
    project.ran(*options)
    assert {step["status"] for step in plan(project, *options).values()} == {"cached"}

    project.write("a.csv", "x\n1.0\n")
    found = plan(project, *options, "--set", "n=4")
    assert found["data"]["reasons"] == ["the file a.csv (path) changed"]
    assert found["doubled"]["status"] == "may run"
    assert found["draws"]["reasons"] == ["the param n changed"]
    assert project.ran(*options) == {"data"}

    project.edit("mine.py", "2 * of", "of + of")
    project.edit("flow.yaml", "norm()", "t(3)")
    found = plan(project, *options)
    assert found["doubled"]["reasons"] == ["the source of the plugin mine.py changed"]
    assert found["draws"]["reasons"] == ["the argument of changed"]

    monkeypatch.setitem(ml.cache.sources.environment(), "scipy", "99")
    assert "the version of scipy changed from" in plan(project, *options)["data"]["reasons"][0]


def test_the_points_of_answers_leave_the_users_own_columns_alone(project):
    project.write(
        "flow.yaml",
        """
        steps:
          tail: {use: evaluate, of: norm(), sf: [1, 2]}
          table: {use: collect, x: [10, 20], of: tail}
        """,
    )
    table = ml.run("flow.yaml")["table"]
    assert (list(table.x), list(table.sf_x)) == ([10, 20], [1, 2])
