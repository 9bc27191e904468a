"""Tests of one member's formulas against its total mass, where the formulas may be wrong.

A density must integrate to 1, and up to the centre to its cdf there. Masses must add up to 1. A
miss that quadrature cannot explain is the defect, which is added to the error of every value.
"""

from functools import lru_cache

import numpy as np

from mixloom.distributions.parametric import standard
from mixloom.distributions.parametric.family import Family
from mixloom.numerics.arrays import EPS, Array
from mixloom.numerics.estimates import TOLERANCE, Estimate, with_inner_error
from mixloom.numerics.integrals.quadrature import between, integrate

_LEAST_DEFECT = 1e-8  # beside an end where floats are coarse, quadrature proves nothing smaller
_SAFETY = 4  # a defect in the total is an average over errors, some of which are larger
_MOST_MASSES = 400  # of a discrete law: some formulas take a millisecond for each
_SPREADS = 40  # this far from the centre, even a geometric tail has died out
_OUTERMOST = 8  # masses, which tell whether it has: a single one may lie in a gap


@lru_cache(maxsize=4096)
def density_defect(family: Family, *shapes: float) -> float:
    """The relative error that the formulas are proven to have at these shapes; mostly 0."""
    theta = [np.array([shape]) for shape in shapes]
    lower, upper, centre, spread, *kinks = (
        float(np.ravel(value)[0])
        for value in (*family.support(*theta), *standard.bulk(family, theta), *family.kinks(*theta))
    )

    if family.discrete:
        reach = np.ceil(_SPREADS * spread)
        return _mass_defect(family, theta, max(lower, centre - reach), min(upper, centre + reach))

    def log_f(_: Array, x: Array) -> Estimate:
        return standard.answer(family, "pdf", x, theta, True).estimate()

    points = between(
        np.array([lower, centre]), np.array([centre, upper]), np.array([centre, *kinks])
    )
    logs, errors = integrate(log_f, points, spread)
    by_formula, cdf_error = with_inner_error(lambda: family.cdf(np.array([centre]), *theta))
    below, above = np.exp(logs)
    defect = np.fmax(abs(below + above - 1), abs(np.ravel(by_formula)[0] - below))
    noise = _SAFETY * (errors.max() + cdf_error) + _LEAST_DEFECT
    return float(_SAFETY * defect) if defect > noise else 0.0


def _mass_defect(family: Family, theta: list[Array], first: float, last: float) -> float:
    """The defect of the masses from `first` to `last`. A shortfall is none if a tail goes on."""
    if not 0 <= last - first < _MOST_MASSES:
        return 0.0
    masses = standard.answer(family, "pmf", np.arange(first, last + 1)[None], theta, False).value[0]
    lower, upper = family.support(*theta)
    is_open = np.any(first > lower) and masses[:_OUTERMOST].sum() > EPS
    is_open |= np.any(last < upper) and masses[-_OUTERMOST:].sum() > EPS
    surplus = masses.sum() - 1
    defect = _SAFETY * (surplus if is_open else abs(surplus))
    return float(defect) if defect > TOLERANCE else 0.0
