import numpy as np
from tests.comparing import approx

from mixloom.numerics.interpolation import polynomials
from mixloom.numerics.interpolation.cells import EvenCells


def test_cubics_of_a_wave_on_even_cells():
    powers, error = polynomials.cubics_through(np.exp(0.01j * np.arange(-1.5, 703)))
    x = np.linspace(0, 7, 100_000)
    miss = np.abs(EvenCells(powers, 0.01, 0)(x) - np.exp(1j * x)).max()
    assert miss == approx(error, rel=0.01)
