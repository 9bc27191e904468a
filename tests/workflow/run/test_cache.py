import os
import shutil

import pytest
from tests.comparing import approx

import mixloom as ml

FLOW = """
    version: 1
    params:
      nu: 5
    steps:
      values:
        use: evaluate
        of: approx
        pdf: [0, 1]
      approx:
        use: direct
        of: compound(norm(scale=sqrt(nu / s)), s=chi2(nu))
        delta: 1e-2
      data:
        use: read_table
        path: data.csv
      draws:
        use: sample
        of: empirical(data.x)
        size: 100
"""
PLUGIN = """
    import mixloom
    import helper

    class Peak(mixloom.Family):
        def logpdf(self, x):
            return -abs(x) * helper.RATE + helper.log(helper.RATE / 2)

    def double(value: float) -> float:
        return helper.RATE * value

    @mixloom.hookimpl
    def mixloom_steps():
        return {"double": double}

    @mixloom.hookimpl
    def mixloom_families():
        return {"peak": Peak}
"""


@pytest.fixture
def flow(project):
    project.write("flow.yaml", FLOW)
    project.write("data.csv", "x,unused\n1,5\n2,6\n")
    assert project.ran() == {"values", "approx", "data", "draws"}
    return project


@pytest.mark.parametrize(
    ("file", "old", "new", "stale"),
    [
        ("flow.yaml", "steps:", "# a comment\nsteps:", set()),
        ("flow.yaml", "1e-2", "0.010", set()),
        ("flow.yaml", "delta: 1e-2", "bound: max", set()),
        ("flow.yaml", "nu / s", "nu/s", set()),
        ("flow.yaml", "[0, 1]", "linspace(0, 1, 2)", set()),
        ("flow.yaml", "[0, 1]", "[0, 2]", {"values"}),
        ("flow.yaml", "nu: 5", "nu: 6", {"approx", "values"}),
        ("flow.yaml", "version: 1", "seed: 7", {"draws"}),
        ("data.csv", "2,6", "3,6", {"data", "draws"}),
        ("data.csv", "2,6", "2,7", {"data"}),
        ("data.csv", "2,6", "2.0,6", {"data"}),
    ],
)
def test_an_edit_reruns_exactly_what_it_affects(flow, file, old, new, stale):
    flow.edit(file, old, new)
    assert flow.ran() == stale
    assert flow.ran() == set()


def test_reordering_touching_and_moving_rerun_nothing(flow, monkeypatch, tmp_path_factory):
    head, _, rest = FLOW.partition("      values:")
    first, _, second = rest.partition("      data:")
    flow.write("flow.yaml", f"{head}      data:{second}      values:{first}")
    os.utime("data.csv", (0, 0))
    before = flow.steps()
    monkeypatch.chdir(shutil.copytree(flow.folder, tmp_path_factory.mktemp("other") / "moved"))
    assert flow.steps() == before
    assert {step["status"] for step in before.values()} == {"cached"}


def test_set_force_and_chosen_steps(flow):
    assert flow.ran("--set", "nu=3") == {"approx", "values"}
    assert flow.ran() == set()
    assert flow.ran("--force", "values") == {"approx", "values"}


def test_a_plugin_and_its_helpers_are_part_of_the_key(project):
    project.write("mine.py", PLUGIN)
    project.write("helper.py", "from math import log\nRATE = 2\n")
    project.write(
        "flow.yaml",
        """
        steps:
          twice: {use: double, value: 4}
          law: {use: distribution, of: peak()}
          height: {use: evaluate, of: law, pdf: 0}
          other: {use: evaluate, of: norm(), pdf: 0}
        """,
    )
    options = "--plugin", "mine.py"
    assert project.steps(*options)["twice"]["result"] == 8
    project.edit("mine.py", "import helper", "import helper  # a comment")
    assert project.ran(*options) == set()
    project.edit("helper.py", "2", "3")
    steps = project.steps(*options)
    assert (steps["twice"]["result"], steps["height"]["result"]["pdf"]) == approx((12, 1.5))
    assert steps["other"]["status"] == "cached"


def test_a_warning_comes_again_from_the_cache(project):
    project.write(
        "flow.yaml",
        """
        steps:
          far:
            use: evaluate
            of: compound(norm(scale=sqrt(5/s)), s=chi2(5))
            logpdf: 1e200
        """,
    )
    for status in ("ran", "cached"):
        with pytest.warns(ml.AccuracyWarning, match="far: "):
            assert ml.run("flow.yaml").status == {"far": status}
