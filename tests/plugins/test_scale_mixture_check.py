"""The p-value of `check_scale_mixture`."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import mixloom as ml


def p_values(draw, count):
    samples = (draw(np.random.default_rng(seed)) for seed in range(count))
    return np.array([ml.check_scale_mixture(x).p_value for x in samples])


@pytest.mark.slow
def test_on_the_edge_of_the_hypothesis_it_is_about_uniform():
    found = p_values(lambda generator: generator.normal(7, 2, 100), 30)
    assert stats.kstest(found, "uniform", alternative="greater").pvalue > 0.01
    assert 0.35 < found.mean() < 0.7


@pytest.mark.parametrize(
    "draw",
    [
        lambda generator: generator.laplace(size=30),
        lambda generator: 1e-200 * (generator.standard_cauchy(100_000) + 50),
        lambda generator: generator.standard_t(0.3, 3000),
        lambda generator: generator.normal(0.3, 1, 100_000).round(),
        lambda generator: (generator.standard_t(3, 50_000) + 0.2).round() / 10 + 1e4,
        lambda generator: [float(f"{x:.2g}") for x in generator.normal(10, 2, 20_000)],
        lambda generator: generator.normal(size=3000) * (generator.random(3000) < 0.4),
    ],
    ids=["few", "far", "very heavy", "rounded", "rounded heavy", "two digits", "mostly zeros"],
)
def test_scale_mixtures_pass(draw):
    assert p_values(draw, 2).min() > 0.01


@pytest.mark.parametrize(
    ("model", "size", "check"),
    [
        ("uniform()", 200, "kurtosis at least 3"),
        ("gennorm(4)", 600, "kurtosis at least 3"),
        ("mixture(norm([-2, 2]))", 1000, "unimodal"),
        ("mixture(cauchy([-2, 2]))", 1000, "log/square curve convex"),
        ("mixture(norm([-6, 0, 6]), weights=[1, 12, 1])", 3000, "unimodal"),
        ("gamma(4)", 500, "symmetric"),
        ("poisson(3)", 2000, "symmetric"),
        ("bernoulli(0.5)", 200, "unimodal"),
    ],
)
def test_other_laws_fail_the_check_that_they_break(model, size, check):
    found = ml.check_scale_mixture(ml.sample(model, size, 0))
    assert found.p_value <= 0.01
    assert not found.plausible
    assert check in found.verdict


def test_the_verdict_follows_the_p_value():
    found = [ml.check_scale_mixture(ml.sample("uniform()", 45, seed)) for seed in range(12)]
    assert {each.plausible for each in found} == {True, False}
    for each in found:
        assert each.plausible == (each.p_value > 0.01) == each.checks["passed"].all()
        assert f"p = {each.p_value:.2g}" in each.verdict


def test_it_depends_on_neither_order_nor_units():
    x = ml.sample("norm()", 300, 0)
    assert ml.check_scale_mixture(x).p_value == ml.check_scale_mixture(8 * x[::-1]).p_value


def test_a_law_and_a_result_of_an_earlier_release_have_none():
    stored = ml.load(Path(__file__).parents[1] / "golden/v1/saved/scale_check.json")
    assert stored.plausible
    assert stored.p_value is ml.check_scale_mixture("t(3)").p_value is None
