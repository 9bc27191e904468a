import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.stats._distr_params import distcont, distdiscrete
from tests.comparing import approx

import mixloom as ml
from mixloom.distributions.generic import fallbacks
from mixloom.distributions.generic.tails import integrated_tail
from mixloom.registry import active_registry
from mixloom_plugins.families.from_scipy import _SOUND_TAILS, _SOUND_UPPER_TAIL

# Two members of each common family, between which the divergence has a formula if any does.
COMMON = {
    "norm": [(1, 2), (0.5, 3)],
    "t": [(4.5, 1, 2), (7, 0, 1)],
    "cauchy": [(1, 2), (0, 1)],
    "logistic": [(1, 2), (0, 2)],
    "laplace": [(1, 2), (0, 3)],
    "uniform": [(1, 2), (0, 5)],
    "triang": [(0.3, 1, 2), (0.6, 1, 2)],
    "expon": [(1, 2), (0.5, 3)],
    "gamma": [(2.5, 1, 2), (4, 1, 1)],
    "chi2": [(5, 0, 2), (3, 0, 1)],
    "beta": [(2, 3.5, 1, 2), (4, 2, 1, 2)],
    "lognorm": [(0.5, 1, 2), (0.7, 1, 1)],
    "poisson": [(3.5, 1), (5, 1)],
    "binom": [(12, 0.3), (12, 0.5)],
    "nbinom": [(2.5, 0.4), (2.5, 0.6)],
    "randint": [(2, 9), (0, 12)],
}
EXAMPLES = {name: shapes for name, shapes in distcont + distdiscrete if isinstance(name, str)}


def average(peer, f):
    if hasattr(peer.dist, "pmf"):
        k = np.arange(peer.ppf(1e-18), peer.isf(1e-16) + 1)
        return peer.pmf(k) @ f(k)
    cuts = np.unique([*peer.support(), *peer.ppf([0.001, 0.3, 0.5, 0.999]), 0])
    pieces = [(a, b) for a, b in zip(cuts, cuts[1:], strict=False) if peer.cdf(b) > peer.cdf(a)]  # noqa: RUF007
    return sum(
        integrate.quad(
            lambda x: peer.pdf(x) and peer.pdf(x) * f(x), *ends, complex_func=True, limit=400
        )[0]
        for ends in pieces
    )


@pytest.mark.parametrize("name", COMMON)
def test_common_families_match_scipy(name):
    peer = getattr(stats, name)(*COMMON[name][0])
    law, p = ml.distribution(f"{name}{COMMON[name][0]}"), np.array([1e-6, 0.01, 0.41, 0.52, 0.97])
    x = np.append(peer.ppf(p), [-1.5, 2.5, 30])
    density = "pdf" if hasattr(peer.dist, "pdf") else "pmf"
    for query in (density, f"log{density}", "cdf", "sf"):
        assert_allclose(getattr(law, query)(x), getattr(peer, query)(x), rtol=1e-9)
    assert_allclose([law.ppf(p), law.isf(p)], [peer.ppf(p), peer.isf(p)], rtol=1e-10)
    assert_allclose([law.mean(), law.var()], peer.stats(), rtol=1e-13)
    assert_allclose((law.rvs(20_000, 0)[:, None] <= x).mean(axis=0), peer.cdf(x), atol=0.015)


@pytest.mark.parametrize("name", COMMON)
def test_characteristic_functions(name):
    law, t = (
        ml.distribution(f"{name}{COMMON[name][0]}"),
        np.array([-0.7, 1e-7, 0.05, 2, 2 * np.pi, 40]),
    )
    with np.errstate(all="ignore"):
        assert_allclose(law.cf(t), fallbacks.cf(law, t), rtol=0, atol=1e-13)
    if name not in ("cauchy", "t"):  # their tails oscillate too long for QUADPACK
        want = average(getattr(stats, name)(*COMMON[name][0]), lambda x: np.exp(0.3j * x))
        assert law.cf(0.3) == approx(want, abs=1e-7)


@pytest.mark.parametrize("name", COMMON)
@pytest.mark.slow
def test_divergences(name):
    p, q = (getattr(stats, name)(*parameters) for parameters in COMMON[name])
    log = "logpdf" if hasattr(p.dist, "pdf") else "logpmf"
    want = average(p, lambda x: getattr(p, log)(x) - getattr(q, log)(x))
    assert ml.divergence(p, q).kl == approx(want.real, rel=1e-7)


@pytest.mark.parametrize(
    ("model", "query", "x", "exact"),
    [
        ("gamma(3)", "logsf", 5000, lambda: mpmath.log(mpmath.gammainc(3, 5000, regularized=True))),
        (
            "poisson(3)",
            "logsf",
            1000,
            lambda: mpmath.log(mpmath.gammainc(1001, 0, 3, regularized=True)),
        ),
        ("gamma(1e7)", "cdf", 9.98e6, lambda: 1 - mpmath.gammainc(10**7, 9.98e6, regularized=True)),
        (
            "poisson(1e12)",
            "pmf",
            1e12,
            lambda: mpmath.exp(10**12 * (mpmath.log(10**12) - 1) - mpmath.loggamma(10**12 + 1)),
        ),
        (
            "t(3)",
            "logsf",
            1e200,
            lambda: mpmath.log(2 * mpmath.sqrt(3) / mpmath.pi / mpmath.mpf(1e200) ** 3),
        ),
        ("zipf(2)", "sf", 1e9, lambda: mpmath.zeta(2, 10**9 + 1) / mpmath.zeta(2)),
        ("fisk(3)", "sf", 1e30, lambda: 1 / (1 + mpmath.mpf(1e30) ** 3)),
        (
            "rice(1)",
            "sf",
            12,
            lambda: mpmath.quad(
                lambda x: x * mpmath.exp(-(x * x + 1) / 2) * mpmath.besseli(0, x), [12, 13, 15, 30]
            ),
        ),
    ],
)
def test_far_tails_and_large_parameters(model, query, x, exact):
    with mpmath.workdps(40):
        assert getattr(ml.distribution(model), query)(x) == approx(float(exact()), rel=1e-10, abs=0)


def test_every_scipy_distribution_is_registered():
    kinds = stats.rv_continuous, stats.rv_discrete
    names = {name for name, thing in vars(stats).items() if isinstance(thing, kinds)}
    assert names <= set(active_registry().laws)


@pytest.mark.parametrize(
    "name",
    sorted(set(EXAMPLES) - {"levy_stable", "studentized_range", "kstwo", "ksone", "vonmises"}),
)
def test_scipy_families_by_name(name):
    shapes = ", ".join(str(np.asarray(each).tolist()) for each in EXAMPLES[name])
    law, peer = ml.distribution(f"{name}({shapes})"), getattr(stats, name)(*EXAMPLES[name])
    x = law.ppf([0.21, 0.83])
    assert_allclose(x, peer.ppf([0.21, 0.83]), rtol=1e-6)
    assert_allclose(law.sf(x), peer.sf(x), rtol=1e-6)


@pytest.mark.parametrize("name", [*_SOUND_TAILS, *_SOUND_UPPER_TAIL])
def test_tails_taken_from_scipy_are_sound(name):
    law = ml.distribution(getattr(stats, name)(*EXAMPLES[name]))
    sides = [("sf", law.isf(1e-40), 1)] + [("cdf", law.ppf(1e-40), -1)] * (name in _SOUND_TAILS)
    for kind, x, direction in sides:
        with np.errstate(all="ignore"):
            if law.has_density:
                want = np.exp(integrated_tail(law, kind, np.array([x])).log_value[0])
            else:
                want = law.pmf(x + (direction > 0) + direction * np.arange(1000)).sum()
        assert getattr(law, kind)(x) == approx(want, rel=1e-9, abs=1e-300)


def test_a_family_needs_only_its_density():
    class Rayleigh(ml.Family):
        def support(self):
            return 0.0, np.inf

        def logpdf(self, x):
            return np.log(x) - x * x / 2

    law, peer = Rayleigh()(scale=2), stats.rayleigh(scale=2)
    assert_allclose(
        [law.sf(40), law.ppf(1e-9), law.var()],
        [peer.sf(40), peer.ppf(1e-9), peer.var()],
        rtol=1e-10,
    )
