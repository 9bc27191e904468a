"""Moments and the characteristic function of any law, by numerics on its density and its atoms."""

import numpy as np

from mixloom.distributions.generic.expectation import expect, expect_over_atoms
from mixloom.distributions.generic.lattices import core_atoms, lattice_sum
from mixloom.distributions.generic.whole_law import WholeLaw
from mixloom.distributions.memo import remembered
from mixloom.distributions.outline import FAR_FROM_ZERO
from mixloom.distributions.tables.table import is_slow
from mixloom.numerics.arrays import Array
from mixloom.numerics.estimates import Estimate, report, with_inner_error
from mixloom.numerics.integrals.fourier import FourierIntegral
from mixloom.numerics.integrals.quadrature import USUAL_RTOL

_MEAN_RTOL = 1e-13  # a shortfall at 0.999 subtracts from a mean, and loses three or four digits


def moment(law: WholeLaw, order: int, about: float) -> float:
    """E (X - about)**order, by the first of these that applies.

    1. A mean that is far from `about` is taken about the centre and shifted, to keep its digits.
    2. A slow law with a density gets one signed integral, if that is finite and accurate.
    3. The two sides of `about` are summed or integrated apart, since either may diverge.
    """
    outline = law.outline
    if order == 1 and abs(outline.centre - about) > FAR_FROM_ZERO * outline.spread:
        offset, error = with_inner_error(lambda: moment(law, 1, outline.centre))
        mean = outline.centre - about + offset
        report(
            error * (abs(offset) + outline.spread) / abs(mean) if np.isfinite(mean) else error,
            law.rtol,
            lambda: "A moment",
        )
        return mean
    if is_slow(law) and law.has_density:  # in one, so that a faint side needs no deeper table
        average = expect(law, lambda _, x: _log_power(x - about, order), 1, np.full((1, 1), about))
        if average.log_value[0].real < np.inf and average.error.max() <= law.rtol:
            return float(np.exp(average.checked("A moment", law.rtol)[0]).real)
    signs = np.array([1.0, -1.0])

    def log_power(side: Array, x: Array) -> Array:
        return np.asarray(order * np.log(np.maximum(signs[side, None] * (x - about), 0.0)))

    def on_lattice(central_atoms: Array, side: int) -> Estimate:
        def log_term(x: Array) -> Estimate:
            return law.answer("pmf", x).estimate().times(log_power(np.array([side]), x[None])[0])

        return lattice_sum(log_term, central_atoms, law.support())

    central_atoms, split = core_atoms([law]), max(about, outline.lower)
    if central_atoms is not None and central_atoms[0] <= split <= central_atoms[-1]:
        logs = np.append(
            *(on_lattice(central_atoms, side).checked("A moment", law.rtol) for side in (0, 1))
        )
    else:
        rtol = _MEAN_RTOL if order == 1 else USUAL_RTOL
        average = expect(law, log_power, 2, np.full((2, 1), about), rtol=rtol)
        logs = average.checked("A moment", law.rtol)
    return float(np.exp(logs) @ signs**order)


def _log_power(x: Array, order: int) -> Array:
    """log x**order, with the phase i pi where that power is negative."""
    return np.asarray(order * np.log(np.abs(x)) + 1j * np.pi * ((x < 0) & (order % 2 == 1)))


def cf(law: WholeLaw, t: Array) -> Array:
    result, subject = np.zeros(t.size, complex), "The characteristic function"
    if law.has_atoms:
        waves = expect_over_atoms(law, lambda rows, x: 1j * t[rows, None] * x, t.size)
        result += np.exp(waves.checked(subject, law.rtol))
    if law.has_density:
        integral = remembered(law, "cf", lambda: _fourier_integral(law))
        report(integral.error, law.rtol, lambda: subject)
        result += integral(t)
    return result


def _fourier_integral(law: WholeLaw) -> FourierIntegral:
    outline = law.outline
    return FourierIntegral(
        lambda x: law.answer("pdf", x).estimate(), outline.points, outline.spread, outline.marks
    )
