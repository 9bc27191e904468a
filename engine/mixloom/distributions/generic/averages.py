"""The mean of a function of any law; its entropy; and its mean excess over a threshold."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from mixloom.distributions.generic.expectation import expect, expect_over_atoms, expect_over_density
from mixloom.distributions.generic.lattice_sums import core_atoms, lattice_sum
from mixloom.distributions.generic.lazy_tables import SLOW_LAW
from mixloom.distributions.routes.answers import Kind
from mixloom.numerics.arrays import EPS, Array, Function, signed_log
from mixloom.numerics.estimates import Estimate, report, with_inner_error
from mixloom.numerics.quadrature import NO_MARKS, between, integrate

if TYPE_CHECKING:
    from mixloom.distributions.core.base import Distribution

_LIGHTEST_STEP = 1e-17  # a lighter atom leaves no trace in an integral of the tail
_FINEST = 1e-13  # asked of an integral that is then subtracted


def mean_of(law: "Distribution", f: Function, breaks: Array, marks: Array = NO_MARKS) -> float:
    """E f(X). Where f overflows it has no value, which is harmless if the law has died out."""
    average = partial(expect, law, count=1, breaks=breaks[None], marks=marks)
    return _signed_mean(law, f, average)


def entropy(law: "Distribution") -> float:
    """In nats. A law with atoms and a density has the sum of the two parts' terms."""
    base, factor, _ = law.standard_form()
    if base is not law and not law.has_atoms:
        return entropy(base) + float(np.log(abs(factor)))

    def surprise(kind: Kind, x: Array) -> Array:
        return -law.answer(kind, x).value

    on_atoms = partial(expect_over_atoms, law, count=1)
    elsewhere = partial(
        expect_over_density, law, count=1, breaks=None, marks=NO_MARKS, bounded=False
    )
    discrete = _signed_mean(law, partial(surprise, "pmf"), on_atoms) if law.has_atoms else 0.0
    return discrete + (
        _signed_mean(law, partial(surprise, "pdf"), elsewhere) if law.has_density else 0.0
    )


def _signed_mean(law: "Distribution", f: Function, average: Callable[..., Estimate]) -> float:
    def values(x: Array) -> Array:
        found = f(x.ravel()).reshape(x.shape)
        return np.where(np.isinf(found), np.nan, found)

    def one_sign(sign: float) -> Estimate:
        def log_f(x: Array) -> Array:
            return np.asarray(np.log(np.maximum(sign * values(x), 0.0)))

        if core is None:
            return average(lambda _, x: log_f(x))
        return lattice_sum(
            lambda x: law.answer("pmf", x).estimate().times(log_f(x)), core, law.support()
        )

    if (core := core_atoms([law])) is None:
        found = average(lambda _, x: signed_log(values(x)))
        if found.log_value[0].real < np.inf and found.error[0] <= law.rtol:
            return float(np.exp(found.checked("A mean", law.rtol)[0]).real)
    above, below = (np.exp(one_sign(sign).checked("A mean", law.rtol)[0]) for sign in (1.0, -1.0))
    return float(above - below)  # either may diverge


def excess(law: "Distribution", threshold: float, beside: float = 0.0) -> float:
    """E max(X - threshold, 0). Its error is relative to itself plus `beside`.

    A slow or long tail is spared if the mean, less the part below the threshold, keeps its digits.
    """
    if threshold >= law.support()[1]:
        return 0.0
    if np.isfinite(law.support()[0]) and (law.point_cost >= SLOW_LAW or not law.has_density):
        value, doubt = _excess_from_mean(law, threshold)
        if value == np.inf or doubt <= law.rtol * (value + beside):
            report(doubt / (value + beside), law.rtol, law.short_text)
            return value
    found, error = with_inner_error(
        lambda: mean_of(law, lambda x: np.maximum(x - threshold, 0.0), np.array([threshold]))
    )
    report(
        error * (found / (found + beside) if 0 < found < np.inf else 1), law.rtol, law.short_text
    )
    return found


def _excess_from_mean(law: "Distribution", threshold: float) -> tuple[float, float]:
    """With its absolute error."""
    lower = law.support()[0]
    whole, error = with_inner_error(lambda: law.moment_about(1, lower))
    if threshold <= lower or whole == np.inf:
        return whole + lower - threshold, 0.0 if whole == np.inf else error * whole
    below, own_error = tail_integral(law, lower, threshold)
    return whole - below, (error + 4 * EPS) * whole + own_error * below


def tail_integral(law: "Distribution", lower: float, upper: float) -> tuple[float, float]:
    """The integral of sf between finite limits, and its relative error."""
    atoms = law.list_atoms(_LIGHTEST_STEP) if law.has_atoms else np.empty(0)
    atoms = atoms[(atoms > lower) & (atoms < upper)]
    if not law.has_density:
        starts = np.append(lower, atoms)
        last = law.nearest_atom(np.array([upper]))[0]
        found = law.answer("sf", starts, log=False)
        is_complete = not starts[-1] < last < upper
        return float(
            np.diff(starts, append=upper) @ found.value
        ), found.worst_error() if is_complete else np.inf
    steps = (
        atoms[law.answer("pmf", atoms, log=False).value > _LIGHTEST_STEP] if atoms.size else atoms
    )
    outline = law.outline
    logs, errors = integrate(
        lambda _, x: law.answer("sf", x, log=False).estimate(),
        between(lower, upper, np.append(outline.points, steps)),
        outline.spread,
        marks=outline.marks,
        rtol=_FINEST,
    )
    return float(np.exp(logs[0])), float(errors[0])
