"""The search from starts of 0 and 1, in any units, against fits by hand that start at the truth."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats
from tests.comparing import approx

import mixloom as ml

STEPS = np.linspace(0.5, 10, 60)
CURVES = {
    "A * exp(-x / k)": (lambda x, a, k: a * np.exp(-x / k), {"A": 5, "k": 3}),
    "A * x**c": (lambda x, a, c: a * x**c, {"A": 0.01, "c": 3}),
    "d + A * x**c": (lambda x, a, c, d: d + a * x**c, {"A": 5, "c": -0.7, "d": 2}),
    "A * x / (k + x)": (lambda x, a, k: a * x / (k + x), {"A": 5, "k": 2}),
    "A * expit((x - k) / w)": (
        lambda x, a, k, w: a / (1 + np.exp((k - x) / w)),
        {"A": 5, "k": 6, "w": 0.8},
    ),
    "A * exp(-((x - k) / w)**2)": (
        lambda x, a, k, w: a * np.exp(-(((x - k) / w) ** 2)),
        {"A": 5, "k": 7.3, "w": 0.4},
    ),
    "A * sin(k * x + p)": (lambda x, a, k, p: a * np.sin(k * x + p), {"A": 5, "k": 4, "p": 1}),
}
POWERS_OF_TEN = st.integers(-8, 8).map(lambda power: 10.0**power)
SKEWED = np.array([1.3, 2, 0.7, 3.2, 0.6, 0.6, 0, 0.3, 0.7, 1.7, 1, 0.6])


@pytest.mark.parametrize("formula", CURVES)
@settings(max_examples=3)
@given(POWERS_OF_TEN, POWERS_OF_TEN)
def test_a_curve_in_any_units(formula, x_unit, y_unit):
    curve, truth = CURVES[formula]
    y = curve(STEPS, *truth.values()) + np.random.default_rng(0).normal(0, 0.2, STEPS.size)
    best, _ = optimize.curve_fit(curve, STEPS, y, list(truth.values()))
    noise = np.sqrt(np.mean((y - curve(STEPS, *best)) ** 2))
    start = dict.fromkeys([*truth, "s"], 1)
    fit = ml.fit_model(y * y_unit, f"norm({formula}, s)", start, given={"x": STEPS * x_unit})
    assert fit.parameters["s"] == approx(noise * y_unit, rel=1e-5)
    assert fit.rows().mean() == approx(curve(STEPS, *best) * y_unit, abs=1e-3 * noise * y_unit)
    assert fit.estimates.se[-1] == approx(noise * y_unit / np.sqrt(2 * y.size), rel=1e-3)


@pytest.mark.parametrize("unit", [1e-7, 1e4, 1e9])
def test_a_large_or_small_column_in_an_exponent(unit):
    y = np.random.default_rng(0).poisson(np.exp(0.5 + 0.2 * STEPS))
    fit = ml.fit_model(y, "poisson(exp(a + b*x))", {"a": 0, "b": 0}, given={"x": STEPS * unit})
    design, means = np.array([STEPS**0, STEPS * unit]), fit.rows().mean()
    assert design @ means == approx(design @ y)
    covariance = np.linalg.inv(design * means @ design.T)
    assert fit.estimates.se == approx(np.sqrt(np.diag(covariance)), rel=1e-4)


@pytest.mark.parametrize("first_year", [0, 2000, 5000])
@pytest.mark.parametrize("model", ["poisson(A * exp(r*t))", "poisson(A * (1 + r)**t)"])
def test_growth_over_calendar_years(model, first_year):
    """The logarithm of A is the intercept of a log-linear model, and so has the same profile."""
    y = np.random.default_rng(0).poisson(5 * np.exp(0.08 * np.arange(25)))
    options = {"given": {"t": first_year + np.arange(25)}, "intervals": "profile"}
    fit = ml.fit_model(y, model, {"A": 1, "r": 0}, **options).estimates
    linear = ml.fit_model(y, "poisson(exp(a + r*t))", {"a": 0, "r": 0}, **options).estimates
    for column in ("estimate", "lower", "upper"):
        assert np.log(fit[column][0]) == approx(linear[column][0], rel=1e-4)
    assert fit.se[0] / fit.estimate[0] == approx(linear.se[0], rel=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The likelihood lies along a sharply bent ridge")
def test_a_bent_valley_is_not_taken_for_a_kink():
    """The search cannot read that this is as good as `A * exp(r*t)`."""
    years = np.arange(2000, 2025)
    y = np.random.default_rng(0).normal(100 * np.exp(0.08 * (years - 2000)), 10)
    with pytest.warns(ml.AccuracyWarning, match="has not converged"):
        ml.fit_model(y, "norm(A * sinh(r*t), s)", {"A": 1, "r": 0.001, "s": 1}, given={"t": years})


@pytest.mark.parametrize("start", [[149.5, 10, 9, 3], [0, 1, 1, 1]])
@pytest.mark.parametrize("first", [1, 1801])
def test_a_window_of_unknown_place_and_width(start, first):
    steps = np.arange(200)
    y = np.random.default_rng(1).poisson(np.where((steps >= 149) & (steps < 159), 9, 3))
    sums, (begin, end) = np.append(0, y.cumsum()), np.triu_indices(y.size, 1)
    inside, width = sums[end] - sums[begin], end - begin
    parts = [(inside, width), (y.sum() - inside, y.size - width)]
    highest = sum(special.xlogy(count, count / size) for count, size in parts).max()
    model = "poisson(where((t >= k) & (t < k + d), a, b))"
    with pytest.warns(ml.AccuracyWarning, match="jump"):
        fit = ml.fit_model(
            y, model, dict(zip("kdab", start, strict=True)), given={"t": first + steps}
        )
    assert fit.total_log_likelihood == approx(highest - y.sum() - special.gammaln(y + 1).sum())


def test_the_profile_of_a_window_lets_its_width_follow():
    """The ends are those of trying every window."""
    y = [2, 0, 2, 3, 3, 6, 4, 3, 1, 3, 2, 0, 2, 3, 5, 5, 4, 4, 3, 9, 4, 11, 6, 4, 6, 0, 2, 3, 3, 1]
    y += [3, 3, 0, 6, 2, 3, 3, 5, 2, 1]
    sums, (begin, end) = np.cumsum([0, *y]), np.triu_indices(len(y), 1)
    inside, width = sums[end] - sums[begin], end - begin
    parts = [(inside, width), (sum(y) - inside, len(y) - width)]
    totals = sum(special.xlogy(count, count / size) for count, size in parts)
    accepted = begin[totals > totals.max() + np.log(1 - np.sqrt(0.95))]
    model = "poisson(where((t > k) & (t < k + d), a, b))"
    options = {"given": {"t": range(1, 41)}, "intervals": "profile"}
    with pytest.warns(ml.AccuracyWarning, match="jump"):
        table = ml.fit_model(y, model, dict.fromkeys("kdab", 1), **options).estimates
    assert [table.lower[0], table.upper[0]] == approx([accepted.min(), accepted.max() + 1])


@pytest.mark.parametrize("sign", [1, -1])
def test_the_profile_of_a_very_skewed_quantity(sign):
    y, years = [5, 6, 9, 7, 11, 10, 14, 13, 19, 18], {"t": range(2010, 2020)}
    options = {"derived": {"A": f"{sign} * exp(a)"}, "intervals": "profile"}
    fit = ml.fit_model(y, "poisson(exp(a + r*t))", {"a": 0, "r": 0}, given=years, **options)
    of_a, _, of_the_quantity = np.transpose([fit.estimates.lower, fit.estimates.upper])
    assert np.log(sign * of_the_quantity)[::sign] == approx(of_a, rel=1e-4)


@pytest.mark.parametrize(
    "model", ["poisson(A * exp(r*t))", "compound(poisson(A * exp(r*t + u)), u=norm(0, 1e-6))"]
)
def test_an_amplitude_keeps_its_error_when_its_rate_is_on_a_bound(model):
    y, t = [5, 6, 9, 10, 14, 17, 22, 30, 37, 49], np.arange(10)
    with pytest.warns(ml.AccuracyWarning, match="r is on its bound of 0.2"):
        fit = ml.fit_model(y, model, {"A": 1, "r": 0.1}, given={"t": t}, bounds={"r": [0, 0.2]})
    assert fit.estimates.se[0] == approx(np.sqrt(sum(y)) / np.exp(0.2 * t).sum(), rel=1e-3)


def test_lower_peaks_when_a_rate_is_on_its_bound():
    t = np.arange(40.0)
    y = np.random.default_rng(0).normal(5 * np.exp(0.08 * t) + 8 * np.sin(0.9 * t), 2)
    model, start = "norm(A * exp(r*t) + B * sin(w*t), s)", dict.fromkeys("ArBws", 1) | {"r": 0.01}
    with pytest.warns(ml.AccuracyWarning, match="r is on its bound"):
        peaks = ml.fit_model(y, model, start, given={"t": t}, bounds={"r": [0, 0.075]}).peaks
    means = peaks.A * np.exp(np.outer(t, peaks.r)) + peaks.B * np.sin(np.outer(t, peaks.w))
    totals = stats.norm.logpdf(y[:, None], means, peaks.s).sum(axis=0)
    assert totals.size > 1
    assert peaks.total_log_likelihood == approx(totals)


def test_a_latent_inside_the_growth():
    random, t = np.random.default_rng(0), np.arange(2000, 2030)
    y = random.poisson(20 * np.exp(0.05 * (t - 2000) + random.normal(0, 0.4, t.size)))
    fits = [
        ml.fit_model(y, f"compound(poisson({x}), u=norm(0, s))", start, given={"t": t})
        for x, start in [
            ("A * exp(r*t + u)", {"A": 1, "r": 0, "s": 1}),
            ("exp(a + r*t + u)", {"a": 0, "r": 0, "s": 1}),
        ]
    ]
    assert fits[0].total_log_likelihood == approx(fits[1].total_log_likelihood)
    assert fits[0].estimates.se[1:] == approx(fits[1].estimates.se[1:], rel=1e-3)


def test_growth_that_overflows_is_named():
    y = np.round(5 * np.exp(0.45 * np.arange(12)))
    with pytest.warns(ml.AccuracyWarning, match="about to overflow"):
        ml.fit_model(y, "poisson(A * exp(r*t))", {"A": 1, "r": 0}, given={"t": range(2010, 2022)})


def test_an_exponential_through_a_straight_line():
    t = np.linspace(0, 10, 40)
    y, start = np.random.default_rng(29).normal(1 + 0.3 * t, 0.2), dict.fromkeys("Arbs", 1)
    with pytest.warns(ml.AccuracyWarning, match="bent ridge"):
        fit = ml.fit_model(y, "norm(b + A * exp(-r*t), s)", start, given={"t": t})
    [squares] = np.polyfit(t, y, 1, full=True)[1]
    assert fit.parameters["s"] < np.sqrt(squares / y.size)


def test_the_ends_of_a_truncation_from_far_off():
    y = stats.truncnorm(-1, 1.5, 5, 2).rvs(150, random_state=0)
    with pytest.warns(ml.AccuracyWarning, match="a and b are on the bound"):
        fit = ml.fit_model(y, "truncate(norm(m, s), a, b)", {"m": 5, "s": 1, "a": 0, "b": 10})
    assert [fit.parameters["a"], fit.parameters["b"]] == approx([y.min(), y.max()])
    assert [fit.mean(), fit.var()] == approx([y.mean(), y.var()], rel=1e-4)


def test_no_bootstrap_interval_for_a_derived_end():
    options = {"derived": {"end": "m - s"}, "bootstrap": 3}
    with pytest.warns(ml.AccuracyWarning, match="no standard error for end"):
        fit = ml.fit_model(SKEWED, "expon(m - s, s)", {"m": 1, "s": 2}, **options)
    assert np.isnan(fit.estimates.lower).tolist() == [False, False, True]


def test_a_phase_is_given_on_the_turn_of_its_start():
    y = np.random.default_rng(0).normal(np.exp(-STEPS / 5) * np.cos(4 * STEPS + 0.5), 0.02)
    model, start = "norm(A * exp(-x/k) * cos(w*x + p), s)", dict.fromkeys("Akwps", 1)
    assert abs(ml.fit_model(y, model, start, given={"x": STEPS}).parameters["p"] - 1) <= np.pi


def test_names_that_vary_along_a_cliff():
    """With l + s on the least value, b and s are those of a Lomax law for the excesses."""
    y = stats.pareto(3, 5, 4).rvs(80, random_state=2)
    fit = ml.fit_model(y, "pareto(b, l, s)", {"b": 1, "l": 0, "s": 1})
    b, place, s = fit.parameters.values()
    x = y - y.min()
    assert place + s == approx(y.min())
    assert [b, (b + 1) * np.mean(x / (s + x))] == approx([1 / np.log1p(x / s).mean(), 1], rel=1e-4)
    between = -np.sum(x / (s * (s + x)))
    in_s = y.size * b / s**2 - (b + 1) * np.sum((s + x) ** -2.0)
    errors = np.sqrt(np.diag(np.linalg.inv([[y.size / b**2, between], [between, in_s]])))
    assert fit.estimates.se == approx(errors[[0, 1, 1]], rel=1e-3)


def test_the_profile_of_an_end_that_two_names_move():
    """With a known shape, the likelihood falls about in a straight line from the least value."""
    y = stats.pareto(3, 5, 4).rvs(200, random_state=2)
    options = {"derived": {"end": "l + s"}, "intervals": "profile"}
    with pytest.warns(ml.AccuracyWarning, match="no standard error for end"):
        fit = ml.fit_model(y, "pareto(3, l, s)", {"l": 0, "s": 1}, **options)
    slope = np.sum(4 / (y - fit.parameters["l"]))
    assert fit.estimates.upper[2] == approx(y.min())
    assert y.min() - fit.estimates.lower[2] == approx(-np.log(0.05) / slope, rel=0.03)


@pytest.mark.filterwarnings("ignore::mixloom.AccuracyWarning")
def test_a_corner_between_two_cliffs_that_bend():
    y = stats.truncnorm(-1, 2, 10, 3).rvs(80, random_state=2)
    ends = np.array([y.min() - 1e-12, y.max() + 1e-12])
    best = optimize.minimize(
        lambda x: -stats.truncnorm.logpdf(y, *(ends - x[0]) / x[1], *x).sum(), [10, 3]
    )
    fit = ml.fit_model(y, "truncnorm(a, b, l, s)", {"a": 0, "b": 1, "l": 0, "s": 1})
    assert fit.total_log_likelihood == approx(-best.fun)


@pytest.mark.parametrize("seed", range(4))
def test_a_corner_is_left_if_one_of_its_cliffs_is_slack(seed):
    """A line with uniform noise is a linear programme."""
    random = np.random.default_rng(seed)
    x = random.uniform(0, 10, 100)
    y, rows = x + random.uniform(0, 2, x.size), np.column_stack([x**0, x, x**0])
    limits = np.vstack([rows * [1, 1, 0], -rows]), np.append(y, -y)
    best = optimize.linprog([0, 0, 1], *limits, bounds=(None, None))
    with pytest.warns(ml.AccuracyWarning, match="on the bound"):
        fit = ml.fit_model(y, "uniform(a + b*x, s)", {"a": 0, "b": 0, "s": 1}, given={"x": x})
    assert list(fit.parameters.values()) == approx(best.x, abs=1e-6)


def test_a_change_point_on_another_scale_than_its_column():
    t = np.arange(1900, 2020)
    y = np.random.default_rng(1).normal(0.8 * (t < 1960) + 0.6 * (t > 2000), 0.7)
    squares = min(y[:k].var() * k + y[k:].var() * (y.size - k) for k in range(1, y.size))
    model, start = "norm(where(log(t) < k, a, b), s)", dict.fromkeys("kabs", 1)
    with pytest.warns(ml.AccuracyWarning, match="jump"):
        fit = ml.fit_model(y, model, start, given={"t": t})
    assert fit.parameters["s"] == approx(np.sqrt(squares / y.size), rel=1e-5)


def test_a_shape_between_two_cliffs_keeps_its_error():
    y = stats.truncpareto(1.5, 20, 0, 4).rvs(80, random_state=0)
    with pytest.warns(ml.AccuracyWarning, match="c and s are on the bound"):
        fit = ml.fit_model(y, "truncpareto(b, c, scale=s)", {"b": 1, "c": 2, "s": 1})
    b, c, _ = fit.parameters.values()
    information = b**-2 - np.log(c) ** 2 * c**b / (c**b - 1) ** 2
    assert fit.estimates.se[0] == approx((y.size * information) ** -0.5, rel=1e-3)


def test_a_frontier_is_not_trapped_at_no_inefficiency():
    random = np.random.default_rng(2)
    x = random.uniform(0, 5, 200)
    y = 1 + 0.5 * x + random.normal(0, 0.05, x.size) - np.abs(random.normal(0, 1, x.size))
    model, start = "a + b*x + norm(0, s) - halfnorm(scale=u)", {"a": 0, "b": 0, "s": 1, "u": 1}
    at_the_truth = stats.skewnorm(-20, 1 + 0.5 * x, np.hypot(1, 0.05)).logpdf(y).sum()
    assert ml.fit_model(y, model, start, given={"x": x}).total_log_likelihood > at_the_truth


@pytest.mark.parametrize("unit", [1e-6, 1e3])
def test_a_change_of_level_in_any_units(unit):
    years = np.arange(1871, 1931)
    y = np.random.default_rng(0).normal(np.where(years < 1899, 1.1, 0.85), 0.12) * unit
    squares = [y[:k].var() * k + y[k:].var() * (y.size - k) for k in range(1, y.size)]
    start = {"k": 0, "a": 0, "b": 1, "s": 1}
    with pytest.warns(ml.AccuracyWarning, match="jump"):
        fit = ml.fit_model(y, "norm(where(t < k, a, b), s)", start, given={"t": years})
    assert fit.parameters["k"] == approx(years[np.argmin(squares)] + 0.5)
    assert fit.parameters["s"] == approx(np.sqrt(min(squares) / y.size), rel=1e-5)


@pytest.mark.parametrize(("x_unit", "y_unit"), [(1e5, 1e-3), (1e-3, 1e6)])
def test_a_curve_with_an_effect_for_each_group(x_unit, y_unit):
    random, x = np.random.default_rng(0), STEPS[::10]
    y = random.normal(5, 1, (8, 1)) * x / (2 + x) + random.normal(0, 0.1, (8, x.size))

    def loss(values):
        a, k, t, s = values
        shape = x / (k + x)
        covariance = t**2 * np.outer(shape, shape) + s**2 * np.eye(x.size)
        return -stats.multivariate_normal(a * shape, covariance).logpdf(y).sum()

    best = optimize.minimize(loss, [5, 2, 1, 0.1], method="Nelder-Mead", tol=1e-8)
    fit = ml.fit_model(
        y.ravel() * y_unit,
        "compound(norm((a + u) * x / (k + x), s), u=norm(0, t))",
        dict.fromkeys("akts", 1),
        given={"x": np.tile(x, 8) * x_unit},
        groups=np.arange(8).repeat(x.size),
    )
    units = [y_unit, x_unit, y_unit, y_unit]
    assert list(fit.parameters.values()) == approx(best.x * units, rel=1e-4)


@pytest.mark.parametrize("place", [-40, 0.2, 300])
def test_an_end_that_depends_on_another_name_is_no_bound(place):
    y = place + np.random.default_rng(0).random(30) * 7
    with pytest.warns(ml.AccuracyWarning):
        fit = ml.fit_model(y, "uniform(a, b - a)", {"a": 0, "b": 1})
    assert list(fit.parameters.values()) == approx([y.min(), y.max()])


@pytest.mark.parametrize("family", ["gamma", "weibull_min"])
def test_a_pole_that_can_move_onto_a_value(family):
    y = getattr(stats, family).rvs(0.6, 3, 2, size=40, random_state=0)
    with pytest.warns(ml.AccuracyWarning, match="infinite at a point .* no maximum"):
        fit = ml.fit_model(y, f"{family}(k, l, s)", {"k": 1, "l": 0, "s": 1})
    assert np.isnan(fit.estimates.se).all()


@pytest.mark.filterwarnings("ignore::mixloom.AccuracyWarning")
@pytest.mark.parametrize("shape", [-3, 0, 1])
def test_both_steps_find_the_limit_of_a_shape(shape):
    half_normal = stats.halfnorm.logpdf(SKEWED, 0, np.sqrt(np.mean(SKEWED**2))).sum()
    written = ml.fit_model(SKEWED, "skewnorm(a, l, s)", {"a": shape, "l": 0, "s": 1})
    for fit in (written, ml.fit_mixture(SKEWED, "skewnorm", 1)):
        assert fit.total_log_likelihood == approx(half_normal, rel=1e-4)


def test_a_shape_whose_range_depends_on_another():
    truth = stats.norminvgauss(6, 4, 0, 1)
    y = truth.rvs(200, random_state=0)
    fit = ml.fit_mixture(y, "norminvgauss", 1, fixed={"loc": 0, "scale": 1})
    best = optimize.minimize(
        lambda shapes: -stats.norminvgauss.logpdf(y, *shapes).sum(), [6, 4], method="Nelder-Mead"
    )
    assert fit.total_log_likelihood == approx(-best.fun)


def test_the_profile_of_a_spread_of_0_between_groups():
    """The groups have equal means, so the profile of the spread t has a closed form."""
    y = np.random.default_rng(0).normal(size=(6, 4))
    y -= y.mean(axis=1, keepdims=True)
    model, groups = "compound(norm(m + u, 1), u=norm(0, t))", np.arange(6).repeat(4)
    with pytest.warns(ml.AccuracyWarning, match="t is on"):
        fit = ml.fit_model(y.ravel(), model, {"m": 0, "t": 1}, groups=groups, intervals="profile")
    upper = np.sqrt(np.expm1(stats.chi2(1).ppf(0.95) / 6) / 4)
    assert fit.estimates.upper[1] == approx(upper, rel=1e-3)


@pytest.mark.parametrize("size", [1e4, 1e7, 1e9])
@pytest.mark.parametrize("model", ["bernoulli(p)", "poisson(p)", "bernoulli(expit(p))"])
def test_three_events_in_a_huge_sample(model, size):
    rate = {"rate": "law.mean()"}
    fit = ml.fit_model([0, 1], model, {"p": 0.5}, frequencies=[size - 3, 3], derived=rate)
    assert fit.mean() == approx(3 / size, rel=1e-3)
    assert fit.estimates.se[1] == approx(np.sqrt(3) / size, rel=2e-3)
    assert fit.total_log_likelihood == approx(3 * np.log(3 / size) - 3, rel=1e-4)


@pytest.mark.parametrize("form", [pd.DataFrame, dict])
def test_an_index_in_another_order_is_pointed_out(form):
    frame = pd.DataFrame({"x": [1.0, 2, 3, 4], "y": [1.1, 1.9, 3.2, 3.9]})
    with pytest.warns(ml.AccuracyWarning, match="paired by position"):
        fit = ml.fit_model(frame.y[::-1], "norm(b*x, 1)", {"b": 0}, given=form(frame))
    assert fit.parameters["b"] == approx(frame.y.to_numpy()[::-1] @ frame.x.to_numpy() / 30)


def test_a_column_with_a_dot_in_its_name():
    with pytest.raises(ml.MixloomError, match=r"Petal\.Length"):
        ml.fit_model([1, 2], "norm(b*Petal.Length, 1)", {"b": 0}, given={"Petal.Length": [1, 2]})
