"""Posteriors of two and three unknowns, against closed forms and dense grids."""

import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import integrate, special, stats
from tests.comparing import approx

import mixloom as ml
from mixloom_plugins.bayes.joint import model

LEVELS = np.array([1e-4, 0.025, 0.5, 0.975])
NOISE = np.random.default_rng(1).normal(size=10_000)
YEARS = np.arange(1990.0, 2021)
TREND = 3 + 0.05 * (YEARS - 2000) + 0.3 * NOISE[:31]
DOSE, DEATHS = [-0.86, -0.3, -0.05, 0.73], [0, 1, 3, 5]
BIOASSAY = {"a": "norm(0, 5)", "b": "norm(0, 10)", "observed": DEATHS, "given": {"dose": DOSE}}
slow = pytest.mark.slow


def agrees(law, exact):
    return law.cdf(exact.ppf(LEVELS)) == approx(LEVELS, rel=1e-6)


def gauss(*edges, order=60):
    nodes, weights = np.polynomial.legendre.leggauss(order)
    half = np.diff(edges)[:, None] / 2
    return (np.array(edges[:-1])[:, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


class NormalLine:
    """Coefficients with normal priors around 0, and a known scale."""

    def __init__(self, design, y, scale, sds):
        self.cov = np.linalg.inv(design.T @ design / scale**2 + np.diag(np.power(sds, -2.0)))
        self.mean = self.cov @ design.T @ y / scale**2
        self.log_evidence = (
            stats.norm.logpdf(y, design @ self.mean, scale).sum()
            + stats.norm.logpdf(self.mean, 0, sds).sum()
            + np.linalg.slogdet(2 * np.pi * self.cov)[1] / 2
        )

    def form(self, weights, noise=0.0):
        return stats.norm(self.mean @ weights, np.sqrt(weights @ self.cov @ weights + noise**2))


@pytest.fixture(scope="module")
def bioassay():
    return ml.posterior("binom(5, expit(a + b*dose))", **BIOASSAY)


@pytest.fixture(scope="module")
def plane():
    """Under it, a - 1 and b are independent standard normals."""
    priors = {"a": "norm(0, 2**0.5)", "b": "norm(0, 2**0.5)"}
    given = {"x": [1, 0]}
    return ml.posterior("norm(a*x + b*(1 - x), 2**0.5)", **priors, observed=[2, 0], given=given)


def test_the_bioassay(bioassay):
    (a, da), (b, db) = gauss(-10, -2, 1, 4, 14), gauss(-10, 0, 8, 20, 70)
    chances = special.expit(a[:, None, None] + b[:, None] * DOSE)
    masses = stats.binom.pmf(DEATHS, 5, chances).prod(axis=2)
    masses *= np.outer(da * stats.norm.pdf(a, 0, 5), db * stats.norm.pdf(b, 0, 10))
    assert bioassay.log_evidence == approx(np.log(masses.sum()), abs=1e-7)
    masses /= masses.sum()
    assert bioassay.marginals["b"].cdf(8) == approx(masses[:, b < 8].sum(), rel=1e-6)
    assert bioassay.summary["mean"] == approx([masses.sum(1) @ a, masses.sum(0) @ b], rel=1e-6)
    want = stats.binom.pmf(np.arange(6)[:, None], 5, special.expit(a)) @ masses.sum(axis=1)
    assert bioassay.predictive({"dose": [0]}).pmf(np.arange(6)) == approx(want, rel=1e-6)


def test_a_calendar_year_as_the_covariate():
    priors = {"a": "norm(0, 1000)", "b": "norm(0, 10)"}
    joint = ml.posterior("norm(a + b*x, 0.3)", **priors, observed=TREND, given={"x": YEARS})
    exact = NormalLine(np.column_stack([YEARS**0, YEARS]), TREND, 0.3, [1000, 10])
    assert joint.log_evidence == approx(exact.log_evidence, abs=1e-7)
    assert agrees(joint.marginals["a"], exact.form([1, 0]))
    assert agrees(joint.derived("a + 2005*b"), exact.form([1, 2005]))
    near, far = joint.predictive({"x": [2000, 2300]})
    assert agrees(near, exact.form([1, 2000], 0.3))
    assert agrees(far, exact.form([1, 2300], 0.3))
    assert ml.plot_joint(joint, ax=Figure().subplots()).get_ylabel() == "b"


@slow
def test_three_unknowns_and_many_observations():
    x = np.linspace(1, 3, 2000)
    y, design = 1 + x + NOISE[: x.size], np.column_stack([x**0, x, x * x])
    priors = dict.fromkeys("abc", "norm(0, 4)")
    joint = ml.posterior("norm(a + b*x + c*x*x, 1)", **priors, observed=y, given={"x": x})
    exact = NormalLine(design, y, 1.0, [4, 4, 4])
    assert joint.log_evidence == approx(exact.log_evidence, abs=1e-6)
    assert agrees(joint.marginals["c"], exact.form([0, 0, 1]))
    assert agrees(joint.derived("a - 2*c"), exact.form([1, 0, -2]))
    assert agrees(joint.predictive({"x": 2}), exact.form([1, 2, 4], 1.0))


@pytest.mark.parametrize("count", [1, 4, pytest.param(10_000, marks=slow)])
def test_heavy_tails_and_a_funnel(count):
    """With the mean written as z sqrt(v), the prior is the conjugate normal inverse gamma."""
    y = 3 + NOISE[:count]
    joint = ml.posterior("norm(z*sqrt(v), sqrt(v))", z="norm(0, 5)", v="invgamma(1)", observed=y)
    worth, shape = count + 1 / 25, 1 + count / 2
    centre = y.sum() / worth
    scale = 1 + (y @ y - worth * centre**2) / 2
    assert agrees(joint.marginals["v"], stats.invgamma(shape, scale=scale))
    spread = np.sqrt(scale / shape / worth)
    assert agrees(joint.derived("z*sqrt(v)"), stats.t(2 * shape, centre, spread))
    if count == 1:
        assert joint.summary["sd"][1] == np.inf


@pytest.mark.parametrize(
    ("formula", "exact"),
    [
        ("b*b", stats.chi2(1)),
        ("abs(a - b)", stats.foldnorm(0.5**0.5, scale=2**0.5)),
        (lambda b, a: a + 2 * b, stats.norm(1, 5**0.5)),
        pytest.param("a*a + b*b", stats.ncx2(2, 1), marks=slow),
    ],
)
def test_formulas(plane, formula, exact):
    assert agrees(plane.derived(formula), exact)


@slow
def test_ratios_with_their_poles():
    """With a flat likelihood, the posterior is the prior, under which a ratio is Cauchy's."""
    joint = ml.posterior("norm(1e-9*(a + b), 1)", a="norm()", b="norm()", observed=0)
    assert agrees(joint.derived("a/(a + b)"), stats.cauchy(0.5, 0.5))
    ratio = joint.derived("-a/b")
    assert ratio.sf(1e6) == approx(stats.cauchy.sf(1e6), rel=1e-6)
    assert np.isnan(ratio.mean())


def test_a_comparison(plane):
    assert plane.derived("a > b").mean() == approx(stats.norm.cdf(0.5**0.5), rel=1e-6)


@pytest.mark.parametrize(
    ("law", "logpdf", "m_prior", "s_prior", "m_edges"),
    [
        (
            "norm(m*m, s)",
            lambda y, m, s: stats.norm.logpdf(y, m * m, s),
            "norm(1, 2)",
            "expon()",
            [],
        ),
        ("norm(m, s)", stats.norm.logpdf, "uniform(0, 1)", "uniform(0, 1)", []),
        ("norm(m, s)", stats.norm.logpdf, "laplace(2, 0.3)", "halfcauchy()", []),
        ("laplace(m, s)", stats.laplace.logpdf, "norm(0, 3)", "expon()", 3 + NOISE[:12]),
        (
            "norm(m, s)",
            stats.norm.logpdf,
            "mixture([norm(2.5, 0.001), norm(0, 3)])",
            "expon()",
            [2.49, 2.51],
        ),
    ],
    ids=["two peaks", "mode on the edge", "kinked prior", "kinked likelihood", "narrow spike"],
)
def test_against_a_grid(law, logpdf, m_prior, s_prior, m_edges):
    y = 3 + NOISE[:12]
    joint = ml.posterior(law, m=m_prior, s=s_prior, observed=y)
    m, dm = gauss(*np.union1d([-15, -3, -2, -1, 0, 0.9, 1, 2, 3, 4, 15], m_edges), order=40)
    s, ds = gauss(0, 0.5, 1, 2, 5, 40, order=40)
    masses = np.exp(logpdf(y[:, None, None], m[:, None], s).sum(axis=0))
    masses *= np.outer(dm * ml.distribution(m_prior).pdf(m), ds * ml.distribution(s_prior).pdf(s))
    assert joint.log_evidence == approx(np.log(masses.sum()), abs=1e-6)
    assert joint.marginals["m"].mean() == approx(masses.sum(1) @ m / masses.sum(), rel=1e-6)
    assert joint.marginals["s"].mean() == approx(masses.sum(0) @ s / masses.sum(), rel=1e-6)


def test_label_switching_has_both_peaks():
    y = np.append(NOISE[:30] - 20, NOISE[30:60] + 30)
    joint = ml.posterior(
        "mixture([norm(a), norm(b)])", a="norm(0, 30)", b="norm(9, 30)", observed=y
    )
    low, high = y[:30].mean(), y[30:].mean()
    odds = np.subtract(
        *stats.norm.logpdf([[low, high], [high, low]], [0, 9], 900.03333**0.5).sum(1)
    )
    assert joint.marginals["a"].cdf(0) == approx(special.expit(odds), rel=1e-6)


@slow
def test_a_support_that_moves():
    y = 2 + stats.norm.cdf(NOISE[:8])
    joint = ml.posterior("uniform(a, w)", a="uniform(-50, 100)", w="uniform(0, 20)", observed=y)
    span = np.ptp(y)

    def below(w):
        return integrate.quad(lambda x: (x - span) / x**8, span, w, epsrel=1e-10)[0]

    assert joint.log_evidence == approx(np.log(below(20) / 2000), abs=1e-6)
    assert joint.marginals["w"].cdf(1.0) == approx(below(1.0) / below(20), rel=1e-6)
    assert joint.marginals["a"].support()[1] == approx(y.min(), rel=1e-6)


def test_a_binomial_size():
    y, n = np.array([5, 7, 6]), np.arange(7, 120)
    joint = ml.posterior("binom(n, p)", n="poisson(12)", p="beta(1, 1)", observed=y)
    masses = stats.poisson.pmf(n, 12) * special.comb(n[:, None], y).prod(axis=1)
    masses *= special.beta(19, 3 * n - 17)
    assert joint.log_evidence == approx(np.log(masses.sum()), abs=1e-7)
    masses /= masses.sum()
    assert joint.marginals["n"].pmf(n[:50]) == approx(masses[:50], rel=1e-6)
    want = masses @ stats.beta.cdf(0.5, 19, 3 * n - 17)
    assert joint.marginals["p"].cdf(0.5) == approx(want, rel=1e-6)
    want = masses @ stats.betabinom.pmf(9, n, 19, 3 * n - 17)
    assert joint.predictive().pmf(9) == approx(want, rel=1e-6)


def test_a_spike_and_slab():
    x, y = np.array([-1.0, 0, 2]), np.array([0.3, 1, 2])
    priors = {"a": "norm(0, 2)", "b": "mixture([point(0), norm(0, 3)])"}
    joint = ml.posterior("norm(a + b*x, 1)", **priors, observed=y, given={"x": x})
    flat, sloped = NormalLine(x[:, None] ** 0, y, 1, [2]), NormalLine(np.vander(x, 2), y, 1, [3, 2])
    want = special.expit(flat.log_evidence - sloped.log_evidence)
    assert joint.marginals["b"].pmf(0) == approx(want, rel=1e-6)
    assert joint.derived("b*exp(a)").pmf(0) == approx(want, rel=1e-6)
    with pytest.raises(ml.MixloomError, match="b has atoms"):
        ml.plot_joint(joint)


def test_vague_priors_may_overflow():
    y = np.array([3, 5, 4, 11, 9, 13])
    priors, given = dict.fromkeys("ab", "norm(0, 1e5)"), {"x": [0, 0, 0, 1, 1, 1]}
    joint = ml.posterior("poisson(exp(a + b*x))", **priors, observed=y, given=given)
    assert agrees(joint.derived("exp(a)"), stats.gamma(12, scale=1 / 3))


def test_a_prediction_of_large_counts():
    priors = {"a": "gamma(2, scale=100)", "b": "gamma(3)"}
    given = {"x": [1, 0], "t": [1, 1]}
    joint = ml.posterior("poisson(t*where(x > 0, a, b))", **priors, observed=[9, 2], given=given)
    counts, exact = np.array([100, 555, 2000]), stats.nbinom(11, 1.01 / 51.01)
    assert joint.predictive({"x": 1, "t": 50}).sf(counts) == approx(exact.sf(counts), rel=1e-6)


def test_every_way_of_writing_it(bioassay):
    def law(dose, b, a):
        return ml.binom(5, ml.expit(a + b * dose))

    text = (
        f"posterior(binom(5, expit(a + b*{DOSE})), a=norm(0, 5), b=norm(0, 10), observed={DEATHS})"
    )
    want = bioassay.marginals["a"].cdf(1)
    assert ml.distribution(f"{text}.marginals.a").cdf(1) == approx(want, rel=1e-6)
    joint = ml.posterior(law, **BIOASSAY)
    assert joint.marginals["a"].cdf(1) == approx(want, rel=1e-6)
    assert joint.predictive({"dose": 1}).mean() == approx(bioassay.predictive({"dose": 1}).mean())


def test_given_with_one_unknown():
    law = ml.posterior("poisson(t*rate)", rate="gamma(2)", observed=[3, 4], given={"t": [1, 2]})
    assert law.mean() == approx(9 / 4, rel=1e-12)
    table = ml.Table({"t": [1, 2], "unused": ["x", "y"]})
    law = ml.posterior(
        lambda rate, t: ml.poisson(t * rate), rate="gamma(2)", observed=[3, 4], given=table
    )
    assert law.mean() == approx(9 / 4, rel=1e-12)


def test_a_latent_may_be_named_given():
    assert ml.posterior("binom(30, given)", given="beta(1, 1)", observed=12).mean() == 13 / 32
    law = ml.distribution("posterior(binom(30, given), given=beta(1, 1), observed=12)")
    assert law.mean() == 13 / 32


def test_it_is_saved_and_pickled(bioassay, tmp_path):
    ml.save(bioassay, tmp_path / "joint.json")
    want = bioassay.derived("a + b").median()
    for again in ml.load(tmp_path / "joint.json"), pickle.loads(pickle.dumps(bioassay)):
        assert again.summary == bioassay.summary
        assert again.derived("a + b").median() == want
        with pytest.warns(ml.AccuracyWarning, match="Two margins"):
            again.marginals["a"] + again.marginals["b"]


@slow
def test_strategies_take_a_marginal(bioassay):
    law = bioassay.marginals["a"]
    for found in ml.direct(law), ml.compress(law, count=3):
        assert ml.divergence(law, found).symmetric_kl < 1e-3


def test_far_tails_warn(plane):
    assert plane.marginals["b"].sf(6) == approx(stats.norm.sf(6), rel=1e-6)
    with pytest.warns(ml.AccuracyWarning):
        plane.marginals["b"].sf(30)


def test_a_posterior_past_the_last_atom_warns():
    with pytest.warns(ml.AccuracyWarning, match="the last atom"):
        ml.posterior("norm(n + a, 0.01)", n="poisson(1)", a="norm(0, 0.1)", observed=500)


def test_work_is_counted(monkeypatch):
    arguments = {"m": "norm(0, 3)", "s": "expon()", "observed": NOISE[:12]}
    exact = ml.posterior("laplace(m, s)", **arguments)
    monkeypatch.setattr(model, "_BUDGET", 8e6)
    with pytest.warns(ml.AccuracyWarning, match="reached an error") as warned:
        rough = ml.posterior("laplace(m, s)", **arguments)
    assert len(warned) == 1
    assert rough.log_evidence == approx(exact.log_evidence, abs=rough.guarantee.bound)
    monkeypatch.setattr(model, "_BUDGET", 1e5)
    with pytest.raises(ml.MixloomError, match="too much work"):
        ml.posterior("laplace(m, s)", **arguments)


def test_the_plot_goes_into_panels(bioassay):
    figure = ml.panels([ml.plot_joint(bioassay), ml.plot_joint(bioassay, x="b", xlabel="slope")])
    assert b"slope" in figure.data


@pytest.mark.parametrize(
    ("law", "changes", "message"),
    [
        ("norm(a + b + c, d)", {"c": "norm()", "d": "expon()"}, "at most 3 unknowns"),
        ("norm(a, 1)", {}, "does not use the latent 'b'"),
        ("norm(a, b)", {}, "scale must be positive"),
        ("norm(a + b*x, 1)", {"given": {"x": [1, 2, 3]}}, "x has 3 values"),
        ("norm(a + b*x, 1)", {"given": {"x": [1, np.nan]}}, "no value in row 2"),
        ("norm(a + b, 1)", {"given": {"a": [1, 2]}}, "both an unknown and a column"),
        ("norm(a + b, 1)", {"given": [1, 2]}, "given must be a table"),
        ("norm(a + b, 1)", {"b": "norm(a, 1)"}, "priors must be independent"),
        ("bernoulli(expit(a + b))", {}, "observations are possible"),
        (lambda a: ml.norm(a), {}, "the function must take a, b"),
    ],
)
def test_mistakes(law, changes, message):
    with pytest.raises(ml.MixloomError, match=message):
        ml.posterior(law, observed=[1, 2], **{"a": "norm()", "b": "norm()"} | changes)


def test_mistakes_afterwards(bioassay):
    for ask, message in [
        (lambda: bioassay.derived("a/c"), "unknown name 'c'"),
        (lambda: bioassay.derived("2"), "uses none of"),
        (lambda: bioassay.derived("log(a) + b"), "no value"),
        (bioassay.predictive, "needs new values of dose"),
        (lambda: ml.plot_joint(bioassay, x="c"), "no unknown 'c'"),
    ]:
        with pytest.raises(ml.MixloomError, match=message):
            ask()


@pytest.fixture(scope="module")
def two_normals():
    """a and b are independent, each normal with the variance 1/2."""
    model = "norm(a*k + b*(1 - k), 1)"
    return ml.posterior(model, a="norm()", b="norm()", observed=[0, 0], given={"k": [1, 0]})


def test_events_in_two_unknowns(two_normals):
    each = stats.norm(0, np.sqrt(0.5))
    both, either = (two_normals.derived(f"(a > 0.3) {sign} (b < -1)").mean() for sign in "&|")
    assert both == approx(each.sf(0.3) * each.cdf(-1), rel=1e-6)
    assert either == approx(1 - each.cdf(0.3) * each.sf(-1), rel=1e-6)
    assert two_normals.derived("(a > 0.3) & ~(b > -1)").mean() == approx(both, rel=1e-6)
    with pytest.raises(ml.MixloomError, match="may join 2"):
        two_normals.derived("(a > 0) & (a < 1) & (b > 0)")
    with pytest.raises(ml.MixloomError, match="flat"):
        two_normals.derived(lambda a, b: (abs(a - 1) < 0.05) & (abs(b) < 0.1))


def test_predictions_are_a_list_of_dependent_laws(two_normals):
    laws = two_normals.predictive({"k": [1, 0.5]})
    assert list(laws.var()) == approx([1.5, 1.25], rel=1e-6)
    for other in (laws[1], two_normals.derived(lambda a, b: a + b)):
        with pytest.warns(ml.AccuracyWarning, match="margins"):
            laws[0] - other


def test_a_new_row_is_not_centred_on_itself():
    def model(a, b, x):
        return ml.norm(a + b * (x - np.mean(x)), 1)

    joint = ml.posterior(model, a="norm()", b="norm()", observed=[1, 2, 3], given={"x": [1, 2, 3]})
    with pytest.raises(ml.MixloomError, match="depends on the other rows"):
        joint.predictive({"x": [10]})


@pytest.mark.slow
def test_the_far_tail_of_a_scale_goes_on_as_a_power():
    data = [1, 2.5, 4, 2, 3, 0, 2.2, 1.5, 5, 3.3]
    joint = ml.posterior("norm(m, s)", m="norm(0, 10)", s="halfcauchy(scale=5)", observed=data)
    law = joint.marginals["s"]
    far, further = law.answer("pdf", np.array([1e6, 1e12])).value
    assert (far - further) / np.log(1e6) == approx(12, rel=0.05)  # 10 from the data, 2 the prior
    q = ml.compress(law, family="lognorm", kolmogorov=1e-3)
    assert q.cdf(law.median()) == approx(0.5, rel=2e-3)
