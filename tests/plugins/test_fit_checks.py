"""The steps that take a fit; and `matching` by least squares."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats
from tests.comparing import approx

import mixloom as ml
from mixloom_plugins.fitting import sample as samples
from mixloom_plugins.fitting.checks.coarsening import seen_like

# Toxic doses of endosulfan, from Hose and Van den Brink (2004), as in R's fitdistrplus.
DOSES = """
0.6 2.8 182.2 0.8 478.0 1.1 215.0 0.7 7.9 316.2 0.2 17780.0 7.8 100.0 0.9 180.0 0.3 300.9 0.6
17.5 10.0 0.1 5.8 87.7 4.1 3.5 4.9 7060.0 0.2 360.0 100.8 2.3 12.3 40.0 2.3 0.1 2.7 2.2 0.4 2.6
0.2 1.0 7.3 3.2 0.8 1.2 33.7 14.0 21.4 7.7 1.0 1.9 0.7 12.6 3.2 7.3 4.9 4000.0 2.5 6.7 3.0 63.0
6.0 1.6 10.1 1.2 1.5 1.2 30.0 3.2 3.5 1.2 0.2 1.9 0.7 17.0 2.8 4.8 1.3 3.7 0.2 1.8 2.6 5.9 2.6
6.3 1.4 0.8 670.0 810.0 1890.0 1800.0 8500.0 21000.0 31.0 20.5 4370.0 1000.0 39891.8 316.2
6400.0 1000.0 7400.0 31622.8
"""
X = np.linspace(0, 1, 40)
Y = ml.sample("gamma(2)", 40, 0)


def fitted(model, y=Y, **start):
    return ml.fit_model(y, model, start, given={"x": X})


def test_the_distances_that_fitdistrplus_publishes():
    doses = np.array(DOSES.split(), float)
    start, quantile = {"c": 1, "d": 1, "s": 1}, {"q": "law.ppf(0.05)"}
    fits = {
        "log-normal": ml.fit_mixture(doses, "lognorm", 1),
        "Burr": ml.fit_model(doses, "burr12(c, d, scale=s)", start, derived=quantile),
    }
    table = ml.compare_fits(fits)
    published = [[0.1672, 0.06155], [0.6374, 0.06803], [3.4721, 0.52393]]
    np.testing.assert_allclose([table.ks, table.cvm, table.ad], published, rtol=1e-3)
    assert fits["Burr"].estimates.estimate[3] == approx(0.2939, rel=1e-3)
    assert list(table.parameters) == [2, 3]


def test_the_distance_of_counts_is_that_of_their_cdf():
    fit = ml.fit_model(range(4), "poisson(m)", {"m": 1}, frequencies=[30, 5, 10, 5])
    gaps = stats.poisson.cdf(range(4), 0.8) - np.array([0.6, 0.7, 0.9, 1])
    assert ml.compare_fits({"fit": fit}).ks[0] == approx(np.abs(gaps).max(), rel=1e-4)


def test_chi_square_where_it_holds():
    line, level = fitted("norm(a + b*x, s)", a=0, b=0, s=1), ml.fit_mixture(Y, count=1)
    test, statistic = (
        ml.likelihood_ratio(level, line),
        -40 * np.log1p(-(np.corrcoef(X, Y)[0, 1] ** 2)),
    )
    assert [test.statistic, test.p_value] == approx(
        [statistic, stats.chi2.sf(statistic, 1)], rel=1e-6
    )
    test = ml.likelihood_ratio(fitted("expon(scale=s)", s=1), fitted("gamma(a, scale=s)", a=1, s=1))
    assert (test.df, test.method) == (1, "chi-square")


@pytest.mark.parametrize(
    ("model", "start", "said"),
    [
        ("mixture([poisson(m), poisson(k)])", {"m": 1, "k": 5}, "number of components"),
        ("nbinom(n, n / (n + m))", {"n": 1, "m": 1}, "n is on a bound"),
        ("nbinom(n, p)", {"n": 1, "p": 0.5}, "bound|limit"),
        ("geom(expit(a + b*x), loc=-1)", {"a": 0, "b": 0}, "special case"),
    ],
)
def test_no_chi_square_where_it_does_not(model, start, said):
    y = ml.sample("nbinom(2, 0.4)", 40, 0)
    smaller, larger = fitted("poisson(m)", y, m=1), fitted(model, y, **start)
    with pytest.warns(ml.AccuracyWarning, match=f"({said}).* give bootstrap"):
        assert np.isnan(ml.likelihood_ratio(smaller, larger).p_value)


@pytest.mark.slow
def test_the_bootstrap_gives_the_exact_law_of_the_statistic():
    y = [0.9, 1.7, -0.6, 1.4]
    known = ml.fit_model(y, "norm(0, s)", {"s": 1})
    free = ml.fit_model(y, "norm(m, s)", {"m": 0, "s": 1})
    exact = stats.ttest_1samp(y, 0).pvalue  # 0.19, where chi-square gives 0.11
    # The tolerance is three Monte Carlo errors.
    assert ml.likelihood_ratio(known, free, bootstrap=900).p_value == approx(exact, rel=0.2)


def test_simulated_values_are_censored_like_the_real_ones():
    random = np.random.default_rng(0)
    lives, limits, again = random.exponential([[1], [2], [1]], (3, 20000))
    lower = np.minimum(lives, limits)
    seen = seen_like(
        samples.checked(lower, None, np.where(lives > limits, np.inf, lower)), again[None], random
    )
    assert [np.isinf(seen.bounds[1]).mean(), seen.bounds[0].mean()] == approx(
        [1 / 3, 2 / 3], rel=0.03
    )
    bins = samples.checked([0, 1, 1], None, [1, np.inf, np.inf])
    assert seen_like(bins, np.array([[7, 0.2, 1.1]]), random).bounds[0].tolist() == [1, 0, 1]


def test_fits_to_different_data_are_refused():
    one, other = fitted("expon(scale=s)", s=1), fitted("norm(m, s)", np.log(Y), m=0, s=1)
    with pytest.raises(ml.MixloomError, match="different data"):
        ml.likelihood_ratio(one, other)
    with pytest.raises(ml.MixloomError, match="different data"):
        ml.compare_fits({"one": one, "other": other})


def test_a_plot_of_a_regression_shows_its_residuals():
    fit, figure = fitted("norm(a + b*x, s)", a=0, b=0, s=1), Figure()
    ml.plot_fit(fit, ax=figure.add_subplot())
    a, b, s = fit.parameters.values()
    assert list(figure.axes[0].child_axes[2].lines[1].get_ydata()) == approx(
        sorted((Y - a - b * X) / s), rel=1e-8
    )


@pytest.mark.parametrize(
    "model",
    ["mixture([norm(b*x), norm(3)])", lambda b, x: ml.mixture([ml.norm(b * x), ml.norm(3)])],
)
def test_new_rows_and_what_saving_keeps(model, tmp_path):
    fit = fitted(model, b=1)
    first, second = stats.norm.pdf(2, [fit.parameters["b"] / 2, 3])
    table = ml.predict_rows(fit, {"x": [0.5]}, observed=[2])
    assert table.component_1[0] == approx(first / (first + second), rel=1e-9)
    assert table["mean"][0] == approx(fit.parameters["b"] / 4 + 1.5, rel=1e-9)
    ml.save(fit, tmp_path / "fit.json")
    again = ml.load(tmp_path / "fit.json")
    assert ml.compare_fits({"fit": again}) == ml.compare_fits({"fit": fit})
    np.testing.assert_array_equal(again.memberships(Y), fit.memberships(Y))
    assert "<td" in again._repr_html_()
    if callable(model):
        with pytest.raises(ml.MixloomError, match="write the model as text"):
            again.rows({"x": [0.5]})


def test_a_function_of_whole_columns_has_no_new_rows():
    fit = fitted(lambda b, x: ml.norm(b * (x - x.mean())), b=0)
    with pytest.raises(ml.MixloomError, match="whole columns"):
        fit.rows({"x": [3.0]})


def test_matching_more_quantiles_than_parameters():
    at, cdf = [1, 2, 4, 5], [0.05, 0.4, 0.8, 0.95]
    law = ml.matching("norm", at=at, cdf=cdf)
    slope, intercept = np.polyfit(at, stats.norm.ppf(cdf), 1)
    assert [law.mean(), law.std()] == approx([-intercept / slope, 1 / slope], rel=1e-6)
    assert list(law.misfit.gap) == approx(list(law.cdf(at) - cdf), rel=1e-9)
    assert "cdf(4)" in str(law)


@pytest.mark.filterwarnings("ignore:The (estimate|likelihood jumps)")
def test_no_chi_square_at_a_cliff_beside_a_jump_or_for_unlike_vectors():
    counts, step = (
        np.where(X < 0.5, ml.sample("nbinom(2, 0.6)", 40, 0), 20 * Y // 2),
        "where(x < k, a, b)",
    )
    start, points = {"k": 0.2, "a": 1, "b": 1}, np.c_[X, Y]
    pairs = [
        (fitted("expon(scale=s)", s=1), fitted("expon(l, s)", l=0, s=1)),
        (
            fitted(f"poisson({step})", counts, **start),
            fitted(f"nbinom(r, r / (r + {step}))", counts, r=1, **start),
        ),
        [ml.fit_mixture(points, count=2, covariance=x) for x in ("shared", "diagonal")],
    ]
    for smaller, larger in pairs:
        with pytest.warns(ml.AccuracyWarning, match="give bootstrap|fits worse"):
            assert np.isnan(ml.likelihood_ratio(smaller, larger).p_value)
