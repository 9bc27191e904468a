"""A law from its draws alone: small tails to 1%, and errors that hold."""

import numpy as np
import pytest
from scipy import stats
from tests.comparing import approx

import mixloom as ml

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("model", "kind", "x", "exact"),
    [
        ("iid_sum(expon(), 3)", "sf", 29.0, stats.gamma(3)),
        ("iid_sum(expon(), 3)", "cdf", 1e-3, stats.gamma(3)),
        ("iid_sum(expon(), 3)", "cdf", 2.0, stats.gamma(3)),
        ("iid_sum(cauchy(), 4)", "sf", 1e10, stats.cauchy(0, 4)),
        ("compound(norm(m, 1), m=norm())", "cdf", -9.0, stats.norm(0, 2**0.5)),
        ("iid_sum(poisson(2), 3)", "sf", 26.0, stats.poisson(6)),
    ],
)
def test_tails(model, kind, x, exact):
    found = ml.distribution(model).sampled().explain(kind, x)
    assert found.error[0] < 0.01
    assert found.value[0] == approx(getattr(exact, kind)(x), rel=found.error[0])


def test_quantiles_and_shortfalls():
    law, exact = ml.distribution("iid_sum(expon(), 3)").sampled(), stats.gamma(3)
    assert exact.sf(law.isf([1e-10, 0.3])) == approx([1e-10, 0.3], rel=0.01)
    shortfall = 3 * stats.gamma(4).sf(exact.isf(1e-5)) / 1e-5
    assert law.expected_shortfall(1 - 1e-5) == approx(shortfall, rel=1e-3)


@pytest.fixture(scope="module")
def two_ways_to_fail():
    with pytest.warns(ml.AccuracyWarning, match="quasi-Monte Carlo"):
        return ml.propagate(
            "where(a*b*c > 1e9, 0, abs(a + b + c))", **dict.fromkeys("abc", "norm()")
        )


def test_separate_regions_are_both_found(two_ways_to_fail):
    assert two_ways_to_fail.sf(6.3 * 3**0.5) == approx(2 * stats.norm.sf(6.3), rel=0.01)


def test_a_model_around_a_sampled_part_is_sampled_whole(two_ways_to_fail):
    total = two_ways_to_fail * ml.empirical([-1, 1]) + ml.norm()
    assert total.sf(12) == approx(stats.norm.sf(6), rel=0.01)


def test_beyond_every_draw_it_warns(two_ways_to_fail):
    with pytest.warns(ml.AccuracyWarning):
        assert not np.isnan(two_ways_to_fail.sf(60))


@pytest.mark.parametrize(
    "model", ["mixture(norm([0, 5, 9, 30, 60], [0.1, 1, 0.01, 2, 0.001]))", "5 * t(2)", "norm()"]
)
def test_the_error_of_a_sampled_entropy_holds(model):
    law = ml.distribution(model)
    found = law.sampled().explain("entropy")
    assert abs(found["value"][0] / law.entropy() - 1) < found["error"][0] < 0.5


def test_a_mass_on_which_no_draw_has_fallen_warns():
    with pytest.warns(ml.AccuracyWarning):
        ml.zipf(2).sampled().pmf(1_000_003)
