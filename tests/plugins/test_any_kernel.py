"""`npmle` and `unmix` with kernels that are written as models, against scipy's densities."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from tests.comparing import approx

import mixloom as ml
from mixloom.registry import Registry

RANDOM, SIZE = np.random.default_rng(0), 80
SE, TRIALS = RANDOM.uniform(0.5, 2, SIZE), RANDOM.integers(1, 30, SIZE)
X = RANDOM.choice([0, 3], SIZE) + SE * RANDOM.standard_t(4, SIZE)
TIMES = RANDOM.exponential(RANDOM.gamma(2, 2, SIZE))
COUNTS = RANDOM.poisson(RANDOM.choice([0, 6], SIZE))
WINS = RANDOM.binomial(TRIALS, RANDOM.choice([0, 0.4, 1], SIZE))
LINE = np.append(np.linspace(-20, 20, 4001), X)
POSITIVE = np.append(np.geomspace(1e-14, 1e14, 4001), TIMES)
CHANCES, ENDS = np.linspace(0, 1, 4001), np.where(TIMES > 5, np.inf, TIMES)

# The kernel, the observations, other arguments, the likelihood by scipy, and where to scan it.
CASES = {
    "t": ("t(4, m, se)", X, {"given": {"se": SE}}, lambda t: stats.t.pdf(X, 4, t, SE), LINE),
    "far from 0": ("t(4, m)", X + 1e6, {}, lambda t: stats.t.pdf(X + 1e6, 4, t), LINE + 1e6),
    "tiny": (
        "norm(m, 1e-20)",
        X / 1e20,
        {},
        lambda t: stats.norm.pdf(X / 1e20, t, 1e-20),
        LINE / 1e20,
    ),
    "corners": ("laplace(m, se)", X, {"se": SE}, lambda t: stats.laplace.pdf(X, t, SE), LINE),
    "jumps": ("uniform(0, b)", TIMES, {}, lambda t: stats.uniform.pdf(TIMES, 0, t), POSITIVE),
    "a moving end": ("gamma(2, m)", X, {}, lambda t: stats.gamma.pdf(X, 2, t), LINE),
    "two peaks": ("norm(m**2)", X, {}, lambda t: stats.norm.pdf(X, t**2), LINE),
    "a shape": ("t(df)", X, {}, lambda t: stats.t.pdf(X, t), POSITIVE),
    "scales": ("norm(1, s)", X, {}, lambda t: stats.norm.pdf(X, 1, t), POSITIVE),
    "noisy scales": (
        "scale",
        X,
        {"centre": 1, "se": SE},
        lambda t: stats.norm.pdf(X, 1, np.hypot(t, SE)),
        np.append(POSITIVE, 0),
    ),
    "angles": ("vonmises(4, m)", X % 6, {}, lambda t: stats.vonmises.pdf(X % 6, 4, t), LINE),
    "a rate of 0": (
        "poisson(r)",
        COUNTS,
        {},
        lambda t: stats.poisson.pmf(COUNTS, t),
        np.append(POSITIVE, 0),
    ),
    "a range that a column sets": (
        "binom(n, p*c)",
        WINS,
        {"given": {"n": TRIALS, "c": SE}},
        lambda t: stats.binom.pmf(WINS, TRIALS, t * SE),
        CHANCES[:-1] / SE.max(),
    ),
    "whole": ("binom(n, 0.3)", COUNTS, {}, lambda t: stats.binom.pmf(COUNTS, t, 0.3), range(200)),
    "censored": (
        "weibull_min(2, scale=s)",
        TIMES.clip(max=5),
        {"upper": ENDS},
        lambda t: np.where(
            TIMES > 5, stats.weibull_min.sf(5, 2, 0, t), stats.weibull_min.pdf(TIMES, 2, 0, t)
        ),
        POSITIVE,
    ),
    "binned": (
        "location",
        np.floor(X),
        {"upper": np.floor(X) + 1, "se": 1},
        lambda t: stats.norm.cdf(np.floor(X) + 1, t) - stats.norm.cdf(np.floor(X), t),
        LINE,
    ),
    "an atom and a density": (
        "maximum(norm(m), 0)",
        X.clip(0),
        {},
        lambda t: np.where(X > 0, stats.norm.pdf(X, t), stats.norm.cdf(0, t)),
        LINE,
    ),
    "truncated": (
        "truncate(norm(m), 0, inf)",
        TIMES,
        {},
        lambda t: stats.truncnorm.pdf(TIMES, -t, np.inf, t),
        np.linspace(-500, 50, 1101),
    ),
    "a sum": ("norm(m) + expon()", X, {}, lambda t: stats.exponnorm.pdf(X, 1, t), LINE),
    "a function of plain numbers": (
        lambda m: ml.logistic(math.fsum([m])),
        X,
        {},
        lambda t: stats.logistic.pdf(X, t),
        LINE,
    ),
    "a function of a whole column": (
        lambda m, z: ml.norm(m + z - z.mean()),
        X,
        {"given": {"z": SE}},
        lambda t: stats.norm.pdf(X, t + SE - SE.mean()),
        LINE,
    ),
}

DENSITY_ONLY = """
import numpy as np
import mixloom

class Tent(mixloom.Family):
    shapes = {}

    def logpdf(self, x):
        return -np.abs(x) - np.log(2)

@mixloom.hookimpl
def mixloom_families():
    return {"tent": Tent}
"""


def check_against_a_scan(fit, likelihoods, scan):
    with np.errstate(all="ignore"):
        fitted = fit.weights @ likelihoods(fit.nodes[:, None])
        slopes = (likelihoods(np.c_[scan]) / fitted).mean(axis=1)
    assert fit.log_likelihood == approx(np.log(fitted).mean(), rel=1e-9)
    assert slopes.max() - 1 <= fit.kkt_gap + 1e-11 < 1e-8


@pytest.mark.filterwarnings("ignore:A weight of .* infinity", "ignore:The data reject")
@pytest.mark.parametrize("case", CASES)
def test_the_gap_holds_over_all_nodes(case):
    kernel, x, options, likelihoods, scan = CASES[case]
    check_against_a_scan(ml.npmle(x, kernel=kernel, **options), likelihoods, scan)


def test_a_plugins_density_with_a_corner_that_it_does_not_declare(project):
    with Registry([project.write("mine.py", DENSITY_ONLY)]).activated():
        fit = ml.npmle(X, kernel="tent(m, se)", se=SE)
        squares = ml.unmix(X, [0, 3], kernel="tent(m)")
    check_against_a_scan(fit, lambda t: stats.laplace.pdf(X, t, SE), LINE)
    assert_allclose(squares.weights, ml.unmix(X, [0, 3], kernel="laplace(m)").weights, atol=1e-6)


def test_many_values_fit_free_scales_through_a_few():
    x = ml.sample("t(3)", 20_000, 0)
    scan = np.geomspace(np.sort(np.abs(x))[x.size // 10], 1e3, 300)  # from the floor
    check_against_a_scan(ml.npmle(x), lambda t: stats.norm.pdf(x, 0, t), scan)


def test_ties_with_the_centre_put_a_floor_under_the_scales():
    x = ml.sample("t(3)", 300, 0).round(1)
    assert ml.npmle(x).nodes.min() >= np.quantile(np.abs(x[x != 0]), 0.1, method="lower")


def test_a_formula_that_loses_its_digits_on_the_way_to_its_limit():
    counts = ml.sample("nbinom(2, 0.2)", 80, 0)
    fit = ml.npmle(counts, kernel="nbinom(a, a / (a + 8))")
    scan = np.geomspace(1e-6, 1e6, 1000)
    check_against_a_scan(fit, lambda t: stats.nbinom.pmf(counts, t, t / (t + 8)), scan)


def test_a_far_outlier_gets_a_node():
    fit = ml.npmle(np.append(X, 1e12), kernel="t(3, m)")
    assert fit.posterior_mean[-1] == approx(1e12, abs=0.01)


def test_nodes_at_infinity():
    with pytest.warns(ml.AccuracyWarning, match="belongs at -?infinity") as caught:
        fit = ml.npmle(WINS, kernel="binom(n, expit(u))", given={"n": TRIALS})
    assert len(caught) == 2
    scan = np.append(LINE, [-np.inf, np.inf])
    check_against_a_scan(fit, lambda t: stats.binom.pmf(WINS, TRIALS, special.expit(t)), scan)


@pytest.mark.parametrize(
    ("name", "model", "x", "size"),
    [
        ("location", "norm(m, se)", X, {"se": SE}),
        ("poisson", "poisson(r*exposure)", COUNTS, {"exposure": SE}),
        ("binomial", "binom(trials, p)", WINS, {"trials": TRIALS}),
    ],
)
def test_a_name_spells_its_model(name, model, x, size):
    named, written = ml.npmle(x, kernel=name, **size), ml.npmle(x, kernel=model, given=size)
    assert named.log_likelihood == approx(written.log_likelihood, abs=1e-9)
    assert_allclose(named.posterior_mean, written.posterior_mean, atol=1e-3)
    assert_allclose(named.lfsr, written.lfsr, atol=0.02)


def test_nodes_of_the_users_own():
    fit = ml.npmle(COUNTS, [0, 3, 6, 9], kernel="poisson(r)")
    assert set(fit.nodes) <= {0, 3, 6, 9}
    check_against_a_scan(fit, lambda t: stats.poisson.pmf(COUNTS, t), [0, 3, 6, 9])


@pytest.mark.parametrize(
    ("kernel", "options", "message"),
    [
        ("norm(a, b)", {}, "one free name, but has a, b"),
        ("norm(m)", {"given": {"m": 1}}, "have values already: m"),
        ("locaton", {}, "must be one of scale, location"),
        ("m + 1", {}, "must give one distribution"),
        ("norm(m, s)", {"given": {"s": [1, 1, -1]}}, "no law in row 3.*scale must be positive"),
        ("norm(m, s)", {"given": {"s": [1, 1]}}, "one for each of the 3"),
        ("norm(m)", {"se": 1}, "se does not apply"),
        ("norm(0*m)", {}, "makes no difference"),
        ("poisson(r)", {}, r"give 2.5 \(row 3"),
        ("norm(0, s)", {}, r"no maximum: the density of 0 \(row 1"),
        ("gamma(0.5, m)", {}, "no maximum"),
        ("expon(0, s)", {"rgrid": [-1, 1]}, "rgrid has -1"),
        ("norm(m)", {"upper": [0, 0, 3]}, r"at most its upper end, not 1 \(row 2"),
        ("norm(m)", {"centre": "estimate"}, "unimodal"),
        ("norm(5, s)", {"centre": -1, "shape": "unimodal"}, "where the kernel is no law"),
    ],
)
def test_clear_errors(kernel, options, message):
    with pytest.raises(ml.MixloomError, match=message):
        ml.npmle([0, 1, 2.5], kernel=kernel, **options)


def test_kernels_in_a_workflow(project):
    project.write("d.csv", "x,se\n" + "".join(f"{x},{se}\n" for x, se in zip(X, SE, strict=True)))
    project.write(
        "flow.yaml",
        """
        params: {df: 4}
        steps:
          location: {use: read_table, path: d.csv}
          named: {use: npmle, of: location.x, kernel: location, se: location.se}
          fit: {use: npmle, of: location.x, kernel: "t(df, m, se)", given: location}
          squares: {use: unmix, of: location.x, kernel: "t(df, m, se)", given: location}
          medians: {use: collect, median: fit.posteriors.median()}
        """,
    )
    project.steps()
    fit = ml.npmle(X, kernel="t(4, m, se)", se=SE)
    assert_allclose(ml.read_table("results/flow/fit.by_row.csv")["mean"], fit.posterior_mean)
    assert_allclose(ml.read_table("results/flow/medians.csv").median, fit.posteriors.median())


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize("kernel", ["poisson({})", "gamma(3, scale={})", "t(4, {})"])
def test_unmix_finds_the_atoms_of_an_exact_mixture(kernel, plain):
    law = ml.mixture(kernel.format([2, 9]), weights=[0.3, 0.7])
    fit = ml.unmix(law, range(1, 12), kernel=kernel.format("m"), plain=plain)
    assert_allclose(fit.weights, 0.3 * (fit.nodes == 2) + 0.7 * (fit.nodes == 9), atol=1e-3)


def test_unmix_with_a_column():
    random = np.random.default_rng(0)
    trials, chances = random.integers(10, 20, 3000), random.choice([0.2, 0.2, 0.8], 3000)
    wins = random.binomial(trials, chances)
    fit = ml.unmix(wins, kernel="binom(n, p)", given={"n": trials})
    assert stats.wasserstein_distance(fit.nodes, chances, fit.weights) < 0.02
    k = np.arange(20)
    cdf = stats.binom.cdf(k[:, None, None], trials[:, None], fit.nodes).mean(axis=1) @ fit.weights
    assert_allclose(fit.cdf(k), cdf)
    assert fit.cdf_gap == approx(np.abs(cdf - (wins <= k[:, None]).mean(axis=1)).max())


def test_unmix_says_when_no_mixture_fits():
    with pytest.warns(ml.AccuracyWarning, match="reject this fit"):
        ml.unmix(ml.sample("binom(10, 0.5)", 1000, 0), kernel="poisson(r)")


def test_a_kernel_of_vectors(tmp_path):
    x = np.random.default_rng(1).normal(size=(200, 2)) + np.repeat([0, 4], 100)[:, None]
    ml.save(ml.npmle(x, kernel="multivariate_normal([m, m])"), tmp_path / "fit.json")
    fit = ml.load(tmp_path / "fit.json")
    # The mean of a row says all that the row does.
    same = ml.npmle(x.mean(axis=1), kernel="location", se=np.sqrt(0.5))
    assert list(fit.posteriors.mean()) == approx(list(same.posterior_mean), rel=1e-3)
    with pytest.raises(ml.MixloomError, match="has 2 numbers, but the kernel gives 1"):
        ml.npmle(x, kernel="norm(m)")
    with pytest.raises(ml.MixloomError, match="no maximum"):
        ml.npmle(np.vstack([x, [0, 0]]), kernel="multivariate_normal([0, 0], v)")


@pytest.mark.parametrize(
    ("second", "density", "x"),
    [
        ("norm(0, 100)", lambda x, m: stats.norm.pdf(x, 0, 100), [0, 1, 2, 50, 51, 52]),
        ("norm(0, 100)", lambda x, m: stats.norm.pdf(x, 0, 100), [50, 51, 52]),
        ("norm(m, 0.01)", lambda x, m: stats.norm.pdf(x, m, 0.01), [-1.3, 0.4, 1.7]),
        ("norm(2*m + 3, 0.02)", lambda x, m: stats.norm.pdf(x, 2 * m + 3, 0.02), [-1.3, 0.4, 1.7]),
    ],
)
def test_a_narrow_part_is_seen_on_the_floor_of_a_wide_one(second, density, x):
    fit = ml.npmle(x, kernel=f"mixture([norm(m, 1), {second}], weights=[0.9, 0.1])")

    def likelihoods(m):
        return 0.9 * stats.norm.pdf(x, m[:, None]) + 0.1 * density(x, m[:, None])

    slopes = likelihoods(np.linspace(-5, 60, 100_001)) / (fit.weights @ likelihoods(fit.nodes))
    assert slopes.mean(axis=1).max() - 1 <= fit.kkt_gap + 1e-12


def test_the_default_fit_has_no_spike_at_its_centre():
    assert ml.npmle(np.random.default_rng(5).normal(size=300)).pdf(0) < 0.6


def test_atoms_that_move_are_refused():
    with pytest.raises(ml.MixloomError, match="atoms move"):
        ml.npmle([0.3, 1.7, 2.2], kernel="mixture([point(m), norm(m, 1)])")


def test_an_estimated_mode_that_holds_everything_gets_a_warning():
    x = np.random.default_rng(0).normal(size=300)
    with pytest.warns(ml.AccuracyWarning, match="error of the estimated mode"):
        ml.npmle(x, kernel="location", se=1, shape="unimodal", centre="estimate")


def test_a_narrow_support_that_is_empty_at_the_value_itself():
    fit = ml.npmle([1.3, 6.4, 9.7], kernel="triang(0.5, m, 1)")
    assert fit.log_likelihood == approx(np.log(2 / 3), rel=1e-7)
