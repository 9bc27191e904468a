import numpy as np
import pytest
from numpy.testing import assert_allclose

from mixloom.numerics.estimates import Estimate
from mixloom.numerics.interpolation.piecewise import table_for


def test_a_table_is_right_or_declines():
    x = np.random.default_rng(0).standard_cauchy(100_000)

    def f(x):
        return np.where(x > 1, np.log1p(x * x), np.sin(3 * x))

    with np.errstate(all="ignore"):
        values = table_for(f, x, np.empty(0), np.ones(1), tolerance=1e-13)(x)
    answered = ~np.isnan(values)
    assert answered.mean() > 0.7
    assert_allclose(values[answered], f(x[answered]), rtol=0, atol=1e-12)


def test_a_table_passes_on_the_errors_of_its_values():
    x = np.linspace(0, 10, 50_000)

    def f(x):
        return Estimate(np.sin(x), np.where(x > 8, 1e-6, 0.0))

    values, errors = table_for(f, x, np.arange(10.0), np.empty(0), tolerance=1e-13).estimate(
        x, 1e-13
    )
    x, values, errors = (each[~np.isnan(values)] for each in (x, values, errors))
    assert x.size > 49_000
    assert_allclose(values, np.sin(x), rtol=0, atol=1e-12)
    assert errors[x < 7].max() == 1e-13
    assert errors[x > 8].min() >= 1e-6


@pytest.mark.parametrize("reach", [5, 36, 60])
def test_exponentials_keep_their_relative_accuracy(reach):
    """Where the logarithm is gentle, where it is steep, and where its exponential underflows."""
    x = np.random.default_rng(0).uniform(-reach, reach, 600_000)
    with np.errstate(all="ignore"):
        table = table_for(lambda x: np.sin(x) - x * x / 2, x, np.empty(0), np.empty(0), 1e-13)
        values = table.exponentials(x)
    assert_allclose(values, np.exp(np.sin(x) - x * x / 2), rtol=3e-12, atol=1e-320)
