"""Conditionals that are whole models."""

import numpy as np
import pytest
from scipy import integrate, stats
from tests.comparing import approx

import mixloom as ml

pytestmark = pytest.mark.slow

BOTH_TERMS = "compound(expon(scale=s) + expon(scale=2*s), s=invgamma(6, scale=5))"


def both_terms_sf(x):
    return 2 * stats.lomax.sf(x, 6, scale=10) - stats.lomax.sf(x, 6, scale=5)


def test_a_latent_in_two_terms():
    law = ml.distribution(BOTH_TERMS)
    assert law.sf([1, 20]) == approx(both_terms_sf(np.array([1, 20])), rel=1e-9)
    assert law.explain("sf", 1).route[0] == "zooming rule"
    assert law.mean() == approx(3, rel=1e-9)


def test_a_bounded_latent_in_a_python_function():
    law = ml.compound(lambda a: ml.gamma(a) + ml.gamma(2 * a), a=ml.uniform(1, 2))
    exact, _ = integrate.quad(lambda a: stats.gamma.sf(9, 3 * a) / 2, 1, 3, epsabs=0)
    assert law.sf(9) == approx(exact, rel=1e-9)


@pytest.mark.parametrize(
    ("model", "exact"),
    [
        ("compound(norm(m) - 2*norm(), m=norm(1, 2))", stats.norm(1, 3)),
        ("compound(norm(a) + norm(b), a=norm(), b=norm())", stats.norm(0, 2)),
        ("compound(exp(norm(m) + norm()), m=norm(0, 2**0.5))", stats.lognorm(2)),
        (
            "compound(iid_sum(bernoulli(0.5), poisson(r)), r=gamma(3, scale=2))",
            stats.nbinom(3, 0.5),
        ),
        ("compound(mixture([norm(m), norm(-m)]), m=norm())", stats.norm(0, 2**0.5)),
    ],
)
def test_each_latent_is_averaged_in_its_own_part(tmp_path, model, exact):
    ml.save(ml.distribution(model), tmp_path / "law.json")
    law = ml.load(tmp_path / "law.json")
    assert law.sf(exact.isf(1e-9)) == approx(exact.sf(exact.isf(1e-9)), rel=1e-8)


def test_a_hierarchy_five_deep():
    law = ml.norm()
    for _ in range(5):
        law = ml.compound("norm(m)", m=law)
    assert law.sf(10) == approx(stats.norm.sf(10, 0, 6**0.5), rel=1e-9)


def test_a_branching_process():
    law, extinct = ml.poisson(0.9), np.exp(-0.9)
    for _ in range(4):
        law, extinct = ml.iid_sum(ml.poisson(0.9), law), np.exp(0.9 * (extinct - 1))
    assert law.pmf(0) == approx(extinct, rel=1e-9)


@pytest.mark.parametrize("strategy", ["direct", "compress"])
def test_they_can_be_discretised(strategy):
    result = getattr(ml, strategy)(BOTH_TERMS)
    x, weights = np.polynomial.legendre.leggauss(200)
    x, weights = np.exp(6 * x - 1), 6 * weights * np.exp(6 * x - 1)
    ours = result.pdf(x)
    exact = 2 * stats.lomax.pdf(x, 6, scale=10) - stats.lomax.pdf(x, 6, scale=5)
    assert (
        weights @ ((ours - exact) * np.log(ours / exact)) <= 1.001 * result.guarantee.bound <= 0.011
    )
