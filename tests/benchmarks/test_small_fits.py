import warnings

import numpy as np
import pytest
from scipy import optimize, stats
from sklearn.mixture import GaussianMixture
from tests.benchmarks.in_r import InR

import mixloom as ml

# From its default starts, mixtools ends on two alike components, some 60 below the optimum.
GAMMAS = "gammamixEM(x, k = 2, mom.start = FALSE)$loglik"
WEIBULLS = """weibullRMM_SEM(x, rep(1, length(x)), shape = c(1, 1), averaged = FALSE,
  scale = quantile(x, c(0.25, 0.75), names = FALSE), verb = FALSE)$loglik"""


def compared(versus, job, x, family, peers, goal):
    """The error is how far a total log-likelihood is below the best that any side found."""
    best = x.size * ml.fit_mixture(x, family, 2).log_likelihood
    ours, theirs = versus(
        job,
        lambda: x.size * ml.fit_mixture(x, family, 2).log_likelihood,
        peers,
        goal=goal,
        error=lambda got: abs(best - got),
    )
    assert ours >= theirs - 1e-8


@pytest.mark.parametrize("peer", ["scikit-learn", "mclust"])
def test_two_normals(versus, peer):
    x = ml.sample("mixture(norm([0, 3], [1, 0.7]), [6, 4])", 300, 0)

    def in_python():
        fit = GaussianMixture(2, tol=1e-8, max_iter=10_000, n_init=5, random_state=0)
        return x.size * fit.fit(x[:, None]).score(x[:, None])

    if peer == "mclust":
        job = 'Mclust(x, 2, "V", control = emControl(tol = 1e-10), verbose = FALSE)$loglik'
        compared(versus, "fit 2 normals to 300 values", x, "norm", {peer: InR(peer, job, x=x)}, 0.5)
    else:
        compared(versus, "fit 2 normals, against five starts", x, "norm", {peer: in_python}, 3)


@pytest.mark.parametrize(
    ("name", "family", "model", "job"),
    [
        ("gammas", "gamma", "gamma([3, 20], scale=[1, 0.5])", GAMMAS),
        (
            "Weibulls",
            "weibull_min",
            "weibull_min([1.5, 5], scale=[2, 8])",
            WEIBULLS,
        ),
    ],
)
def test_two_of_another_family(versus, name, family, model, job):
    x = ml.sample(f"mixture({model}, [6, 4])", 300, 0)
    peers = {"mixtools": InR("mixtools", job, x=x)}
    compared(versus, f"fit 2 {name} to 300 values", x, family, peers, 5)


def censored_lifetimes():
    x = ml.sample("mixture(weibull_min([1.2, 6], scale=[20, 90]))", 28, 0).round(1)
    upper = np.where(x > 85, np.inf, x)
    return ml.fit_mixture(x.clip(max=85), "weibull_min", 2, upper=upper)


def a_histogram():
    edges = np.arange(0.0, 60, 10)
    return ml.fit_mixture(edges[:-1], upper=edges[1:], frequencies=[12, 40, 25, 31, 9])


def annual_maxima():
    return ml.fit_mixture(ml.sample("genextreme(-0.1, 30, 8)", 60, 0), "genextreme")


@pytest.mark.parametrize(
    ("job", "fit"),
    [
        ("2 Weibulls from 28 censored lifetimes", censored_lifetimes),
        ("normals from a histogram of five bins, by BIC", a_histogram),
        ("genextreme from 60 annual maxima, by BIC", annual_maxima),
    ],
)
def test_awkward_samples(versus, job, fit):
    with warnings.catch_warnings(action="ignore"):
        found, _ = versus(job, fit, {})
    assert np.isfinite(found.bic)


@pytest.mark.parametrize(
    ("family", "model"),
    [
        ("loguniform", "loguniform([1, 20], [10, 300])"),
        ("truncpareto", "truncpareto(2, 5, scale=[1, 10])"),
        ("truncweibull_min", "truncweibull_min(2, 0.2, 2, scale=[1, 10])"),
        ("tukeylambda", "tukeylambda(0.3, [0, 8])"),
    ],
)
def test_shapes_that_move_the_support(versus, family, model):
    x = ml.sample(f"mixture({model})", 300, 0)
    with warnings.catch_warnings(action="ignore"):
        fit, _ = versus(
            f"fit 2 of {family} to 300 values", lambda: ml.fit_mixture(x, family, 2), {}
        )
        assert fit.log_likelihood > ml.fit_mixture(x, family, 1).log_likelihood


def test_a_mixture_of_two_families(versus):
    x = ml.distribution("mixture([gamma(2, scale=2), lognorm(0.2, scale=9)], [1, 2])").rvs(10**4, 0)
    model = "mixture([gamma(a, scale=b), lognorm(s, scale=c)], weights=[w, 1 - w])"
    start = {"a": 1.5, "b": 1, "s": 0.5, "c": 7, "w": 0.5}

    def loss(p):
        parts = stats.gamma.pdf(x, p[0], scale=p[1]), stats.lognorm.pdf(x, p[2], scale=p[3])
        return -np.log(p[4] * parts[0] + (1 - p[4]) * parts[1]).sum()

    def by_hand():
        with np.errstate(all="ignore"):
            return -optimize.minimize(loss, list(start.values()), method="Nelder-Mead").fun

    ours, theirs = versus(
        "`fit_model`: gamma and log-normal, 1e4 values",
        lambda: x.size * ml.fit_model(x, model, start).log_likelihood,
        {"scipy, Nelder-Mead": by_hand},
        goal=1,
    )
    assert ours > theirs - 1e-6


def test_a_compound_from_its_formula(versus):
    articles = [*range(13), 16, 19]
    students = [275, 246, 178, 84, 67, 27, 17, 12, 1, 2, 1, 1, 2, 1, 1]
    model, start = "compound(poisson(exp(z)), z=norm(m, s))", {"m": 0, "s": 1}
    fit, _ = versus(
        "`fit_model`: Poisson-log-normal, 915 counts",
        lambda: ml.fit_model(articles, model, start, frequencies=students),
        {},
    )
    assert abs(915 * fit.log_likelihood / -1606.319078 - 1) < 1e-9
