"""Standard errors and intervals of fits, and the search for the peak, against closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats
from tests.comparing import approx
from tests.stress.coverage import CASES, coverage

import mixloom as ml

LINES = "mixture([norm(a + b*x, s), norm(c + d*x, r)], weights=[w, 1 - w])"
ROUGH = {"a": 0, "b": 0, "s": 1, "c": 1, "d": 1, "r": 1, "w": 0.5}
COUNTS = [8, 5, 4, 8, 7, 6, 2, 1, 3, 1, 0, 3, 0, 0, 3, 0, 3, 2, 1, 4]


def errors_of(fit):
    return dict(zip(fit.estimates.parameter.tolist(), fit.estimates.se, strict=True))


@settings(max_examples=10)
@given(st.sampled_from([0, 2015, -1e6]), st.integers(-6, 6), st.sampled_from([3, 6]))
def test_a_column_may_be_shifted_and_rescaled(offset, power, rows):
    y, x = [5, 7, 6, 9, 8, 10][:rows], np.arange(rows)
    column = {"x": (offset + x) * 10.0**power}
    fit = ml.fit_model(y, "binom(20, expit(a + b*x))", {"a": 0, "b": 0}, given=column)
    p = fit.rows().mean() / 20
    weights = 20 * p * (1 - p)
    assert [np.sum(20 * p), x @ (20 * p)] == approx([sum(y), x @ y], rel=1e-6)
    spread = weights @ (x - np.average(x, weights=weights)) ** 2
    assert errors_of(fit)["b"] * 10.0**power == approx(spread**-0.5, rel=1e-3)


def test_a_perfect_fit_has_standard_errors():
    fit = ml.fit_model([7], "binom(20, p)", {"p": 0.5})
    assert fit.estimates.se[0] == approx((0.35 * 0.65 / 20) ** 0.5, rel=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_at_a_kink(seed):
    x = np.linspace(0, 10, 101)
    y = 1 + x + np.random.default_rng(seed).laplace(size=x.size)
    fit = ml.fit_model(y, "laplace(a + b*x, s)", {"a": 0, "b": 0, "s": 1}, given={"x": x})
    assert errors_of(fit)["b"] == approx(fit.parameters["s"] / x.std() / 101**0.5, rel=0.04)


def test_beside_a_cliff_in_both_steps():
    y = np.array([1.3, 2, 0.7, 3.2, 0.6, 0.6, 0, 0.3, 0.7, 1.7, 1, 0.6])
    with pytest.warns(ml.AccuracyWarning, match="a runs off|l is on the bound"):
        fit = ml.fit_model(y, "skewnorm(a, l, s)", {"a": 1, "l": 0, "s": 1})
    assert errors_of(fit)["s"] == approx(np.sqrt(np.mean(y**2) / 24), rel=1e-3)
    y = stats.pareto.rvs(2, scale=3, size=50, random_state=0)
    with pytest.warns(ml.AccuracyWarning, match="s is on the bound"):
        fit = ml.fit_model(y, "pareto(b, scale=s)", {"b": 1, "s": 1})
    other, shape = ml.fit_mixture(y, "pareto", 1), 1 / np.log(y / y.min()).mean()
    assert [errors_of(fit)["b"], errors_of(other)["b"]] == approx([shape / 50**0.5] * 2, rel=1e-3)
    assert np.isnan(errors_of(other)["scale"])
    assert "scale is on the bound" in str(other)


@pytest.mark.parametrize("model", ["norm(a + b, s)", "norm(a * b, s)"])
def test_only_what_the_data_leave_open_has_no_error(model):
    y, mean = np.random.default_rng(0).normal(3, 1, 50), model[5:10]
    with pytest.warns(ml.AccuracyWarning, match="cannot tell a and b apart"):
        fit = ml.fit_model(y, model, {"a": 1, "b": 1, "s": 1}, derived={"m": mean, "d": "a - b"})
    wanted = [np.nan, np.nan, y.std() / 10, y.std() / 50**0.5, np.nan]
    np.testing.assert_allclose(fit.estimates.se, wanted, rtol=1e-4)


@pytest.mark.parametrize(
    ("y", "model", "start", "said"),
    [
        ([0, 0, 0, 1, 1, 1], "bernoulli(expit(a + b*x))", {"a": 0, "b": 0}, "complete separation"),
        ([4, 5, 5, 6, 5, 4], "nbinom(n, n / (n + 5))", {"n": 1}, "n runs off without bound to inf"),
        ([4, 5, 5, 6, 5, 4], "nbinom(n, p)", {"n": 1, "p": 0.5}, "n runs off"),
    ],
)
def test_a_limit_is_named(y, model, start, said):
    with pytest.warns(ml.AccuracyWarning, match=said):
        fit = ml.fit_model(y, model, start, given={"x": range(6)})
    assert np.isnan(fit.estimates.se).all()


def test_profile_and_wald_intervals_of_a_normal_sample():
    y, options = np.random.default_rng(0).normal(3, 2, 20), {"derived": {"v": "s**2"}, "level": 0.9}
    table = ml.fit_model(
        y, "norm(m, s)", {"m": 0, "s": 1}, intervals="profile", **options
    ).estimates
    limit = stats.chi2.ppf(0.9, 1)
    reach = y.std() * np.sqrt(np.expm1(limit / 20))
    ratios = [
        optimize.brentq(lambda r: 20 * (np.log(r) + 1 / r - 1) - limit, *ends)
        for ends in ((0.1, 1), (1, 9))
    ]
    variances = y.var() * np.array(ratios)
    wanted = [y.mean() + reach * np.array([-1, 1]), variances**0.5, variances]
    np.testing.assert_allclose(np.transpose([table.lower, table.upper]), wanted, rtol=1e-4)
    table = ml.fit_model(y, "norm(m, s)", {"m": 0, "s": 1}, intervals="wald", **options).estimates
    assert list(table.upper - table.estimate) == approx(list(limit**0.5 * table.se), rel=1e-9)
    assert table.se[2] == approx(y.var() / 10**0.5, rel=1e-4)


def test_a_profile_on_a_bound_and_at_a_cliff():
    with pytest.warns(ml.AccuracyWarning, match="on the bound"):
        table = ml.fit_model([1, 2, 7.0], "uniform(0, b)", {"b": 9}, intervals="profile").estimates
    assert [table.lower[0], table.upper[0]] == approx([7, 7 / 0.05 ** (1 / 3)], rel=1e-4)
    with pytest.warns(ml.AccuracyWarning, match="bound of 0"):
        table = ml.fit_model([0], "binom(30, p)", {"p": 0.5}, intervals="profile").estimates
    assert [table.lower[0], table.upper[0]] == approx([0, -np.expm1(-1.920729 / 30)], rel=1e-4)


@pytest.mark.parametrize("fixed", [{"s": 2}, {"s": 2.0, "m": 1}])
def test_fixed_names(fixed):
    y = np.array([1, 2, 6.0])
    fit = ml.fit_model(y, "norm(m, s)", {"m": 0}, fixed=fixed)
    total = stats.norm.logpdf(y, fixed.get("m", 3), 2).sum()
    assert [fit.total_log_likelihood, fit.aic] == approx([total, 4 - 2 * len(fixed) - 2 * total])
    assert list(fit.parameters) == ["m"] * ("m" not in fixed)


@pytest.mark.parametrize("model", ["t < k", "log(t) < log(k)", "t - 2000 < k - 2000"])
def test_a_change_point(model):
    model, years = f"poisson(where({model}, a, b))", {"t": range(2001, 2021)}
    with pytest.warns(ml.AccuracyWarning, match="jumps in k"):
        fit = ml.fit_model(COUNTS, model, {"a": 1, "b": 1, "k": 2012}, given=years)
    assert 2006 < fit.parameters["k"] <= 2007
    np.testing.assert_allclose(fit.estimates.se, [38**0.5 / 6, 23**0.5 / 14, np.nan], rtol=1e-4)


@pytest.mark.slow
def test_a_free_threshold():
    y = ml.sample(
        "mixture([truncate(lognorm(0.5, scale=2), 0, 3), pareto(1.5, scale=3)], [4, 1])", 200, 0
    )
    model = "mixture([truncate(lognorm(s, scale=m), 0, u), pareto(a, scale=u)], [w, 1 - w])"
    start = {"s": 1, "m": 1, "a": 1, "w": 0.5}
    with pytest.warns(ml.AccuracyWarning, match="jumps in u"):
        fit = ml.fit_model(y, model, start | {"u": 9})
    assert fit.log_likelihood > ml.fit_model(y, model, start, fixed={"u": 3}).log_likelihood
    above = np.sum(y >= fit.parameters["u"])
    assert errors_of(fit)["a"] == approx(fit.parameters["a"] / above**0.5, rel=1e-3)


@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e-3, 2000), (1e3, 50)])
def test_two_lines_from_starts_of_0_and_1(root, unit, offset):
    data = ml.read_table(root / "workflows" / "data" / "co2.csv")
    fit = ml.fit_model(unit * data.CO2, LINES, ROUGH, given={"x": offset + data.GNP}, seed=offset)
    # From the vignette of R's mixtools.
    assert fit.total_log_likelihood + 28 * np.log(unit) == approx(-66.93977, rel=1e-7)
    assert sorted([fit.parameters["s"], fit.parameters["r"]]) == approx(
        [0.809389 * unit, 2.049315 * unit], rel=1e-5
    )
    assert fit.peaks.total_log_likelihood[0] == fit.total_log_likelihood
    assert fit.peaks.total_log_likelihood.size > 1


@pytest.mark.slow
def test_refits_that_collapse_are_counted(root):
    data = ml.read_table(root / "workflows" / "data" / "co2.csv")
    with pytest.warns(ml.AccuracyWarning, match="of 40 refits collapsed"):
        fit = ml.fit_model(data.CO2, LINES, ROUGH, given={"x": data.GNP}, bootstrap=40)
    assert fit.refits_left_out + fit.draws.s.size == 40
    assert min(fit.draws.s.min(), fit.draws.r.min()) > 0.01


def test_the_refits_of_many_rows_are_kept(monkeypatch, tmp_path):
    monkeypatch.setattr("mixloom_plugins.fitting.models.result.MAX_COMPONENTS", 100)
    x = np.linspace(0, 1, 60)
    y = x + np.random.default_rng(0).normal(size=60)
    fit = ml.fit_model(y, "norm(b*x)", {"b": 0}, given={"x": x}, bootstrap=5)
    ml.save(fit.predictive, tmp_path / "law.json")
    wanted = special.ndtr(np.outer(fit.draws.b, x) - 2).mean()
    assert ml.load(tmp_path / "law.json").sf(2) == approx(wanted, rel=1e-9)


@pytest.mark.parametrize(
    ("law", "model", "start", "options"),
    [
        ("vonmises(4, 3)", "vonmises(k, m)", {"k": 1, "m": 0}, {"family": "vonmises"}),
        ("triang(0.3, 2, 5)", "triang(c, l, s)", {"c": 0.5, "l": 0, "s": 9}, {"family": "triang"}),
        (
            "pareto(1.5)",
            "truncate(lognorm(s, scale=exp(m)), 1, inf)",
            {"s": 1, "m": 0},
            {"family": "lognorm", "truncation": [1, np.inf]},
        ),
    ],
)
def test_the_two_steps_agree(law, model, start, options):
    y = ml.distribution(law).ppf(np.random.RandomState(1).uniform(size=500))
    y = (y + np.pi) % (2 * np.pi) - np.pi if "vonmises" in law else y
    fit, other = ml.fit_model(y, model, start), ml.fit_mixture(y, count=1, **options)
    assert [other.aic, fit.logpdf(y).sum()] == approx([fit.aic, fit.total_log_likelihood], rel=1e-7)
    assert other.estimates.se[1] == approx(fit.estimates.se[0], rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["A calendar year", "A kink", "A shared latent"])
def test_a_slice_of_the_coverage_study(name):
    """Intervals of two thirds of the right width would miss a fifth of the time."""
    assert np.mean(list(coverage(CASES[name], 25).values())) > 0.87


@pytest.mark.parametrize(("seed", "size"), [(9, 40), (3, 10), (4, 10)])
def test_a_level_stretch_between_kinks_and_an_outlier(seed, size):
    y = np.random.default_rng(seed).laplace(size=size).repeat(4)
    y[y.argmax()] = 40
    fit = ml.fit_model(y, "laplace(m, s)", {"m": 0, "s": 1})
    assert list(fit.estimates.se) == approx([fit.parameters["s"] / y.size**0.5] * 2, rel=0.05)


def test_the_interval_of_a_faint_change_point_is_that_of_trying_every_place():
    t = np.arange(300.0)
    y = np.random.default_rng(14).poisson(np.where(t < 180, 3, 4.5))
    model, start = "poisson(where(t < k, a, b))", {"k": 10, "a": 1, "b": 1}
    with pytest.warns(ml.AccuracyWarning, match="jumps in k"):
        table = ml.fit_model(y, model, start, given={"t": t}, intervals="profile").estimates
    before, after = np.cumsum(y)[:-1], np.cumsum(y[::-1])[::-1][1:]
    levels = special.xlogy(before, before / t[1:]) + special.xlogy(after, after / (300 - t[1:]))
    kept = t[1:][levels > levels.max() + np.log(1 - 0.95**0.5)]
    assert [table.lower[0], table.upper[0]] == approx([kept[0] - 1, kept[-1]], rel=1e-6)


def test_a_resample_without_some_label_is_left_out():
    with pytest.warns(ml.AccuracyWarning, match="left out"):
        fit = ml.fit_model(
            [1, 2, 4, 9], "poisson(a[g])", {"a": 1}, given={"g": list("cccr")}, bootstrap=9
        )
    assert fit.refits_left_out > 0
