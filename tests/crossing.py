"""Conditionals and mixing laws to cross with the strategies, with densities of their own.

Each conditional has one positive argument S. A mixing law is a rule: values of S, with weights.
`python -m tests.crossing` times every cell, and prints the manual's table and the slow cells.
"""

import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import stats

import mixloom as ml
from mixloom.registry import Registry

PLUGIN = '''
import numpy as np
import mixloom

class Secant(mixloom.Family):
    """It states nothing but its density."""

    def logpdf(self, x):
        return np.log(2 / np.pi) - np.logaddexp(x, -x)

class Ramp(mixloom.Family):
    def support(self):
        return 1.0, 3.0

    def logpdf(self, x):
        return np.log(x / 4)

@mixloom.hookimpl
def mixloom_families():
    return {"secant": Secant}

@mixloom.hookimpl
def mixloom_mixings():
    return {"ramp": Ramp}
'''


def registry(folder):
    (file := folder / "crossing_plugin.py").write_text(PLUGIN)
    return Registry([file])


class Conditional(NamedTuple):
    text: str
    log_density: Callable
    """Of points and a column of values of S."""
    x: np.ndarray
    """Points that cover the mixtures, and `widths` for integrating over them."""
    widths: np.ndarray


def on_points(text, log_density, x):
    return Conditional(text, log_density, x, np.gradient(x))


LINE = np.sinh(np.linspace(-6, 6, 481)) / 2
POSITIVE = np.geomspace(1e-2, 500, 300)
SHAPE = np.array([[1, 0.5], [0.5, 2]])
RADII = np.sinh(np.linspace(0, 5, 150)) / 2


def gamma_plus_log_normal(x, s):
    """Over the log-normal's share of x, by Gauss's rule."""
    shares, weights = np.polynomial.legendre.leggauss(64)
    part = np.minimum(x, 30)[:, None] * (shares + 1) / 2
    terms = stats.lognorm.pdf(part, 0.5) * np.minimum(x, 30)[:, None] * weights / 2
    rest = x[:, None] - part
    found = [
        (terms * rest**2 * np.exp(-rest / each)).sum(axis=1) / (2 * each**3) for each in s[:, 0]
    ]
    return np.log(np.maximum(found, 1e-300))


def scaled_normal(x, s):
    squares = np.sum(x * np.linalg.solve(SHAPE, x.T).T, axis=1)
    return -squares / (2 * s) - np.log(2 * np.pi * s * np.sqrt(np.linalg.det(SHAPE)))


CONDITIONALS = {
    "normal scale": on_points("norm(0, S)", lambda x, s: stats.norm.logpdf(x, 0, s), LINE),
    "normal location": on_points("norm(S, 1)", stats.norm.logpdf, np.linspace(-6, 40, 461)),
    "normal mean-variance": on_points(
        "norm(S/2, sqrt(S))", lambda x, s: stats.norm.logpdf(x, s / 2, np.sqrt(s)), LINE
    ),
    "gamma": on_points("gamma(3, scale=S)", lambda x, s: stats.gamma.logpdf(x, 3, 0, s), POSITIVE),
    "Weibull": on_points(
        "weibull_min(2, scale=S)", lambda x, s: stats.weibull_min.logpdf(x, 2, 0, s), POSITIVE
    ),
    "Student-t": on_points("t(4, 0, S)", lambda x, s: stats.t.logpdf(x, 4, 0, s), LINE),
    "Poisson": on_points(
        "poisson(3*S)", lambda x, s: stats.poisson.logpmf(x, 3 * s), np.arange(150)
    ),
    "binomial": on_points(
        "binom(20, 1 - exp(-S/3))",
        lambda x, s: stats.binom.logpmf(x, 20, -np.expm1(-np.abs(s) / 3)),
        np.arange(21),
    ),
    "a plugin's": on_points(
        "secant(0, S)", lambda x, s: np.log(2 / np.pi / s) - np.logaddexp(x / s, -x / s), LINE
    ),
    "a whole model": on_points(
        "gamma(3, scale=S) + lognorm(0.5)", gamma_plus_log_normal, POSITIVE[::3]
    ),
    # Along one ray, which stands for the whole ellipse through each of its points.
    "multivariate normal": Conditional(
        "multivariate_normal([0, 0], [[S, S/2], [S/2, 2*S]])",
        scaled_normal,
        RADII[:, None] * np.linalg.cholesky(SHAPE)[:, 0],
        2 * np.pi * np.sqrt(np.linalg.det(SHAPE)) * RADII * np.gradient(RADII),
    ),
}


class Mixing(NamedTuple):
    argument: str
    latents: str
    values: np.ndarray
    weights: np.ndarray


def in_logarithms(law, lower, upper, count=400):
    """The trapezoidal rule in log S."""
    values = np.geomspace(lower, upper, count)
    return values, values * law.pdf(values) * np.log(values[1] / values[0])


_SHARES, _WEIGHTS = np.polynomial.legendre.leggauss(40)
MIXINGS = {
    "continuous": Mixing(
        "s", "s=gamma(4, scale=0.5)", *in_logarithms(stats.gamma(4, scale=0.5), 1e-3, 20)
    ),
    "discrete": Mixing(
        "s", "s=1 + poisson(2)", 1.0 + np.arange(30), stats.poisson.pmf(np.arange(30), 2)
    ),
    "heavy-tailed": Mixing(
        "s", "s=invgamma(1.5)", *in_logarithms(stats.invgamma(1.5), 0.03, 1e6, 1500)
    ),
    "two latents": Mixing(
        "(a*b)",
        "a=lognorm(0.4, scale=2), b=lognorm(0.3)",
        *in_logarithms(stats.lognorm(0.5, scale=2), 0.05, 60),
    ),
    "a plugin's": Mixing("s", "s=ramp()", 2 + _SHARES, _WEIGHTS * (2 + _SHARES) / 4),
}


def model_of(conditional, mixing):
    return f"compound({conditional.text.replace('S', mixing.argument)}, {mixing.latents})"


def density(conditional, values, weights):
    with np.errstate(all="ignore"):
        return weights @ np.exp(conditional.log_density(conditional.x, values[:, None]))


def density_at_nodes(conditional, result):
    """Its nodes are values of S, or of two latents whose product is S."""
    if result.dim > 1:
        return result.pdf(conditional.x)
    values = result.nodes.reshape(result.weights.size, -1).prod(axis=1)
    return density(conditional, values, result.weights)


def by_supnorm(conditional, mixing):
    """Each of these gives the result, and a function that measures its error."""
    q = ml.supnorm(model_of(conditional, mixing), 1e-3)
    exact = density(conditional, mixing.values, mixing.weights)
    return q, lambda: np.abs(density_at_nodes(conditional, q) - exact).max()


def by_direct(conditional, mixing):
    """Under a heavy tail, a finite mixture is mostly infinitely far off in symmetric KL."""
    is_heavy = mixing is MIXINGS["heavy-tailed"] and conditional.x.ndim == 1
    metric = "squared_hellinger" if is_heavy else "symmetric_kl"
    q = ml.direct(model_of(conditional, mixing), 0.01, metric=metric)

    def error():
        ours = density_at_nodes(conditional, q)
        exact = density(conditional, mixing.values, mixing.weights)
        if is_heavy:
            return conditional.widths @ (np.sqrt(ours) - np.sqrt(exact)) ** 2 / 2
        log_ratio = np.log(np.maximum(ours, 1e-300) / np.maximum(exact, 1e-300))
        return conditional.widths @ ((ours - exact) * log_ratio)

    return q, error


def by_compress(conditional, mixing):
    q = ml.compress(model_of(conditional, mixing), sup_density=1e-3)
    exact = density(conditional, mixing.values, mixing.weights)
    return q, lambda: np.abs((q.pdf if q.has_density else q.pmf)(conditional.x) - exact).max()


def kernel_and_sample(conditional, mixing):
    size = 150 if "+" in conditional.text else 500
    sample = ml.distribution(model_of(conditional, mixing)).rvs(size, 1)
    return conditional.text.replace("S", "s"), sample


def by_npmle(conditional, mixing):
    """No law is likelier by more than the largest slope towards a single value (Lindsay, 1983)."""
    kernel, sample = kernel_and_sample(conditional, mixing)
    fit = ml.npmle(sample, kernel=kernel, tol=1e-6)

    def error():
        fitted = density(conditional._replace(x=sample), fit.nodes, fit.weights)
        with np.errstate(all="ignore"):
            likelihoods = np.exp(conditional.log_density(sample, SCANNED[:, None]))
        return (likelihoods / fitted).mean(axis=1).max() - 1 - ORACLE_ERROR

    return fit, error


def by_unmix(conditional, mixing):
    """Its guarantee is its distance from the sample, which must be no more than chance gives."""
    kernel, sample = kernel_and_sample(conditional, mixing)
    fit = ml.unmix(sample, kernel=kernel)

    def error():
        ours = (fit.pdf if fit.has_density else fit.pmf)(conditional.x)
        assert np.abs(ours - density_at_nodes(conditional, fit)).max() <= 1e-5 * ours.max()
        assert fit.guarantee.bound < stats.kstwo.isf(0.05 / fit.dim, len(sample))
        if fit.dim > 1:
            sds = np.sqrt(np.diag(SHAPE)[:, None] * fit.nodes)
            cdfs = (
                lambda x, own=own: stats.norm.cdf(x[:, None] / own) @ fit.weights for own in sds
            )
            return max(stats.kstest(*pair).statistic for pair in zip(sample.T, cdfs, strict=True))
        if fit.has_density:
            return stats.kstest(sample, fit.cdf).statistic
        return np.abs(stats.ecdf(sample).cdf.evaluate(sample) - fit.cdf(sample)).max()

    return fit, error


SCANNED = np.geomspace(1e-3, 1e3, 700)
ORACLE_ERROR = 1e-9
STRATEGIES = {
    "direct": by_direct,
    "supnorm": by_supnorm,
    "compress": by_compress,
    "npmle": by_npmle,
    "unmix": by_unmix,
}

SLOW = 3.0  # seconds


def print_the_table():
    print("| Conditional |", " | ".join(f"`{name}`" for name in STRATEGIES), "|")
    print("|---" * (len(STRATEGIES) + 1) + "|")
    seconds = {}
    for row, conditional in CONDITIONALS.items():
        entries = []
        for name, strategy in STRATEGIES.items():
            sizes = []
            for column, mixing in MIXINGS.items():
                started = time.process_time()
                result, _ = strategy(conditional, mixing)
                seconds[name, row, column] = time.process_time() - started
                sizes.append(
                    f"**{result.weights.size}**" if result.guarantee.proven else result.weights.size
                )
            entries.append(", ".join(map(str, sizes)))
        print(f"| {row[0].upper()}{row[1:]} |", " | ".join(entries), "|", flush=True)
    slow = {cell: round(each, 1) for cell, each in seconds.items() if each > SLOW}
    print(f"{len(seconds)} cells, median {np.median(list(seconds.values())):.2f} s; slow: {slow}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder, registry(Path(folder)).activated():
        print_the_table()
