import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from tests.comparing import approx

import mixloom as ml
from mixloom.numerics.estimates import Estimate
from mixloom.numerics.integrals.quadrature import integrate


@given(st.floats(0.01, 30), st.floats(0.01, 30))
def test_poles_at_both_ends_give_the_beta_function(a, b):
    result = integrate(
        lambda _, x: (a - 1) * np.log(x) + (b - 1) * np.log1p(-x), np.array([[0.0, 1.0]]), 1.0
    )
    assert result.log_value[0] == approx(special.betaln(a, b), abs=1e-10)


@given(st.floats(-1e4, 1e4), st.floats(-4, 3))
def test_a_peak_is_found_wherever_it_is(centre, digits):
    width = 10.0**digits
    result = integrate(
        lambda _, x: -0.5 * ((x - centre) / width) ** 2 - 5000,
        np.array([[-np.inf, 0, np.inf]]),
        1.0,
    )
    assert result.log_value[0] + 5000 == approx(np.log(width * np.sqrt(2 * np.pi)), abs=1e-7)


def test_a_divergent_integral_is_infinite():
    result = integrate(lambda _, x: -np.log1p(x), np.array([[0.0, np.inf]]), 1.0)
    assert result.log_value[0] == np.inf


def test_a_missed_tolerance_warns():
    result = integrate(lambda _, x: np.sin(1e9 * x), np.array([[0.0, 1.0]]), 1.0)
    with (
        pytest.warns(ml.AccuracyWarning, match="reached a relative error"),
        np.errstate(all="ignore"),
    ):
        result.checked("It")


def test_an_integrand_without_a_value_is_an_error_unless_it_had_died_out():
    def log_f(rows, x):
        return np.where(x > np.array([2.0, 200.0, -1.0])[rows, None], np.nan, -x)

    logs, errors = integrate(log_f, np.tile([0.0, np.inf], (3, 1)), 1.0)
    assert errors[0] > np.exp(-2)
    assert (logs[1], errors[1]) == approx((0, 0), abs=1e-11)
    assert np.isnan(logs[2])


def test_the_integrand_s_errors_count_by_their_weight():
    def log_f(_, x):
        return Estimate(-x, np.where(x > 3, 1e-4, 0.0))

    found = integrate(log_f, np.array([[0.0, 3.0, np.inf]]), 1.0)
    assert found.error[0] == approx(1e-4 * np.exp(-3), rel=0.01)


@given(st.floats(-250, -5))
def test_a_peak_at_a_point_very_near_zero(digits):
    place = 10.0**digits

    def log_f(_, x):  # a log-normal density
        return -0.5 * (np.log(x / place) / 0.1) ** 2 - np.log(x * 0.1 * np.sqrt(2 * np.pi))

    result = integrate(log_f, np.array([[0, place, 1]]), 1.0)
    assert result.log_value[0] == approx(0, abs=1e-10)
