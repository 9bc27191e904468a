import numpy as np

from mixloom.numerics.interpolation import polynomials


def test_a_fit_is_within_its_stated_error():
    middle = np.array([0.0, 3.0])
    fits = polynomials.interpolate(np.exp(polynomials.nodes(middle, 1, 7)), middle, 1, 7)
    u = np.linspace(-1, 1, 101)
    for column in (0, 1):
        values = polynomials.evaluate(fits.powers, np.full(u.size, column), u)
        assert (
            fits.error[column] / 3
            < np.abs(values - np.exp(middle[column] + u)).max()
            < 1.01 * fits.error[column]
        )
