from fractions import Fraction

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mixloom.numerics.simple_fractions import ROUNDING, tidied

WHOLE = st.integers(-1000, 1000)


@given(WHOLE, WHOLE, WHOLE, st.sampled_from([3, 7, 10, 12, 365, 1000, 10**8]))
def test_arithmetic_gives_the_float_of_the_exact_result(step, count, shift, denominator):
    x = step / denominator * count + shift / denominator
    exact = Fraction(step * count + shift, denominator)
    assert tidied(np.array([x]), abs(shift / denominator))[0] == float(exact)


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_no_number_moves_by_more_than_rounding(x):
    assert abs(tidied(np.array([x]))[0] - x) <= ROUNDING * abs(x)


def test_other_numbers_stay_as_they_are():
    x = np.array([[np.pi, np.e, np.inf], [np.nan, 1e-300, 2.0**52 + 1]])
    np.testing.assert_array_equal(tidied(x), x)
