"""All that a X + b says of itself follows from what X says, however it was written."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from tests.comparing import approx

import mixloom as ml

# None is centred on 0 or has a scale of 1, since that would hide a forgotten term.
LAWS = [
    "norm(3, 2)",
    "gamma(2.5, 1, 0.5)",
    "poisson(3, 2)",
    "empirical([1, 2, 2, 7])",
    "mixture([gamma(2, 1), norm(5, 2)], [1, 3])",
    "mixture([point(1), expon(2, 0.5)])",
    "truncate(norm(3, 2), 2, 8)",
    "1 - gamma(2, 3, 0.5)",
]
# Binary fractions keep the atoms exact.
FACTORS = st.sampled_from([-8, -1, -0.25, 0.5, 1, 2])
OFFSETS = st.sampled_from([-40, -0.75, 0, 3])


@pytest.mark.parametrize("text", LAWS)
@settings(max_examples=4)
@given(a=FACTORS, b=OFFSETS)
@example(a=2, b=0)
@example(a=-0.5, b=3)
def test_one_law(text, a, b):
    law = ml.distribution(text)
    image, (mean, var, skew, kurtosis) = a * law + b, law.stats("mvsk")
    moments = [a * mean + b, a**2 * var, np.sign(a) * skew, kurtosis]
    assert_allclose(image.stats("mvsk"), moments, rtol=1e-8, atol=1e-9)
    assert image.cf(0.3 / a) == approx(law.cf(0.3) * np.exp(0.3j * b / a), rel=1e-8)
    assert image.log_mgf(0.1 / a) == approx(law.log_mgf(0.1) + 0.1 * b / a, rel=1e-8)
    assert list(image.support()) == sorted(a * end + b for end in law.support())
    assert_follows(image, law, a, b, law.ppf(np.array([0.1, 0.6, 0.9])))
    core, factor, offset = image.standard_form()
    assert [factor * core.mean() + offset, factor**2 * core.var()] == approx(moments[:2], rel=1e-8)


@pytest.mark.parametrize("text", LAWS)
def test_a_list_of_factors(text):
    law, a, b = ml.distribution(text), np.array([2, -0.5]), np.array([-1, 3])
    images = law * a + b
    assert_allclose(images.mean(), a * law.mean() + b, rtol=1e-9)
    assert_follows(images, law, a, b, law.ppf(np.array([[0.1], [0.6], [0.9]])))


def assert_follows(image, law, a, b, x):
    """A reflection swaps the tails, and moves an atom at x from one of them to the other."""
    y, mass, below, above = a * x + b, law.pmf(x), law.cdf(x), law.sf(x)
    for method, exact in {
        "pdf": law.pdf(x) / np.abs(a),
        "pmf": mass + 0 * y,
        "cdf": np.where(a > 0, below, above + mass),
        "sf": np.where(a > 0, above, below - mass),
    }.items():
        assert_allclose(getattr(image, method)(y), exact, rtol=1e-9, atol=1e-15, err_msg=method)
