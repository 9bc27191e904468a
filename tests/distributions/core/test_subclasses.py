"""A subclass that gives little gets the whole interface, and a place in every construct."""

import math
import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from tests.comparing import approx

import mixloom as ml
from mixloom.kit import Shape
from mixloom.testing import check_distribution


@dataclass
class Gamma(ml.Distribution):
    shape: float

    def support(self):
        return 0, np.inf

    def pdf(self, x):
        return x ** (self.shape - 1) * np.exp(-x) / special.gamma(self.shape)


class FarNormal(ml.Distribution):
    def logpdf(self, x):
        return -(((x - 5000) / 0.01) ** 2) / 2 - np.log(0.01 * np.sqrt(2 * np.pi))


class Wedge(ml.Distribution):
    """Written for one number at a time, with one tail as a subtraction."""

    def support(self):
        return 0, 1

    def pdf(self, x):
        return 3 * math.pow(1 - x, 2) if x < 1 else 0

    def cdf(self, x):
        return 1 - (1 - x) ** 3

    def sf(self, x):
        return 1 - self.cdf(x)


class Poisson(ml.Distribution):
    def __init__(self, mean):
        self.rate = mean

    def support(self):
        return 0, np.inf

    def logpmf(self, k):
        return special.xlogy(k, self.rate) - self.rate - special.gammaln(k + 1)


class Zeta(ml.Distribution):
    def support(self):
        return 1, np.inf

    def pmf(self, k):
        return k**-6.5 / special.zeta(6.5)


class Skellam(ml.Distribution):
    def pmf(self, k):
        return stats.skellam.pmf(k, 3, 2)


class Die(ml.Distribution):
    def support(self):
        return 1, 6

    def pmf(self, k):
        return 1 / 6


class Released(ml.Distribution):
    """As it had to be written for 0.2."""

    _cost = 2.0

    def __init__(self, inner):
        self._inner = inner
        self._has_atoms, self._has_density = inner._has_atoms, inner._has_density

    def _describe(self):
        return Shape(*self._inner._shape)

    def _log(self, kind, x):
        return self._inner._at(kind, x)

    def _atoms(self, tail):
        return self._inner._atoms(tail)

    def _nearest_atom(self, x):
        return self._inner._nearest_atom(x)


CASES = [
    (lambda: Gamma(2.5), "gamma(2.5)"),
    (lambda: Gamma(0.5), "gamma(0.5)"),
    (FarNormal, "norm(5000, 0.01)"),
    (Wedge, "beta(1, 3)"),
    (lambda: Poisson(3), "poisson(3)"),
    (lambda: Poisson(2e4), "poisson(2e4)"),
    (Zeta, "zipf(6.5)"),
    (Skellam, "poisson(3) - poisson(2)"),
    (Die, "randint(1, 7)"),
    (lambda: Released(ml.gamma(2)), "gamma(2)"),
    (lambda: Released(ml.poisson(3)), "poisson(3)"),
]


@pytest.mark.parametrize(("build", "text"), CASES, ids=[text for _, text in CASES])
@pytest.mark.slow
def test_the_whole_interface(build, text):
    law, exact = build(), ml.distribution(text)
    levels = np.array([1e-12, 0.03, 0.4])
    x = np.concatenate([exact.ppf(levels), exact.isf(levels[1:]), [-1e4, np.inf, np.nan]])
    x = np.append(x, exact.isf(1e-12) if exact.support()[1] == np.inf else 0.999)
    for method in ("pdf", "pmf", "cdf", "sf", "logsf"):
        assert_allclose(getattr(law, method)(x), getattr(exact, method)(x), rtol=1e-9, atol=1e-300)
    assert_allclose(law.isf(levels), exact.isf(levels), rtol=1e-9)
    assert_allclose([law.mean(), law.var()], [exact.mean(), exact.var()], rtol=1e-9)
    assert law.cf(0.3) == approx(exact.cf(0.3), abs=1e-9)
    assert_allclose(law.shortest_interval(0.9), exact.shortest_interval(0.9), rtol=1e-7)
    assert abs(law.rvs(2000, 0).mean() - exact.mean()) < 0.1 * exact.std()


@pytest.mark.parametrize(("build", "text"), CASES[:1] + CASES[3:5] + CASES[8:], ids=lambda c: "")
@pytest.mark.parametrize(
    "construct",
    [
        lambda law: ml.mixture([law, "norm()"]),
        lambda law: 1 - 2 * law + ml.norm(),
        lambda law: ml.iid_sum(law, 4),
        lambda law: ml.truncate(law, 0.5, 3),
        lambda law: ml.compound("norm(m)", m=law),
    ],
)
def test_in_every_construct(build, text, construct):
    law, exact = construct(build()), construct(ml.distribution(text))
    x = exact.ppf([0.01, 0.6, 0.9999])
    for method in ("pdf", "pmf", "sf"):
        assert_allclose(getattr(law, method)(x), getattr(exact, method)(x), rtol=1e-9)


def test_as_a_conditional():
    law = ml.compound(lambda rate: Poisson(rate), rate="empirical([1, 4])")
    assert law.sf(3) == approx(stats.poisson([1, 4]).sf(3).mean(), rel=1e-12)


def test_atoms_of_its_own_beside_a_density():
    class Rainfall(ml.Distribution):
        def support(self):
            return 0, np.inf

        def list_atoms(self, tail):
            return np.array([0.0, 2.5])

        def pmf(self, x):
            return np.where(x == 0, 0.3, 0.1)

        def pdf(self, x):
            return 0.6 * np.exp(-x)

    exact = ml.mixture(["point(0)", "point(2.5)", "expon()"], [3, 1, 6])
    x = [-1, 0, 1, 2.5, 40]
    for method in ("pdf", "pmf", "cdf", "sf"):
        assert_allclose(getattr(Rainfall(), method)(x), getattr(exact, method)(x), rtol=1e-10)
    assert Rainfall().ppf(0.9) == 2.5
    assert (Rainfall() + ml.norm()).sf(3) == approx((exact + ml.norm()).sf(3), rel=1e-9)


def test_optional_hooks_are_used():
    class Exponential(Gamma):
        calls = 0

        def log_mgf(self, s):
            Exponential.calls += 1
            return -np.log1p(-s)

        def mgf_interval(self):
            return -np.inf, 1

        def ppf(self, q):
            return -np.log1p(-q)

    assert ml.iid_sum(Exponential(1), 30).sf(99) == approx(stats.gamma(30).sf(99), rel=1e-9)
    assert Exponential.calls
    check_distribution(Exponential(1))


@pytest.mark.parametrize("law", [Gamma(2), ml.gamma(2), ml.expon() + ml.expon()])
def test_every_law_has_the_hooks(law):
    assert law.mgf_interval() == approx((-np.inf, 1), rel=2e-2)
    s = np.array([-2, 0, 0.5, 0.2 + 3j])
    assert_allclose(np.exp(law.log_mgf(s)), (1 - s) ** -2, rtol=1e-9)
    assert law.log_mgf(2.0) == np.inf
    assert (len(law.kinks()), law.list_atoms(1e-9).size) == (0, 0)


def test_a_subclass_may_build_on_another():
    class Shifted(Gamma):
        def support(self):
            return 5, np.inf

        def pdf(self, x):
            return super().pdf(x - 5)

    assert Shifted(2).mean() == approx(7, rel=1e-10)
    assert Shifted(2).pdf([4, 6]) == approx([0, np.exp(-1)])


def test_it_survives_pickling_after_use():
    law = Gamma(2)
    assert law.sf(3) == pickle.loads(pickle.dumps(law)).sf(3)


@pytest.mark.parametrize("query", [lambda law: law.cdf(0.5), lambda law: law.mean()])
def test_a_wrong_constant_warns(query):
    class Half(Gamma):
        def pdf(self, x):
            return super().pdf(x) / 2

    with pytest.warns(ml.AccuracyWarning, match="add up to 0.5"):
        query(Half(2))


def test_a_subclass_without_a_density_is_told_so():
    class Blank(ml.Distribution):
        def cdf(self, x):
            return special.ndtr(x)

    assert Blank().cdf(0) == 0.5
    with pytest.raises(ml.MixloomError, match="Blank must define pdf, logpdf or pmf"):
        Blank().mean()
