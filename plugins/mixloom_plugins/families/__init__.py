"""The families: the common ones with formulas of their own, and the rest from scipy.stats."""

from typing import Any

from mixloom import hookimpl
from mixloom_plugins.families.bounded import Beta, Triangular, Uniform
from mixloom_plugins.families.counts import Binomial, DiscreteUniform, NegativeBinomial, Poisson
from mixloom_plugins.families.elliptical import multivariate_normal, multivariate_t
from mixloom_plugins.families.exponential import Exponential
from mixloom_plugins.families.from_scipy import scipy_families
from mixloom_plugins.families.gamma import ChiSquare, Gamma
from mixloom_plugins.families.normal import LogNormal, Normal
from mixloom_plugins.families.normal_scales import Cauchy, Laplace, Logistic, Student
from mixloom_plugins.families.quadratic import quadratic_form
from mixloom_plugins.families.stable import Stable


@hookimpl
def mixloom_families() -> dict[str, Any]:
    return scipy_families() | {
        "beta": Beta,
        "binom": Binomial,
        "cauchy": Cauchy,
        "chi2": ChiSquare,
        "expon": Exponential,
        "gamma": Gamma,
        "laplace": Laplace,
        "levy_stable": Stable,
        "logistic": Logistic,
        "lognorm": LogNormal,
        "multivariate_normal": multivariate_normal,
        "multivariate_t": multivariate_t,
        "nbinom": NegativeBinomial,
        "norm": Normal,
        "poisson": Poisson,
        "quadratic_form": quadratic_form,
        "randint": DiscreteUniform,
        "t": Student,
        "triang": Triangular,
        "uniform": Uniform,
    }


@hookimpl
def mixloom_needs() -> list[str]:
    return ["mixings", "poisson_sum", "supnorm"]
