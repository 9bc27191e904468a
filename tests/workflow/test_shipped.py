"""Each shipped workflow, checked against an independent value."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mixloom as ml


@pytest.fixture
def run(project, root):
    return lambda name, **options: ml.run(root / "workflows" / f"{name}.yaml", out="out", **options)


def test_meta_analysis(run):
    results = run("meta-analysis")
    # Exact quantiles, by quadrature; they agree with R's bayesmeta 3.4.
    assert_allclose(
        results["fit"].mu.ppf([0.025, 0.5, 0.975]), [143.748, 157.898, 176.704], atol=0.03
    )
    assert_allclose(
        results["fit"].tau.ppf([0.025, 0.5, 0.975]), [1.938660, 12.888735, 39.335475], atol=1e-6
    )
    assert (
        ml.load("out/fit.json").summary
        == results["fit"].summary
        == ml.read_table("out/fit.summary.csv")
    )
    assert set(run("meta-analysis").status.values()) == {"cached"}
    assert run("meta-analysis", params={"tau_prior": "halfnorm(scale=5)"})["fit"].tau.median() < 8


def test_student_t(run):
    results = run("student-t")
    assert results["error"].symmetric_kl == pytest.approx(4.76e-5, rel=1e-3)
    assert_allclose(results["values"]["pdf"], stats.t.pdf([0, 1, 2], 5), rtol=2e-3)


def test_convolution(run):
    results = run("convolution")
    draws = stats.skewnorm.rvs(4, size=10**6, random_state=0) + stats.logistic.rvs(
        size=10**6, random_state=1
    )
    assert_allclose(
        results["quantiles"]["ppf"][1:4], np.quantile(draws, [0.025, 0.5, 0.975]), atol=0.02
    )
    assert results["error"].symmetric_kl < 1e-5


def test_dice_game(run):
    results = run("dice-game")
    assert_allclose(results["odds"]["pmf"] * 720, [93, 63, 43, 28, 16, 6])
    assert results["rolls"].mean() == pytest.approx(5.5, abs=0.4)


@pytest.mark.parametrize(
    ("name", "exact"),
    [
        ("negative-binomial", stats.nbinom.pmf([0, 5, 100], 3, 1 / 3)),
        ("beta-binomial", stats.betabinom.pmf([0, 6, 20], 20, 2, 5)),
    ],
)
def test_discrete_compounds(run, name, exact):
    results = run(name)
    assert_allclose(results["values"]["pmf"], exact, rtol=1e-9)
    assert results["error"].symmetric_kl < 1e-4
