"""Scale mixtures whose scale has a fitted power tail."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from tests.comparing import approx

import mixloom as ml
from mixloom import testing

both_steps = pytest.mark.parametrize("step", [ml.npmle, ml.unmix], ids=["npmle", "unmix"])
doubts_allowed = pytest.mark.filterwarnings("ignore:The sample (does not show|shows no)")


def student(df, size, seed=0):
    return np.random.default_rng(seed).standard_t(df, size)


@pytest.mark.parametrize("index", [0.3, 1, 4.5, 400])
@pytest.mark.parametrize("x", [0, 1e-9, 1.7, 25, 1e5, 1e200])
def test_a_normal_over_a_pareto_scale(index, x):
    """The density by mpmath's incomplete gamma, and the tail by integrating over the scale."""
    law = ml.distribution(f"normal_pareto({index})")
    with mpmath.workdps(25):
        k, y = (mpmath.mpf(index) + 1) / 2, mpmath.mpf(x) ** 2 / 2
        ratio = mpmath.gammainc(k, 0, y) / y**k if x else 1 / k
        log_density = mpmath.log(index * ratio / mpmath.sqrt(8 * mpmath.pi))
    assert law.logpdf(-x) == approx(float(log_density), rel=1e-12)
    if x:
        top = min(np.log(x), np.log(60))
        steps = np.linspace(min(top, 0) - 60 / index, top, 400_001)  # of log(x / scale)
        logs = stats.norm.logsf(np.exp(steps)) + index * (steps - np.log(x)) + np.log(index)
        log_tail = logs.max() + np.log(np.trapezoid(np.exp(logs - logs.max()), steps))
        assert law.logsf(x) == law.logcdf(-x) == approx(log_tail, abs=1e-7)


@pytest.mark.slow
@both_steps
def test_the_far_tail_of_cauchy_samples(step):
    fits = [step(student(1, 3000, seed), tail="pareto") for seed in range(5)]
    assert 1 / 2 < np.median([fit.sf(1e5) for fit in fits]) / stats.cauchy.sf(1e5) < 2


@both_steps
def test_a_known_tail_is_recovered(step):
    generator = np.random.default_rng(0)
    in_tail = generator.random(100_000) < 0.3
    scales = np.where(in_tail, 2 * (1 + generator.pareto(1.5, in_tail.size)), 1.0)
    fit = step(scales * generator.standard_normal(in_tail.size), tail="pareto")
    assert fit.tail_index_lower < 1.5 < fit.tail_index_upper
    assert abs(fit.tail_index - 1.5) < 2 * fit.tail_index_se < 0.15
    assert fit.tail_weight == approx(0.3 * (2 / fit.tail_start) ** 1.5, rel=0.1)
    assert (fit.nodes[-1], fit.weights[-1]) == approx((fit.tail_start, fit.tail_weight))
    assert fit.cdf_gap < 0.004


@pytest.mark.slow
@doubts_allowed
@pytest.mark.parametrize(("model", "index"), [("t(3)", 3), ("levy_stable(1.5, 0)", 1.5)])
def test_the_interval_covers_the_index(model, index):
    fits = [ml.npmle(ml.sample(model, 3000, seed), tail="pareto") for seed in range(15)]
    lower, upper = np.transpose([(fit.tail_index_lower, fit.tail_index_upper) for fit in fits])
    assert np.sum((lower < index) & (index < upper)) >= 13
    assert np.median(upper / lower) < 2


@pytest.mark.parametrize("size", [200, 20_000])
@pytest.mark.parametrize("model", ["norm()", "laplace()", "contaminated_normal(0.1, 3)"])
def test_a_light_tail_gets_a_warning(model, size):
    with pytest.warns(ml.AccuracyWarning, match="no power tail|a light one fits about as well"):
        fit = ml.npmle(ml.sample(model, size, 0), tail="pareto")
    assert fit.tail_index_upper == np.inf


@both_steps
def test_without_a_power_tail_the_fit_is_the_usual_one(step):
    x = np.random.default_rng(1).standard_normal(3000)
    with pytest.warns(ml.AccuracyWarning, match="no power tail"):
        fit = step(x, tail="pareto")
    assert (fit.tail_index, fit.tail_weight) == (np.inf, 0)
    assert_allclose(fit.weights, step(x).weights)


def test_one_outlier_is_no_evidence_of_a_power_tail():
    x = np.append(np.random.default_rng(0).standard_normal(3000), 1e9)
    with pytest.warns(ml.AccuracyWarning, match="a light one fits about as well"):
        ml.npmle(x, tail="pareto")


@both_steps
@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_any_unit_and_centre(step, unit):
    x = student(2, 2000)
    plain, moved = (step(each, tail="pareto", centre=True) for each in (x, unit * (x + 1000)))
    assert moved.tail_index == approx(plain.tail_index, rel=1e-3)
    assert moved.sf(unit * 1050) == approx(plain.sf(50), rel=0.01)


@both_steps
def test_the_tail_goes_on_where_the_papers_grid_ends(step):
    x = student(1, 1000)
    fit = step(x, np.linspace(0.1, 19.9, 100), tail="pareto")
    assert fit.sf(45) == approx(stats.cauchy.sf(45), rel=0.4)
    assert fit.cdf_gap == approx(stats.kstest(x, fit.cdf).statistic)


def test_the_result_is_a_law_that_can_be_stored(tmp_path):
    x = student(2, 2000) + 5
    fit = ml.npmle(x, tail="pareto")
    testing.check_distribution(fit)
    assert fit.log_likelihood == approx(fit.logpdf(x).mean())
    slopes = [np.mean(law.pdf(x) / fit.pdf(x)) for law in fit.components]
    assert max(slopes) - 1 <= fit.kkt_gap + 1e-12 < 2e-8
    ml.save(fit, tmp_path / "fit.json")
    again = ml.load(tmp_path / "fit.json")
    assert (again.sf(1e9), again.tail_index_upper) == (fit.sf(1e9), fit.tail_index_upper)


def test_frequencies_stand_for_repeated_values():
    x = student(2, 2000).round(1)
    values, counts = np.unique(x, return_counts=True)
    counted = ml.npmle(values, frequencies=counts, tail="pareto")
    assert counted.sf(100) == approx(ml.npmle(x, tail="pareto").sf(100), rel=1e-4)


@both_steps
def test_data_that_are_no_scale_mixture_still_get_that_warning(step):
    with pytest.warns(ml.AccuracyWarning, match="reject this fit"):
        step(np.abs(student(1, 2000)), tail="pareto")


@pytest.mark.parametrize(
    ("step", "of", "options", "message"),
    [
        (ml.npmle, student(1, 100), {"se": 1}, "cannot be fitted with se"),
        (ml.npmle, np.arange(100), {"kernel": "poisson"}, "kernel scale"),
        (ml.npmle, student(1, 20), {}, "at least 30 values"),
        (ml.unmix, "cauchy()", {}, "needs a sample"),
        (ml.unmix, {"x": [0, 1, 2], "density": [3, 2, 1]}, {}, "needs a sample"),
    ],
)
def test_what_a_tail_cannot_be_fitted_to(step, of, options, message):
    with pytest.raises(ml.MixloomError, match=message):
        step(of, tail="pareto", **options)
