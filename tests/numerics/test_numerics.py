import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import mixloom as ml
from mixloom.numerics.piecewise import through_table
from mixloom.numerics.quadrature import integrate
from mixloom.numerics.roots import first_crossing
from mixloom.numerics.series import sum_outwards


@given(st.floats(0.01, 30), st.floats(0.01, 30))
def test_poles_at_both_ends_give_the_beta_function(a, b):
    result = integrate(
        lambda _, x: (a - 1) * np.log(x) + (b - 1) * np.log1p(-x), np.array([[0.0, 1.0]]), 1.0
    )
    assert result.log_value[0] == pytest.approx(special.betaln(a, b), abs=1e-10)


@given(st.floats(-1e4, 1e4), st.floats(-4, 3))
def test_a_peak_is_found_wherever_it_is(centre, digits):
    width = 10.0**digits
    result = integrate(
        lambda _, x: -0.5 * ((x - centre) / width) ** 2 - 5000,
        np.array([[-np.inf, 0, np.inf]]),
        1.0,
    )
    assert result.log_value[0] + 5000 == pytest.approx(np.log(width * np.sqrt(2 * np.pi)), abs=1e-7)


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


def test_a_slow_series_is_summed():
    with np.errstate(all="ignore"):
        ends = np.array([np.inf, 1e6, 10])
        total = sum_outwards(lambda _, k: -1.5 * np.log(k), np.ones(3), np.ones(3), ends)
    want = special.zeta(1.5, 1) - np.append(0, special.zeta(1.5, ends[1:] + 1))
    assert_allclose(np.exp(total.log_value), want, rtol=1e-11)


@given(st.floats(-1e200, 1e200))
def test_a_jump_is_located_to_the_last_bit(jump):
    with np.errstate(all="ignore"):
        root = first_crossing(
            lambda _, x: np.where(x >= jump, 1.0, -1.0), np.array([-1e300]), np.array([1e300])
        )
    assert root[0] == jump


def test_a_table_is_right_or_declines():
    x = np.random.default_rng(0).standard_cauchy(100_000)

    def f(x):
        return np.where(x > 1, np.log1p(x * x), np.sin(3 * x))

    with np.errstate(all="ignore"):
        values, _ = through_table(f, x, np.empty(0), np.ones(1), tolerance=1e-13)
    answered = ~np.isnan(values)
    assert answered.mean() > 0.7
    assert_allclose(values[answered], f(x[answered]), rtol=0, atol=1e-12)
