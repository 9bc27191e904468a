import numpy as np
import pytest
from numpy.testing import assert_allclose

import mixloom as ml
from mixloom.numerics.estimates import Estimate, total, with_inner_error


def test_errors_add_in_a_product_and_count_by_share_in_a_sum():
    small, large = (Estimate(np.log([v]), np.array([e])) for v, e in ((1, 1e-3), (9, 1e-6)))
    assert_allclose(small.times(large), [[np.log(9)], [1.001e-3]])
    assert_allclose(total([small, large]), [[np.log(10)], [1.009e-4]])


def test_what_is_good_enough():
    found = Estimate(np.array([0, 0, np.nan, -1e6, -800]), np.array([1e-10, 1e-8, 0, 1e-4, 0.5]))
    assert found.missed(1e-9).tolist() == [False, True, True, False, True]
    assert found.missed(1e-9, log=False).tolist() == [False, True, True, False, False]


def test_an_inner_miss_is_passed_out_and_not_warned_of():
    poor = Estimate(np.zeros(1), np.array([1e-3]))
    assert with_inner_error(lambda: poor.checked("It"))[1] == 1e-3
    with pytest.warns(ml.AccuracyWarning, match="It reached a relative error of 1.0e-03"):
        poor.checked("It")
