import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from tests.comparing import approx

import mixloom as ml

# Neuenschwander et al. (2020), Biometrics 76:578, and RBesT's vignette.
MAP = "mixture(beta([19.1916387, 3.5278745], [57.7779318, 9.373598]), [0.6167463, 0.3832537])"
ROBUST = f"mixture([{MAP}, beta(1, 1)], [0.8, 0.2])"
X = np.array([1.0, 4, 2])


@pytest.mark.parametrize(
    ("text", "prior", "exact", "density"),
    [
        (
            "binom([5, 6, 7], t)",
            "beta(2, 3)",
            "beta(9, 14)",
            lambda t: stats.binom.pmf(X, [5, 6, 7], t),
        ),
        ("geom(t)", "uniform()", "beta(4, 5)", lambda t: stats.geom.pmf(X, t)),
        ("nbinom(2, t)", "beta(2, 3)", "beta(8, 10)", lambda t: stats.nbinom.pmf(X, 2, t)),
        ("poisson(2*t)", "expon()", "gamma(8, scale=1/7)", lambda t: stats.poisson.pmf(X, 2 * t)),
        ("expon(scale=1/t)", "gamma(2)", "gamma(5, scale=1/8)", lambda t: t * np.exp(-t * X)),
        (
            "norm(1, sqrt(t))",
            "invgamma(2)",
            "invgamma(3.5, scale=6)",
            lambda t: stats.norm.pdf(X, 1, t**0.5),
        ),
        ("norm(2*t + 1, 2)", "norm()", "norm(0.5, 0.5)", lambda t: stats.norm.pdf(X, 2 * t + 1, 2)),
    ],
)
def test_conjugate_updates_are_exact(text, prior, exact, density):
    law, before = ml.posterior(text, t=prior, observed=X), ml.distribution(prior)
    assert law.table.family == [exact.partition("(")[0]]
    assert_allclose(
        law.ppf([1e-9, 0.5, 0.99]), ml.distribution(exact).ppf([1e-9, 0.5, 0.99]), rtol=1e-13
    )
    evidence = integrate.quad(
        lambda t: density(t).prod() * before.pdf(t), *before.support(), epsabs=0
    )
    assert law.log_evidence == approx(np.log(evidence[0]), abs=1e-7)


@given(st.floats(0.5, 50), st.floats(1, 50), st.integers(1, 10**6), st.floats(0, 0.99))
@pytest.mark.slow
def test_quadrature_agrees_with_conjugacy(a, b, n, share):
    k = int(share * n)
    hidden = f"log_density({a - 1}*log(x) + {b - 1}*log1p(-x), x=[0, 1])"
    law = ml.posterior(f"binom({n}, p)", p=hidden, observed=k)
    x = stats.beta.ppf([1e-6, 0.5], a + k, b + n - k)
    assert_allclose(law.cdf(x), [1e-6, 0.5], rtol=1e-8)


@pytest.mark.parametrize(
    ("text", "query", "exact"),
    [
        ("norm(m, 1e-6), m=cauchy(), observed=5", "std", 1e-6),
        ("norm(m, 1), m=logistic(), observed=1e4", "mean", 9999),
        ("uniform(0, m), m=pareto(2), observed=[3, 1.5]", "mean", 4),
        ("binom(m, 0.2), m=poisson(10), observed=5000", "mean", 5008),
        ("binom(10, minimum(m, 0.5)), m=uniform(), observed=10", "median", 1 - 3 / 11),
        ("norm(m, 1), m=mixture([point(0), norm()]), observed=0", "var", 0.5 / (1 + 2**0.5)),
    ],
)
def test_far_precise_and_discrete_data(text, query, exact):
    assert getattr(ml.distribution(f"posterior({text})"), query)() == approx(exact, rel=1e-9)


@pytest.mark.slow
def test_lists_of_parameters_in_text_and_in_python():
    n, dose, k = np.array([10, 20, 30]), np.array([1, 2, 3]), [6, 15, 28]
    grid = np.linspace(-3, 6, 3001)
    weights = stats.t.pdf(grid, 3) * stats.binom.pmf(
        k, n, special.expit(grid[:, None] * dose)
    ).prod(1)
    for model in (
        "binom([10, 20, 30], expit(b*[1, 2, 3]))",
        lambda b: stats.binom(n, special.expit(b * dose)),
    ):
        law = ml.posterior(model, b="t(3)", observed=k)
        assert law.mean() == approx(np.average(grid, weights=weights), rel=1e-9)
        assert_allclose(law.cdf(law.ppf([0.1, 0.9])), [0.1, 0.9])


def test_many_observations():
    x = np.random.default_rng(0).standard_t(3, 10_000)
    grid = np.linspace(-0.15, 0.15, 301)
    weights = special.softmax(stats.t.logpdf(x, 3, grid[:, None]).sum(1) + stats.norm.logpdf(grid))
    law = ml.posterior("t(3, m)", m="norm()", observed=x)
    assert law.mean() == approx(weights @ grid, abs=1e-10)
    assert law.cdf(law.ppf(0.025)) == approx(0.025)


def test_updating_twice_is_updating_once():
    first = ml.posterior("t(3, m)", m="cauchy()", observed=1)
    twice, once = (
        ml.posterior("t(3, m)", m=m, observed=x) for m, x in ((first, 7), ("cauchy()", [1, 7]))
    )
    assert twice.sf(5) == approx(once.sf(5), rel=1e-9)
    assert first.log_evidence + twice.log_evidence == approx(once.log_evidence)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("binom(10, p), p=beta(2, 2), observed=13", "impossible"),
        ("uniform(0, p), p=uniform(), observed=2", "impossible"),
        ("binom(10, p), p=norm(0.5, 0.1), observed=3", "p must be between 0 and 1"),
        ("binom([1, 2], p), p=uniform(), observed=[1, 1, 0]", "2 laws, but observed has 3"),
        ("norm(), p=uniform(), observed=1", "does not use"),
        ("norm(), observed=1", "takes a latent"),
    ],
)
def test_clear_errors(text, message):
    with pytest.raises(ml.MixloomError, match=message):
        ml.distribution(f"posterior({text})")


@pytest.mark.parametrize(
    ("prior", "options", "size"),
    [
        (MAP, {}, 36.8173),
        (MAP, {"method": "moment"}, 26.0206),
        (ROBUST, {}, 25.7310),
        ("beta(1.05, 1.02)", {}, 2.07),
        ("gamma(3, scale=0.25)", {"family": "poisson"}, 4),
        ("lognorm(0.5)", {"family": "poisson"}, 4 * np.exp(1 / 8)),
        ("t(5, 0, 2)", {"family": "norm", "sigma": 3}, 9 * 6 / 8 / 4),
        ("laplace()", {"family": "norm", "sigma": 3}, 9),
        ("norm(0, 2)", {"family": "norm", "sigma": 3, "method": "moment"}, 2.25),
    ],
)
def test_effective_sample_sizes(prior, options, size):
    assert ml.effective_sample_size(prior, **options) == approx(size, abs=5e-5)


@pytest.mark.parametrize(
    ("prior", "message"),
    [("beta(0.5, 2)", "diverges"), ("uniform(0.2, 0.3)", "jumps"), ("norm()", "between 0 and 1")],
)
def test_priors_without_a_size(prior, message):
    with pytest.raises(ml.MixloomError, match=message):
        ml.effective_sample_size(prior)


def test_the_published_trial():
    placebo = ml.posterior("binom(6, p)", p=ROBUST, observed=1)
    treated = ml.posterior("binom(24, p)", p="beta(0.5, 1)", observed=14)
    assert (treated - placebo).sf(0) == approx(0.9913233, abs=5e-8)
    table = ml.distribution(ROBUST).table
    assert_allclose([table.weight[0], *table.a], [0.8 * 0.6167463, 19.1916387, 3.5278745, 1])
