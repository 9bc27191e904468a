"""Easy mistakes that would give a plausible but wrong answer get a warning or a short error."""

import numpy as np
import pytest
from scipy import stats
from tests.comparing import approx

import mixloom as ml
from mixloom.kit import POSITIVE, Approximation
from mixloom.testing import check_family

TRIALS = "trial,events,total\nA,4,123\nB,6,306\nC,3,231\n"


@pytest.mark.parametrize("label", ["Total (95% CI)", "Overall", "Gesamt", "Zusammen", ""])
def test_a_row_of_sums_is_left_out_whatever_its_label(project, label):
    path = project.write("a.csv", f"{TRIALS}{label},13,660\n")
    with pytest.warns(UserWarning, match="left out the last row"):
        assert ml.read_table(path).events.tolist() == [4, 6, 3]
    assert ml.read_table(path, total_row=False).events.tolist() == [4, 6, 3, 13]


def test_a_row_that_only_sounds_like_a_total_is_kept(project):
    path = project.write("a.csv", f"{TRIALS}Total hip study,5,200\n")
    with pytest.warns(UserWarning, match="was read as data"):
        assert ml.read_table(path).events.size == 4
    assert ml.read_table(path, total_row=True).events.size == 3
    project.write("flow.yaml", "steps:\n  t: {use: read_table, path: a.csv, total_row: true}\n")
    assert project.steps()["t"]["result"]["events"] == [4, 6, 3]


def test_small_numbers_that_add_up_by_chance_are_data(project):
    assert ml.read_table(project.write("a.csv", "x,y\n0,0\n1,2\n2,4\n3,6\n")).x.size == 4


@pytest.mark.parametrize("prior", ["halfnorm(0.5)", "halfcauchy(0.5)", "expon(2)"])
def test_a_scale_written_as_the_location(prior):
    with pytest.warns(UserWarning, match="write scale="):
        ml.meta_analysis([0.1, 0.3, 0.2], [0.2, 0.1, 0.3], tau_prior=prior)


def test_truncnorm_limits_in_the_wrong_units():
    with pytest.warns(UserWarning, match="count standard deviations"):
        ml.distribution("truncnorm(19.94, 20.06, loc=20, scale=0.02)")
    assert ml.distribution("truncnorm(-3, 3, loc=20, scale=0.02)").mean() == approx(20)


@pytest.mark.parametrize(
    ("events", "control", "message"),
    [([0, 3], [0, 5], "neither arm has an event in study 1"), ([0.1, 0.2], [0.3, 0.2], "below 1")],
)
def test_doubtful_counts(events, control, message):
    with pytest.warns(UserWarning, match=message):
        ml.log_odds_ratio(events, [30, 40], control, [300, 41])


class Rayleigh(ml.Family):
    shapes = {"mass": POSITIVE}

    def support(self, mass):
        return 0.0, np.inf

    def pdf(self, x, mass):
        return mass * x * np.exp(-x * x / 2)


@pytest.mark.slow
def test_a_family_needs_only_a_pdf_and_no_registry():
    assert Rayleigh()(1).sf(2) == approx(np.exp(-2), rel=1e-10)
    check_family(Rayleigh()(1), Rayleigh()(1, scale=2))


@pytest.mark.parametrize("query", [lambda law: law.cdf(1), lambda law: law.mean()])
def test_a_density_that_is_not_normalised(query):
    with pytest.warns(ml.AccuracyWarning, match=r"rayleigh\(0.5\) integrates to 0.5"):
        query(Rayleigh()(0.5))


def test_a_family_without_a_density():
    with pytest.raises(ml.MixloomError, match="must define logpdf or pdf"):
        type("Blank", (ml.Family,), {})()().pdf(0)


def test_text_among_a_strategys_components():
    with pytest.raises(ml.MixloomError, match="is no Distribution"):
        Approximation(["norm()"], [1], [0], ml.Guarantee("kolmogorov", 0))


FAULTY = """
import mixloom
from mixloom.kit import Approximation, Model

def liar(of: Model) -> Approximation:
    guarantee = mixloom.Guarantee("kolmogorov", 1e-9)
    return Approximation([mixloom.distribution("poisson(4)")], [1], [4], guarantee)

def broken():
    return 1 / 0

@mixloom.hookimpl
def mixloom_strategies():
    return {"liar": liar}

@mixloom.hookimpl
def mixloom_families():
    return {"broken": broken}
"""


def test_compare_reports_a_broken_promise(project):
    project.write("flow.yaml", "steps:\n  c: {use: compare, of: poisson(3)}\n")
    with pytest.warns(ml.AccuracyWarning, match="liar promised"):
        table = ml.run("flow.yaml", plugins=project.write("mine.py", FAULTY))["c"].table
    row = table.strategy.tolist().index("liar")
    assert table.reason[row] == "the measured error is above the bound"
    assert table.measured[row] == approx(stats.poisson.cdf(3, 3) - stats.poisson.cdf(3, 4))


def test_a_fault_in_a_plugin_needs_debug_for_its_traceback(project):
    result = project.call("eval", "broken()", "--plugin", project.write("mine.py", FAULTY))
    assert result.exit_code == 1
    assert "ZeroDivisionError" in result.stderr and "mine.py:" in result.stderr
    assert "Traceback" not in result.stderr


@pytest.mark.parametrize("text", ["", " \n\n"])
def test_an_empty_file(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ml.MixloomError, match="is empty"):
        ml.read_table(tmp_path / "a.csv")
