"""Signatures of the built-in laws. tests/test_law_signatures.py writes this file."""

from typing import Any, Protocol, overload

from numpy.typing import ArrayLike

from mixloom import Distribution
from mixloom.kit import Model
from mixloom_plugins.bayes.joint.result import derived as derived
from mixloom_plugins.bayes.joint.result import predictive as predictive
from mixloom_plugins.bayes.update import posterior as posterior
from mixloom_plugins.families.elliptical import multivariate_normal as multivariate_normal
from mixloom_plugins.families.elliptical import multivariate_t as multivariate_t
from mixloom_plugins.families.from_scipy import poisson_binom as poisson_binom
from mixloom_plugins.families.quadratic import quadratic_form as quadratic_form
from mixloom_plugins.fitting.matching import matching as matching
from mixloom_plugins.fitting.matching import pert as pert
from mixloom_plugins.fitting.matching import tweedie as tweedie
from mixloom_plugins.meta_analysis.contrasts import contrast as contrast
from mixloom_plugins.mixings.atoms import empirical as empirical
from mixloom_plugins.mixings.atoms import point as point
from mixloom_plugins.mixings.density import density as density
from mixloom_plugins.mixings.density import log_density as log_density
from mixloom_plugins.mixings.families import positive_stable as positive_stable
from mixloom_plugins.supnorm.scale_mixtures.algebra import scale_product as scale_product
from mixloom_plugins.supnorm.scale_mixtures.algebra import scale_ratio as scale_ratio
from mixloom_plugins.supnorm.scale_mixtures.algebra import scale_sum as scale_sum
from mixloom_plugins.supnorm.scale_mixtures.catalogue import as_scale_mixture as as_scale_mixture
from mixloom_plugins.supnorm.scale_mixtures.catalogue import (
    contaminated_normal as contaminated_normal,
)
from mixloom_plugins.supnorm.scale_mixtures.catalogue import exponential_power as exponential_power
from mixloom_plugins.supnorm.scale_mixtures.catalogue import generalized_t as generalized_t
from mixloom_plugins.supnorm.scale_mixtures.catalogue import laplace_mixture as laplace_mixture
from mixloom_plugins.supnorm.scale_mixtures.catalogue import logistic_mixture as logistic_mixture
from mixloom_plugins.supnorm.scale_mixtures.catalogue import scale_mixture as scale_mixture
from mixloom_plugins.supnorm.scale_mixtures.catalogue import symmetric_stable as symmetric_stable
from mixloom_plugins.supnorm.scale_mixtures.catalogue import symmetrized_gamma as symmetrized_gamma

__all__: list[str] = [
    "abs",
    "alpha",
    "anglit",
    "arccos",
    "arccosh",
    "arcsin",
    "arcsine",
    "arcsinh",
    "arctan",
    "arctanh",
    "argus",
    "as_scale_mixture",
    "bernoulli",
    "beta",
    "betabinom",
    "betanbinom",
    "betaprime",
    "binom",
    "boltzmann",
    "bradford",
    "burr",
    "burr12",
    "cauchy",
    "ceil",
    "chi",
    "chi2",
    "contaminated_normal",
    "contrast",
    "cos",
    "cosh",
    "cosine",
    "crystalball",
    "density",
    "derived",
    "dgamma",
    "dlaplace",
    "dpareto_lognorm",
    "dweibull",
    "empirical",
    "erf",
    "erfc",
    "erlang",
    "exp",
    "expit",
    "expm1",
    "expon",
    "exponential_power",
    "exponnorm",
    "exponpow",
    "exponweib",
    "f",
    "fatiguelife",
    "fisk",
    "floor",
    "foldcauchy",
    "foldnorm",
    "gamma",
    "gammaln",
    "gausshyper",
    "generalized_t",
    "genexpon",
    "genextreme",
    "gengamma",
    "genhalflogistic",
    "genhyperbolic",
    "geninvgauss",
    "genlogistic",
    "gennorm",
    "genpareto",
    "geom",
    "gibrat",
    "gompertz",
    "gumbel_l",
    "gumbel_r",
    "halfcauchy",
    "halfgennorm",
    "halflogistic",
    "halfnorm",
    "halft",
    "hypergeom",
    "hypsecant",
    "invchi",
    "invgamma",
    "invgauss",
    "invweibull",
    "irwinhall",
    "jf_skew_t",
    "johnsonsb",
    "johnsonsu",
    "kappa3",
    "kappa4",
    "kolmogorov",
    "ksone",
    "kstwo",
    "kstwobign",
    "landau",
    "laplace",
    "laplace_asymmetric",
    "laplace_mixture",
    "levy",
    "levy_l",
    "levy_stable",
    "log",
    "log1p",
    "log2",
    "log10",
    "log_density",
    "loggamma",
    "logistic",
    "logistic_mixture",
    "logit",
    "loglaplace",
    "lognorm",
    "logser",
    "loguniform",
    "lomax",
    "matching",
    "maximum",
    "maxwell",
    "mielke",
    "minimum",
    "moyal",
    "multivariate_normal",
    "multivariate_t",
    "nakagami",
    "nbinom",
    "ncf",
    "nchypergeom_fisher",
    "nchypergeom_wallenius",
    "nct",
    "ncx2",
    "nhypergeom",
    "norm",
    "normal_pareto",
    "norminvgauss",
    "pareto",
    "pearson3",
    "pert",
    "planck",
    "point",
    "poisson",
    "poisson_binom",
    "positive_stable",
    "posterior",
    "powerlaw",
    "powerlognorm",
    "powernorm",
    "predictive",
    "quadratic_form",
    "randint",
    "rayleigh",
    "rdist",
    "recipinvgauss",
    "reciprocal",
    "rel_breitwigner",
    "rice",
    "scale_mixture",
    "scale_product",
    "scale_ratio",
    "scale_sum",
    "semicircular",
    "sign",
    "sin",
    "sinh",
    "skellam",
    "skewcauchy",
    "skewnorm",
    "sqrt",
    "studentized_range",
    "symmetric_stable",
    "symmetrized_gamma",
    "t",
    "tan",
    "tanh",
    "trapezoid",
    "triang",
    "truncexpon",
    "truncnorm",
    "truncpareto",
    "truncweibull_min",
    "tukeylambda",
    "tweedie",
    "uniform",
    "vonmises",
    "vonmises_line",
    "wald",
    "weibull_max",
    "weibull_min",
    "wrapcauchy",
    "yulesimon",
    "zipf",
    "zipfian",
]

class _OfOne(Protocol):
    @overload
    def __call__(self, x: Model, /) -> Distribution: ...
    @overload
    def __call__(self, x: ArrayLike, /) -> Any: ...

class _OfTwo(Protocol):
    @overload
    def __call__(self, x: Model, y: Model | ArrayLike, /) -> Distribution: ...
    @overload
    def __call__(self, x: ArrayLike, y: Model, /) -> Distribution: ...
    @overload
    def __call__(self, x: ArrayLike, y: ArrayLike, /) -> Any: ...

abs: _OfOne
arccos: _OfOne
arccosh: _OfOne
arcsin: _OfOne
arcsinh: _OfOne
arctan: _OfOne
arctanh: _OfOne
ceil: _OfOne
cos: _OfOne
cosh: _OfOne
erf: _OfOne
erfc: _OfOne
exp: _OfOne
expit: _OfOne
expm1: _OfOne
floor: _OfOne
gammaln: _OfOne
log: _OfOne
log10: _OfOne
log1p: _OfOne
log2: _OfOne
logit: _OfOne
maximum: _OfTwo
minimum: _OfTwo
sign: _OfOne
sin: _OfOne
sinh: _OfOne
sqrt: _OfOne
tan: _OfOne
tanh: _OfOne

def alpha(a: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def anglit(loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def arcsine(loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def argus(chi: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def bernoulli(p: ArrayLike, loc: ArrayLike = 0) -> Distribution: ...
def beta(a: ArrayLike, b: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def betabinom(n: ArrayLike, a: ArrayLike, b: ArrayLike, loc: ArrayLike = 0) -> Distribution: ...
def betanbinom(n: ArrayLike, a: ArrayLike, b: ArrayLike, loc: ArrayLike = 0) -> Distribution: ...
def betaprime(
    a: ArrayLike, b: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1
) -> Distribution: ...
def binom(n: ArrayLike, p: ArrayLike, loc: ArrayLike = 0) -> Distribution: ...
def boltzmann(lambda_: ArrayLike, N: ArrayLike, loc: ArrayLike = 0) -> Distribution: ...
def bradford(c: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def burr(c: ArrayLike, d: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def burr12(
    c: ArrayLike, d: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1
) -> Distribution: ...
def cauchy(loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def chi(df: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def chi2(df: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def cosine(loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def crystalball(
    beta: ArrayLike, m: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1
) -> Distribution: ...
def dgamma(a: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def dlaplace(a: ArrayLike, loc: ArrayLike = 0) -> Distribution: ...
def dpareto_lognorm(
    u: ArrayLike, s: ArrayLike, a: ArrayLike, b: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1
) -> Distribution: ...
def dweibull(c: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def erlang(a: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def expon(loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def exponnorm(K: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def exponpow(b: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def exponweib(
    a: ArrayLike, c: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1
) -> Distribution: ...
def f(dfn: ArrayLike, dfd: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def fatiguelife(c: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def fisk(c: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def foldcauchy(c: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def foldnorm(c: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def gamma(a: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def gausshyper(
    a: ArrayLike, b: ArrayLike, c: ArrayLike, z: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1
) -> Distribution: ...
def genexpon(
    a: ArrayLike, b: ArrayLike, c: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1
) -> Distribution: ...
def genextreme(c: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def gengamma(
    a: ArrayLike, c: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1
) -> Distribution: ...
def genhalflogistic(c: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def genhyperbolic(
    p: ArrayLike, a: ArrayLike, b: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1
) -> Distribution: ...
def geninvgauss(
    p: ArrayLike, b: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1
) -> Distribution: ...
def genlogistic(c: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def gennorm(beta: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def genpareto(c: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def geom(p: ArrayLike, loc: ArrayLike = 0) -> Distribution: ...
def gibrat(loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def gompertz(c: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def gumbel_l(loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def gumbel_r(loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def halfcauchy(loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def halfgennorm(beta: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def halflogistic(loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def halfnorm(loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def halft(df: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def hypergeom(M: ArrayLike, n: ArrayLike, N: ArrayLike, loc: ArrayLike = 0) -> Distribution: ...
def hypsecant(loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def invchi(df: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def invgamma(a: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def invgauss(mu: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def invweibull(c: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def irwinhall(n: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def jf_skew_t(
    a: ArrayLike, b: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1
) -> Distribution: ...
def johnsonsb(
    a: ArrayLike, b: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1
) -> Distribution: ...
def johnsonsu(
    a: ArrayLike, b: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1
) -> Distribution: ...
def kappa3(a: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def kappa4(
    h: ArrayLike, k: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1
) -> Distribution: ...
def kolmogorov(loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def ksone(n: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def kstwo(n: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def kstwobign(loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def landau(loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def laplace(loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def laplace_asymmetric(
    kappa: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1
) -> Distribution: ...
def levy(loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def levy_l(loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def levy_stable(
    alpha: ArrayLike, beta: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1
) -> Distribution: ...
def loggamma(c: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def logistic(loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def loglaplace(c: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def lognorm(s: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def logser(p: ArrayLike, loc: ArrayLike = 0) -> Distribution: ...
def loguniform(
    a: ArrayLike, b: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1
) -> Distribution: ...
def lomax(c: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def maxwell(loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def mielke(
    k: ArrayLike, s: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1
) -> Distribution: ...
def moyal(loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def nakagami(nu: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def nbinom(n: ArrayLike, p: ArrayLike, loc: ArrayLike = 0) -> Distribution: ...
def ncf(
    dfn: ArrayLike, dfd: ArrayLike, nc: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1
) -> Distribution: ...
def nchypergeom_fisher(
    M: ArrayLike, n: ArrayLike, N: ArrayLike, odds: ArrayLike, loc: ArrayLike = 0
) -> Distribution: ...
def nchypergeom_wallenius(
    M: ArrayLike, n: ArrayLike, N: ArrayLike, odds: ArrayLike, loc: ArrayLike = 0
) -> Distribution: ...
def nct(df: ArrayLike, nc: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def ncx2(
    df: ArrayLike, nc: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1
) -> Distribution: ...
def nhypergeom(M: ArrayLike, n: ArrayLike, r: ArrayLike, loc: ArrayLike = 0) -> Distribution: ...
def norm(loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def normal_pareto(index: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def norminvgauss(
    a: ArrayLike, b: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1
) -> Distribution: ...
def pareto(b: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def pearson3(skew: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def planck(lambda_: ArrayLike, loc: ArrayLike = 0) -> Distribution: ...
def poisson(mu: ArrayLike, loc: ArrayLike = 0) -> Distribution: ...
def powerlaw(a: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def powerlognorm(
    c: ArrayLike, s: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1
) -> Distribution: ...
def powernorm(c: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def randint(low: ArrayLike, high: ArrayLike, loc: ArrayLike = 0) -> Distribution: ...
def rayleigh(loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def rdist(c: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def recipinvgauss(mu: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def reciprocal(
    a: ArrayLike, b: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1
) -> Distribution: ...
def rel_breitwigner(rho: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def rice(b: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def semicircular(loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def skellam(mu1: ArrayLike, mu2: ArrayLike, loc: ArrayLike = 0) -> Distribution: ...
def skewcauchy(a: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def skewnorm(a: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def studentized_range(
    k: ArrayLike, df: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1
) -> Distribution: ...
def t(df: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def trapezoid(
    c: ArrayLike, d: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1
) -> Distribution: ...
def triang(c: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def truncexpon(b: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def truncnorm(
    a: ArrayLike, b: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1
) -> Distribution: ...
def truncpareto(
    b: ArrayLike, c: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1
) -> Distribution: ...
def truncweibull_min(
    c: ArrayLike, a: ArrayLike, b: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1
) -> Distribution: ...
def tukeylambda(lam: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def uniform(loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def vonmises(kappa: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def vonmises_line(kappa: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def wald(loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def weibull_max(c: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def weibull_min(c: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def wrapcauchy(c: ArrayLike, loc: ArrayLike = 0, scale: ArrayLike = 1) -> Distribution: ...
def yulesimon(alpha: ArrayLike, loc: ArrayLike = 0) -> Distribution: ...
def zipf(a: ArrayLike, loc: ArrayLike = 0) -> Distribution: ...
def zipfian(a: ArrayLike, n: ArrayLike, loc: ArrayLike = 0) -> Distribution: ...
