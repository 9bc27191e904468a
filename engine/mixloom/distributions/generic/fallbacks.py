"""Moments and the characteristic function of any law, by numerics on its density and its atoms."""

from typing import TYPE_CHECKING

import numpy as np

from mixloom.distributions.generic.expectation import expect, expect_over_atoms
from mixloom.distributions.generic.memo import remembered
from mixloom.numerics.arrays import Array
from mixloom.numerics.estimates import report
from mixloom.numerics.fourier import FourierIntegral

if TYPE_CHECKING:
    from mixloom.distributions.core.base import Distribution


def moment(law: "Distribution", order: int, about: float) -> float:
    """E (X - about)**order, as the difference of two sides, either of which may diverge."""
    signs = np.array([1.0, -1.0])

    def log_power(side: Array, x: Array) -> Array:
        return np.asarray(order * np.log(np.maximum(signs[side, None] * (x - about), 0.0)))

    logs = expect(law, log_power, 2, np.full((2, 1), about)).checked("A moment", law.rtol)
    return float(np.exp(logs) @ signs**order)


def cf(law: "Distribution", t: Array) -> Array:
    result, subject = np.zeros(t.size, complex), "The characteristic function"
    if law.has_atoms:
        waves = expect_over_atoms(law, lambda rows, x: 1j * t[rows, None] * x, t.size)
        result += np.exp(waves.checked(subject, law.rtol))
    if law.has_density:
        integral = remembered(law, "cf", lambda: _fourier_integral(law))
        report(integral.error, law.rtol, lambda: subject)
        result += integral(t)
    return result


def _fourier_integral(law: "Distribution") -> FourierIntegral:
    outline = law.outline
    return FourierIntegral(
        lambda x: law.answer("pdf", x).estimate(), outline.points, outline.spread, outline.marks
    )
