import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats
from tests.comparing import approx

import mixloom as ml

X = np.array([0.1, 1, 6])


@pytest.mark.parametrize(
    ("model", "density"),
    [
        ("contaminated_normal(0.1, 3)", 0.9 * stats.norm.pdf(X) + 0.1 * stats.norm.pdf(X, 0, 3)),
        ("generalized_t(0.5, 2)", stats.cauchy.pdf(X)),
        ("generalized_t(2.5, 0.4)", stats.t.pdf(X, 5)),
        ("laplace_mixture()", stats.laplace.pdf(X)),
        ("exponential_power(0.5)", stats.gennorm.pdf(X, 0.5)),
        ("exponential_power(1.2)", stats.gennorm.pdf(X, 1.2)),
        ("exponential_power(2)", stats.gennorm.pdf(X, 2)),
        ("logistic_mixture()", stats.logistic.pdf(X)),
        ("symmetrized_gamma(2)", (1 + X) * np.exp(-X) / 4),
        ("symmetric_stable(1)", stats.cauchy.pdf(X)),
        ("symmetric_stable(1.5)", stats.levy_stable.pdf(X, 1.5, 0)),
        ("scale_sum(cauchy(), cauchy(0, 2))", stats.cauchy.pdf(X, 0, 3)),
        (
            "scale_sum(compound(norm(scale=1/sqrt(s)), s=chi2(1)), norm())",
            special.voigt_profile(X, 1, 1),
        ),
        ("scale_product(norm(), norm())", special.k0(X) / np.pi),
        ("scale_ratio(norm(), norm())", stats.cauchy.pdf(X)),
        ("scale_ratio(laplace(), laplace())", 0.5 / (1 + X) ** 2),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.slow
def test_the_catalogue(model, density):
    assert_allclose(ml.distribution(model).pdf(X), density, rtol=1e-9)


def test_kolmogorov():
    law, x = ml.distribution("kolmogorov()"), np.array([0.3, 0.99, 1.01, 4])
    assert_allclose(
        [law.cdf(x), law.sf(x)], [stats.kstwobign.cdf(x), special.kolmogorov(x)], rtol=1e-9
    )


def test_the_recursion_reproduces_the_paper():
    q = ml.supnorm("compound(norm(scale=sqrt(1/s)), s=chi2(1))", epsilon=0.03, lower=0.05, upper=50)
    assert (len(q.nodes), np.sum(q.weights > 1e-5)) == (136, 31)
    assert q.nodes[0] == approx(0.05 + np.sqrt(2 * np.pi) * 0.05**2 * 0.03, rel=1e-14)
    assert q.guarantee.neglected == approx(stats.chi2.cdf(50.0**-2, 1))
    assert q.weights.sum() == approx(1)


@given(
    st.sampled_from(
        [
            "cauchy()",
            "t(5, 1, 2)",
            "laplace()",
            "logistic()",
            "compound(logistic(0, s), s=uniform(1, 2))",
            "compound(norm(0, n + 1), n=poisson(9))",
        ]
    ),
    st.floats(-2.5, -1),
    st.sampled_from(
        [
            {},
            {"method": "recursion"},
            {"lower": 1.1, "upper": 9},
            {"lower": 1.1, "method": "weighted"},
            {"prune": 0.02},
        ]
    ),
)
@pytest.mark.slow
def test_the_guarantee_holds_on_the_whole_line(model, digits, options):
    law = ml.distribution(model)
    if "prune" in options:
        digits = -1.5
    q, x = (
        ml.supnorm(law, epsilon=10**digits, **options),
        law.median() + np.append(0, np.geomspace(1e-4, 50, 40)),
    )
    assert np.abs(q.pdf(x) - law.pdf(x)).max() <= q.guarantee.bound + 1e-14
    assert q.guarantee.bound <= 10**digits or {"lower", "prune"} & set(options)


def test_spacing_by_weight_tames_the_laplace():
    assert len(ml.supnorm("laplace()", epsilon=1e-3).nodes) < 1000


def test_a_plugin_family_with_its_own_lipschitz_bound():
    class Secant(ml.Family):
        def logpdf(self, x):
            return -np.logaddexp(x, -x) + np.log(2 / np.pi)

        def scale_lipschitz(self):
            return 1 / np.pi

    family, x = Secant(), np.linspace(0, 9, 30)
    model = ml.compound(lambda s: family(scale=s), s="gamma(4)")
    assert np.abs(ml.supnorm(model, epsilon=0.002).pdf(x) - model.pdf(x)).max() <= 0.002


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("symmetrized_gamma(0.5)", {}, "unbounded"),
        ("exponential_power(3.2)", {}, "concave in x"),
        ("compound(norm(m), m=norm())", {"lower": 1}, "only the scale"),
        ("compound(gumbel_r(0, s), s=gamma(3))", {"method": "recursion"}, "scale_lipschitz"),
        ("gamma(3)", {}, "needs a compound"),
        ("laplace()", {"epsilon": 1e-5, "method": "recursion"}, "limit is 1,000,000"),
        ("cauchy()", {"lower": 2, "upper": 1}, "must be below"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(ml.MixloomError, match=message):
        ml.supnorm(model, **options)
