"""Families towards the limits of their shapes, where textbook formulas cancel."""

import math
import pickle
import re

import mpmath as mp
import numpy as np
import pytest
from mpmath import exp, log
from mpmath import loggamma as lg
from scipy import stats
from tests.comparing import approx

import mixloom as ml


@pytest.fixture(autouse=True)
def digits():
    with mp.workdps(170):
        yield


def lbeta(a, b):
    return lg(a) + lg(b) - lg(a + b)


def choose(n, k):
    return lg(n + 1) - lg(k + 1) - lg(n - k + 1)


def hyperbolic(x, p, a, b):
    g, r = mp.sqrt(a * a - b * b), mp.hypot(1, x)
    ratio = mp.besselk(p - 0.5, a * r) / mp.besselk(p, g) / mp.sqrt(2 * mp.pi)
    return p * log(g) + b * x + (p - 0.5) * log(r / a) + log(ratio)


def noncentral_f(x, m, n, nc):
    y = m * x / (m * x + n)
    series = mp.hyp1f1((m + n) / 2, m / 2, nc * y / 2)
    return m / 2 * log(y) + n / 2 * log(1 - y) - lbeta(m / 2, n / 2) + log(series / x) - nc / 2


TEXTBOOK = {
    "betabinom": lambda k, n, a, b: choose(n, k) + lbeta(k + a, n - k + b) - lbeta(a, b),
    "betanbinom": lambda k, n, a, b: choose(n + k - 1, k) + lbeta(a + n, b + k) - lbeta(a, b),
    "hypergeom": lambda k, m, n, d: choose(n, k) + choose(m - n, d - k) - choose(m, d),
    "nhypergeom": lambda k, m, n, r: choose(k + r - 1, k) + choose(m - r - k, n - k) - choose(m, n),
    "yulesimon": lambda k, a: log(a) + lbeta(k, a + 1),
    "logser": lambda k, p: log(-(p**k) / k / log(1 - p)),
    "skellam": lambda k, a, b: log((a / b) ** (k / 2) * mp.besseli(k, 2 * mp.sqrt(a * b))) - a - b,
    "betaprime": lambda x, a, b: (a - 1) * log(x) - (a + b) * log(1 + x) - lbeta(a, b),
    "gengamma": lambda x, a, c: log(abs(c)) + (c * a - 1) * log(x) - x**c - lg(a),
    "chi": lambda x, n: (n - 1) * log(x) - x * x / 2 - (n / 2 - 1) * log(2) - lg(n / 2),
    "invgamma": lambda x, a: -(a + 1) * log(x) - 1 / x - lg(a),
    "nakagami": lambda x, n: log(2 / x) + n * log(n * x * x) - n * x * x - lg(n),
    "loggamma": lambda x, c: c * x - exp(x) - lg(c),
    "burr12": lambda x, c, d: log(c * d) + (c - 1) * log(x) - (d + 1) * log(1 + x**c),
    "geninvgauss": lambda x, p, b: (
        (p - 1) * log(x) - b * (x + 1 / x) / 2 - log(2 * mp.besselk(p, b))
    ),
    "genhyperbolic": hyperbolic,
    "ncf": noncentral_f,
}


@pytest.mark.parametrize(
    ("name", "shapes", "x"),
    [
        ("betabinom", (10, 3e14, 7e14), 3),
        ("betabinom", (10, 3e7, 7e7), 0),
        ("betabinom", (10, 1e-130, 2e-130), 4),
        ("betabinom", (1e12, 2, 3), 4e11),
        ("betabinom", (1e40, 2, 1e40), 1),
        ("betanbinom", (3, 1e14, 1e14), 2),
        ("betanbinom", (1e9, 5, 2), 4e8),
        ("hypergeom", (1e12, 1e6, 3e6), 2),
        ("hypergeom", (1e10, 3e9, 4e9), 1.2e9 + 1e4),
        ("nhypergeom", (1e13, 3e12, 4), 2),
        ("yulesimon", (1e9,), 3),
        ("logser", (1e-130,), 3),
        ("skellam", (1e14, 1e14), -30),
        ("skellam", (900, 2), 870),
        ("betaprime", (2.5e9, 6e9), 0.41667),
        ("betaprime", (1e40, 6), 2e39),
        ("gengamma", (1e9, 0.3), 1.0001e30),
        ("gengamma", (2e-6, 1e6), 0.5),
        ("chi", (1e10,), 1e5 + 1),
        ("invgamma", (1e10,), 1.00001e-10),
        ("nakagami", (1e10,), 1.00001),
        ("loggamma", (1e10,), 23.02586),
        ("burr12", (1e6, 5e-6), 1.2),
        ("geninvgauss", (2.3, 1e10), 1.00001),
        ("geninvgauss", (300.5, 1.5), 410),
        ("geninvgauss", (-4.2, 1e-130), 1e-131),
        ("genhyperbolic", (0.7, 1e9, 5e8), 0.5774),
        ("genhyperbolic", (300.3, 1.5, 0.5), 160),
        ("genhyperbolic", (-300.3, 1.5, -0.5), 0.03),
        ("genhyperbolic", (0.7, 1.5, 0.5), -200),
        ("ncf", (1e12, 12, 2), 1.1),
        ("ncf", (5, 12, 1e7), 2e6),
        ("ncf", (5, 1e9, 60), 11),
    ],
)
def test_a_density_alone_and_in_a_list(name, shapes, x):
    exact = float(exp(TEXTBOOK[name](mp.mpf(x), *map(mp.mpf, shapes))))
    law, laws = getattr(ml, name)(*shapes), getattr(ml, name)(*([each] * 2 for each in shapes))
    kind = "pmf" if law.has_atoms else "pdf"
    assert getattr(law, kind)(x) == approx(exact, rel=1e-9)
    assert getattr(laws, kind)(x) == approx([exact] * 2, rel=1e-9)


@pytest.mark.parametrize("k", [1e16, 1e130])
@pytest.mark.parametrize(
    ("model", "limit"),
    [
        ("betabinom(10, 0.3*k, 0.7*k)", stats.binom(10, 0.3)),
        ("betanbinom(3, k, k)", stats.nbinom(3, 0.5)),
        ("hypergeom(10*k, 3*k, 10)", stats.binom(10, 0.3)),
        ("nhypergeom(10*k, 3*k, 4)", stats.nbinom(4, 0.7)),
        ("boltzmann(1/k, 10)", stats.randint(0, 10)),
        ("skellam(3, 1/k)", stats.poisson(3)),
        ("f(8, k)", stats.chi2(8, scale=1 / 8)),
        ("f(k, 12)", stats.invgamma(6, scale=6)),
        ("ncf(5, k, 2)", stats.ncx2(5, 2, scale=1 / 5)),
        ("betaprime(2.5, k, scale=k)", stats.gamma(2.5)),
        ("burr(5, k, scale=k**-0.2)", stats.invweibull(5)),
        ("burr12(2, k, scale=sqrt(k))", stats.weibull_min(2)),
        ("burr12(k, 5/k)", stats.pareto(5)),
        ("mielke(3, k)", stats.powerlaw(3)),
        ("kappa3(k)", stats.uniform()),
        ("kappa4(1/k, -1/k)", stats.gumbel_r()),
        ("gengamma(2/k, k)", stats.powerlaw(2)),
        ("gennorm(k)", stats.uniform(-1, 2)),
        ("genexpon(1/k, k, 1/k)", stats.rayleigh()),
        ("genhalflogistic(1/k)", stats.halflogistic()),
        ("genlogistic(k, -log(k))", stats.gumbel_r()),
        ("exponnorm(1/k)", stats.norm()),
        ("dpareto_lognorm(0, 0.5, k, k)", stats.lognorm(0.5)),
        ("crystalball(k, 3)", stats.norm()),
        ("pearson3(1/k)", stats.norm()),
        ("rdist(k, scale=sqrt(k))", stats.norm()),
        ("jf_skew_t(k, k)", stats.norm()),
        ("norminvgauss(k, 0, scale=sqrt(k))", stats.norm()),
        ("genhyperbolic(-4, 1/k, 0)", stats.t(8, scale=8**-0.5)),
        ("truncexpon(1/k, scale=k)", stats.uniform()),
        ("truncpareto(1/k, 5)", stats.loguniform(1, 5)),
        ("truncweibull_min(1/k, 1, 5)", stats.loguniform(1, 5)),
    ],
)
def test_a_family_reaches_its_limit(model, limit, k):
    law, x = ml.distribution(re.sub(r"\bk\b", str(k), model)), limit.ppf([0.05, 0.4, 0.8])
    for kind in ("pmf" if law.has_atoms else "pdf", "cdf", "sf"):
        assert getattr(law, kind)(x) == approx(getattr(limit, kind)(x), rel=1e-9)
    assert law.mean() == approx(limit.mean(), abs=1e-9 * limit.std())
    assert law.var() == approx(limit.var(), rel=1e-9)


def test_members_near_a_limit_and_far_from_it_share_a_list():
    masses = ml.betabinom(10, [3e14, 3], [7e14, 7]).pmf(3)
    assert masses == approx([stats.binom.pmf(3, 10, 0.3), stats.betabinom.pmf(3, 10, 3, 7)], 1e-12)


def test_a_tail_with_large_whole_shapes():
    exact = mp.betainc(4, 5e8, 0, 8 / (8 + mp.mpf(1e9)), regularized=True)
    assert ml.f(8, 1e9).cdf(1) == approx(float(exact), rel=1e-11)


@pytest.mark.parametrize("df", [1e-12, 3, 1e4, 1e12, 1e60])
def test_the_variance_of_a_power_of_a_gamma_variable(df):
    mean = mp.sqrt(2) * exp(lg((mp.mpf(df) + 1) / 2) - lg(mp.mpf(df) / 2))
    assert ml.chi(df).var() == approx(float(df - mean**2), rel=1e-10)


@pytest.mark.parametrize("rate", [1e-9, 0.0049, 0.0051, 30])
def test_boltzmanns_moments(rate):
    weights = [exp(-mp.mpf(rate) * k) for k in range(10)]
    first, second = (mp.fdot(weights, [k**n for k in range(10)]) / sum(weights) for n in (1, 2))
    law = ml.boltzmann(rate, 10)
    assert [law.mean(), law.var()] == approx([float(first), float(second - first**2)], rel=1e-10)


def test_a_fit_follows_underdispersed_counts_to_the_binomial():
    model, start = "betabinom(10, m*k, (1 - m)*k)", {"m": 0.3, "k": 10}
    with pytest.warns(UserWarning, match="bound"):
        fit = ml.fit_model([2, 3, 4], model, start, frequencies=[10, 12, 8])
    best = stats.binom.logpmf([2, 3, 4], 10, 44 / 150) @ [10, 12, 8]
    assert fit.mean() == approx(44 / 15, rel=1e-5)
    assert fit.log_likelihood == approx(best / 30, rel=1e-8)


def test_a_constant_that_cancels_has_a_stated_error_that_holds():
    x, a, b, c, z = map(mp.mpf, (3e-9, 3, 1e9, 2, 0.5))
    constant = lbeta(a, b) + log(mp.hyp2f1(c, a, a + b, -z))
    exact = exp((a - 1) * log(x) + (b - 1) * log(1 - x) - c * log(1 + z * x) - constant)
    with np.errstate(all="ignore"):
        found = ml.gausshyper(3, [1e9, 1e9], 2, 0.5).answer("pdf", np.array([[3e-9]]), log=False)
    assert np.all(np.abs(found.value / float(exact) - 1) <= found.error)
    with pytest.warns(ml.AccuracyWarning):
        ml.gausshyper(3, 2.5, [1e4, 2e4], 0.5).pdf(1e-3)


@pytest.mark.parametrize("balls", [10**7, 10**8, 10**9])
def test_a_huge_biased_urn_warns_by_at_least_its_error(balls):
    red = 3 * balls // 10
    weights = [math.comb(red, k) * math.comb(balls - red, 10 - k) * 2**k for k in range(11)]
    law = ml.nchypergeom_fisher(balls, red, 10, 2)
    with pytest.warns(ml.AccuracyWarning):
        masses = law.pmf(np.arange(11))
    exact = [weight / sum(weights) for weight in weights]
    assert masses == approx(exact, rel=law.answer("pmf", np.array([4.0])).worst_error())


class _Heavy(stats.rv_discrete):
    """Poisson masses, all of them too large by a share `fault`."""

    def _argcheck(self, fault):
        return fault > -1

    def _pmf(self, k, fault):
        return stats.poisson.pmf(k, 3) * (1 + fault)


@pytest.mark.parametrize("fault", [1e-3, -2e-9])
def test_masses_that_do_not_add_up_warn_by_at_least_their_fault(fault):
    law = ml.distribution(_Heavy(name="heavy")(fault))
    with pytest.warns(ml.AccuracyWarning):
        law.pmf(3)
    assert abs(fault) <= law.answer("pmf", np.array([3.0])).error < 10 * abs(fault)


def test_masses_with_a_long_tail_do_not_warn():
    assert ml.zipf(1.5).pmf(2) == approx(float(2**-1.5 / mp.zeta(1.5)), rel=1e-12)


@pytest.mark.parametrize("model", ["betabinom(5, 2, 3)", "f(3, 9)", "burr(3, 2)", "erlang(2)"])
def test_draws_are_scipys_and_laws_survive_pickling(model):
    law = pickle.loads(pickle.dumps(ml.distribution(model)))
    same = getattr(stats, model.split("(")[0])(*(int(each[0]) for each in law.batch.theta))
    assert law.rvs(5, 1) == approx(same.rvs(5, np.random.default_rng(1)), rel=1e-14)


def log_nct(x, df, nc):
    """By the parabolic cylinder function (DLMF 12.5.1)."""
    with mp.workdps(40):
        x, df, nc = map(mp.mpf, (x, df, nc))
        lean = x * nc / mp.sqrt(df + x * x)
        constant = df / 2 * log(df / 2) - lg(df / 2) + lg(df + 1) + log(2 / mp.pi) / 2
        rest = log(mp.pcfu(df + 0.5, -lean)) + lean**2 / 4 - nc * nc / 2
        return float(constant - (df + 1) / 2 * log(df + x * x) + rest)


@pytest.mark.parametrize("df", [0.01, 1, 19, 400.5])
@pytest.mark.parametrize("x", [0.01, 2.5, -1e3])
def test_the_noncentral_t_at_noncentralities_of_every_size(df, x):
    nc = [-1e150, -1e9, -30, -5, -1, 1e-300, 0.5, 3, 6, 1e3, 1e150]
    exact = [log_nct(x, df, each) for each in nc]
    assert ml.nct(df, [*nc, 1e300]).logpdf(x) == approx([*exact, -math.inf], rel=1e-11, abs=1e-11)


def test_the_noncentral_t_keeps_its_spread_where_both_shapes_are_huge():
    limit = stats.norm(1e6, math.sqrt(1 + 1e12 / 2e15))
    assert ml.nct(1e15, 1e6).pdf(1e6 + 2) == approx(limit.pdf(1e6 + 2), rel=1e-8)


def test_a_far_noncentrality_leaves_the_other_tails_their_own_errors():
    with np.errstate(all="ignore"):
        found = ml.nct([19, 1e15, 19], [1, 1e8, 1e300]).answer("sf", np.array([[2.5], [1e8], [2]]))
    assert found.value[0, 0] == approx(stats.nct.logsf(2.5, 19, 1), rel=1e-10)
    assert np.broadcast_to(found.error, (3, 1))[0, 0] < 1e-10


def test_the_evidence_for_a_cauchy_effect_size():
    """The Cauchy prior is a normal one whose variance is inverse gamma (Rouder et al., 2009)."""
    variances = stats.invgamma(0.5, scale=0.707**2 / 2)
    g = np.exp(np.arange(-8, 60, 0.1))
    exact = 0.1 * np.sum(stats.t.pdf(2.5, 19, scale=np.sqrt(1 + 20 * g)) * variances.pdf(g) * g)
    found = ml.posterior("nct(19, d*sqrt(20))", d="cauchy(0, 0.707)", observed=2.5)
    assert found.log_evidence == approx(math.log(exact), rel=1e-10)
