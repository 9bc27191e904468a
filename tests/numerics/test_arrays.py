import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special
from tests.comparing import approx

from mixloom.numerics import arrays


@given(st.lists(st.floats(-2000, 2000), min_size=1, max_size=9))
def test_sums_of_logarithms(logs):
    """An absolute error in a logarithm is a relative one in the sum."""
    assert arrays.log_sum(np.array(logs)) == approx(special.logsumexp(logs), rel=1e-14, abs=1e-15)


def test_a_complement_at_both_ends():
    assert_allclose(arrays.log_complement(np.array([-1e-30, -70.0])), [np.log(1e-30), -np.exp(-70)])


@pytest.mark.parametrize("count", [5, 5000])
def test_ranks_by_counting_and_by_search(count):
    edges, x = np.arange(5.0), np.linspace(-1, 6, count).round(1)
    assert (arrays.ranks(edges, x) == np.digitize(x, edges)).all()
