"""The families: the common ones with formulas of their own, and the rest from scipy.stats."""

from typing import Any

from mixloom import hookimpl
from mixloom_plugins.families.beta import Beta
from mixloom_plugins.families.binomial import Binomial
from mixloom_plugins.families.cauchy import Cauchy
from mixloom_plugins.families.chi_square import ChiSquare
from mixloom_plugins.families.discrete_uniform import DiscreteUniform
from mixloom_plugins.families.elliptical import multivariate_normal, multivariate_t
from mixloom_plugins.families.exponential import Exponential
from mixloom_plugins.families.from_scipy import scipy_families
from mixloom_plugins.families.gamma import Gamma
from mixloom_plugins.families.laplace import Laplace
from mixloom_plugins.families.log_normal import LogNormal
from mixloom_plugins.families.logistic import Logistic
from mixloom_plugins.families.negative_binomial import NegativeBinomial
from mixloom_plugins.families.normal import Normal
from mixloom_plugins.families.poisson import Poisson
from mixloom_plugins.families.quadratic import quadratic_form
from mixloom_plugins.families.stable import Stable
from mixloom_plugins.families.student import Student
from mixloom_plugins.families.triangular import Triangular
from mixloom_plugins.families.uniform import Uniform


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
