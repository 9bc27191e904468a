import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats
from tests.comparing import approx

import mixloom as ml

STUDENT = "compound(norm(scale=sqrt(5/s)), s=chi2(5))"


def test_student_t_reproduces_the_paper():
    q = ml.direct(STUDENT, delta=0.01, epsilon=0.001)
    assert len(q.nodes) == 18
    assert_allclose(q.nodes[[0, 1, -1]], [0.15814, 0.20978, 19.299], rtol=5e-5)
    assert q.guarantee == ml.Guarantee("symmetric_kl", 0.01, approx(0.000974, abs=1e-6), True)
    found = ml.divergence("t(5)", q)
    assert_allclose(
        [found.kl, found.reverse_kl, found.symmetric_kl], [3.45e-5, 1.31e-5, 4.76e-5], rtol=2e-3
    )


def test_the_grid_is_that_of_table_1_followed_step_by_step():
    def divergence(a, b):
        return (a - b) * np.log(a / b)

    mixing = stats.gamma(3, scale=2)
    chain = [mixing.ppf(0.0005)]
    while len(chain) % 2 or mixing.sf(chain[-1]) > 0.0005:
        chain.append(optimize.brentq(lambda b: divergence(chain[-1], b) - 0.01, chain[-1], 99))
    q = ml.direct(ml.compound("poisson(rate)", rate=mixing))
    assert_allclose(np.column_stack([q.nodes, q.bins.upper]).ravel(), chain, rtol=1e-7)
    assert_allclose(q.weights, np.diff([0, *mixing.cdf(chain[1:-1:2]), 1]), rtol=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        "skewnorm(4) + logistic()",
        "compound(logistic(x), x=skewnorm(4))",
        "logistic() + skewnorm(4)",
    ],
)
def test_the_convolution_reproduces_the_paper(model):
    q = ml.direct(model)
    assert len(q.nodes) == 13
    assert_allclose(np.diff(q.nodes) / 2, 0.173248, atol=1e-6)
    assert q.pdf(0) == approx(0.20662096414190703, rel=2e-3)


@pytest.mark.parametrize(
    ("mean", "function", "mixing"),
    [
        ("sin(m)", np.sin, "norm(0, 3)"),
        ("m**2", np.square, "norm()"),
        ("sin(40*m)", lambda m: np.sin(40 * m), "uniform(0, 2*pi)"),
        ("3*exp(-(20*m - 6)**2)", lambda m: 3 * np.exp(-((20 * m - 6) ** 2)), "norm()"),
        ("0.04*tanh(m)", lambda m: 0.04 * np.tanh(m), "cauchy()"),
        ("tanh(m)", np.tanh, "cauchy()"),
        ("floor(m)", np.floor, "norm(0, 2)"),
        ("1e9 + m", lambda m: 1e9 + m, "norm()"),
        ("m", lambda m: m, "mixture(uniform([0, 30]))"),
        ("m", lambda m: m, "density(exp(-x**4), x=[-inf, inf])"),
        ("sin(m/50)", lambda m: np.sin(m / 50), "randint(0, 1000)"),
        ("sin(m)/10", lambda m: np.sin(m) / 10, "poisson(40)"),
        ("m", lambda m: m, "mixture([point(0), gamma(3)])"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_bound_holds_at_every_latent_value(mean, function, mixing):
    q = ml.direct(f"compound(norm({mean}), m={mixing})", delta=0.01, epsilon=1e-4)
    latents = ml.distribution(mixing).ppf(np.linspace(1e-4, 1 - 1e-4, 20_001))
    own = np.searchsorted(q.bins.upper, latents)
    assert np.max((function(latents) - function(q.nodes[own])) ** 2) <= 0.01 * (1 + 1e-5)
    assert_allclose(np.bincount(own, minlength=q.nodes.size) / own.size, q.weights, atol=3e-4)
    assert q.bins.divergence.max() <= 0.01
    assert q.guarantee.neglected <= 1e-4


def test_a_divergence_that_levels_off_needs_one_bin():
    assert len(ml.direct("compound(norm(0.04*tanh(m)), m=cauchy())").nodes) == 1


@settings(max_examples=10)
@given(
    st.sampled_from(
        ["norm(x, sqrt(x))", "poisson(x)", "gamma(3, scale=x)", "laplace(x)", "logistic(scale=x)"]
    ),
    st.sampled_from(["gamma(6)", "uniform(1, 3)", "empirical(geomspace(1, 9, 70))"]),
    st.floats(-3, -0.5),
)
@pytest.mark.slow
def test_the_measured_divergence_is_within_the_weighted_bound(conditional, mixing, digits):
    model = ml.compound(conditional, x=mixing)
    q = ml.direct(model, delta=10**digits, epsilon=1e-8)
    assert ml.divergence(model, q).symmetric_kl <= q.weights @ q.bins.divergence + 1e-12
    assert q.bins.divergence.max() <= 10**digits


def test_a_numerical_divergence_gives_the_same_grid():
    closed = ml.direct("compound(lognorm(0.5, scale=s), s=gamma(4))")
    numerical = ml.direct("compound(powerlognorm(1, 0.5, scale=s), s=gamma(4))")
    assert_allclose(numerical.nodes, closed.nodes, rtol=1e-6)


def test_a_moving_support_is_fine_for_a_discrete_latent():
    q = ml.direct("compound(uniform(0, w), w=empirical([1, 2, 4]))")
    assert (q.pdf(0.5), q.guarantee.neglected) == approx((7 / 12, 0))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("compound(uniform(0, w), w=expon())", {}, "no finite grid"),
        ("uniform() + expon()", {}, "no finite grid"),
        (STUDENT, {"delta": 1e-12}, "limit is 1,000,000"),
        (STUDENT, {"delta": 1e-300}, "limit is 1,000,000"),
        ("norm() + cauchy(0, 0.1)", {"epsilon": 1e-9}, "limit is 1,000,000"),
        (STUDENT, {"epsilon": 0}, "unbounded"),
        (STUDENT, {"delta": -1}, "delta: must be greater than 0"),
        (STUDENT, {"detla": 1}, "Did you mean 'delta'"),
        (STUDENT, {"start": 3}, "more than epsilon"),
        ("gamma(2)", {}, "needs a compound"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(ml.MixloomError, match=message):
        ml.direct(model, **options)
