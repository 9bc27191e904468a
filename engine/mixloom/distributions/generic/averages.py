"""The mean of a function of any law; its entropy; and its mean excess over a threshold.

Means are taken by `expectation.expect`, which works in logarithms. The excess has a second way: E
max(X - t, 0) is the whole mean less the integral of sf up to t, which needs no far tail.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from mixloom.distributions.generic.expectation import expect, expect_over_atoms, expect_over_density
from mixloom.distributions.generic.lattices import core_atoms, lattice_sum
from mixloom.distributions.generic.whole_law import WholeLaw
from mixloom.distributions.routes.answers import Answer, Kind, Query
from mixloom.distributions.tables.table import FLOORS, is_nested, is_slow
from mixloom.numerics.arrays import EPS, Array, Function, signed_log
from mixloom.numerics.estimates import Estimate, report, with_inner_error
from mixloom.numerics.integrals.quadrature import NO_MARKS
from mixloom.numerics.integrals.refinement import between_edges, refined
from mixloom.numerics.work import within

_LIGHTEST_STEP = 1e-17  # a lighter atom leaves no trace in an integral of the tail
_FINE_NODES, _FINE_WEIGHTS = np.polynomial.legendre.leggauss(16)
_ROUGH_NODES, _ROUGH_WEIGHTS = np.polynomial.legendre.leggauss(11)  # its change is the error
_DOUBLINGS = 2.0 ** np.arange(-1, 1000)  # in spreads: the first panels cover any range of floats
_MOST_HALVINGS = 45  # by then a jump's panel is below `_FLAT`
_WORTH_A_TABLE = 5e6  # about the work of building one
_FLAT = 1e-14  # a change this small is rounding
_SHARES_DOWN = (0.99, 0.9, 0.7, 0.5, 0.3, 0.2, 0.1, 0.05, 0.01)
"""Of the way from the lower limit to the centre. The nearest is tried first, as it is quickest."""


def mean_of(law: WholeLaw, f: Function, breaks: Array, marks: Array = NO_MARKS) -> float:
    """E f(X), for an f that may bend at the `breaks` and deserves a look at the `marks`.

    Where f overflows it has no value, which is harmless if the law has died out.
    """
    if law.is_sampled:
        return float(cast(Any, law.sampled()).mean_of(f).real)
    average = partial(expect, law, count=1, breaks=breaks[None], marks=marks)
    return _signed_mean(law, f, average)


def entropy(law: WholeLaw) -> float:
    """The entropy in nats. With atoms and a density, it is the sum of the two parts' terms."""
    if law.is_sampled and not law.has_atoms:
        return float(cast(Any, law.sampled()).entropy_of_density())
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
    continuous = _signed_mean(law, partial(surprise, "pdf"), elsewhere) if law.has_density else 0.0
    return discrete + continuous


def _signed_mean(law: WholeLaw, f: Function, average: Callable[..., Estimate]) -> float:
    """E f(X), by an `average` that takes logarithms.

    A negative value gets the phase i pi, so that one average serves. If that misses the tolerance,
    or the atoms are too many to list, the positive and the negative part are averaged apart.
    """

    def values(x: Array) -> Array:
        y = f(x.ravel()).reshape(x.shape)
        return np.where(np.isinf(y), np.nan, y)

    def one_sign(sign: float) -> Estimate:
        def log_f(x: Array) -> Array:
            return np.asarray(np.log(np.maximum(sign * values(x), 0.0)))

        if central_atoms is None:
            return average(lambda _, x: log_f(x))
        return lattice_sum(
            lambda x: law.answer("pmf", x).estimate().times(log_f(x)), central_atoms, law.support()
        )

    if (central_atoms := core_atoms([law])) is None:
        mean = average(lambda _, x: signed_log(values(x)))
        if mean.log_value[0].real < np.inf and mean.error.max() <= law.rtol:
            return float(np.exp(mean.checked("A mean", law.rtol)[0]).real)
    above, below = (np.exp(one_sign(sign).checked("A mean", law.rtol)[0]) for sign in (1.0, -1.0))
    return float(above - below)  # either may diverge


def excess(law: WholeLaw, threshold: float, beside: float = 0.0) -> float:
    """E max(X - threshold, 0). Its error is relative to itself plus `beside`.

    A slow or long tail is spared if the mean, less the part below the threshold, keeps its digits.
    """
    if threshold >= law.support()[1]:
        return 0.0
    if law.is_sampled:
        sampled = cast(Any, law.sampled())
        return float(sampled.mean_of(lambda x: np.maximum(x - threshold, 0.0), threshold).real)
    is_dear = (is_slow(law) and (law.has_atoms or not is_nested(law))) or not law.has_density
    if is_dear and np.isfinite(law.support()[0]):
        value, doubt = _excess_from_mean(law, threshold)
        if value == np.inf or doubt <= law.rtol * (value + beside):
            report(doubt / (value + beside), law.rtol, law.short_text)
            return value
    value, error = with_inner_error(
        lambda: mean_of(law, lambda x: np.maximum(x - threshold, 0.0), np.array([threshold]))
    )
    share = value / (value + beside) if 0 < value < np.inf else 1.0
    report(error * share, law.rtol, law.short_text)
    return value


def _excess_from_mean(law: WholeLaw, threshold: float) -> tuple[float, float]:
    """E (X - lower) less the integral of sf up to the threshold, and its absolute error."""
    lower = law.support()[0]
    whole, error = with_inner_error(lambda: law.moment_about(1, lower))
    if threshold <= lower or whole == np.inf:
        return whole + lower - threshold, 0.0 if whole == np.inf else error * whole
    below, error_below = tail_integral(law, lower, threshold)
    return whole - below, (error + 4 * EPS) * whole + error_below * below


def tail_integral(law: WholeLaw, lower: float, upper: float) -> tuple[float, float]:
    """The integral of sf between finite limits, and its relative error."""
    atoms = law.list_atoms(_LIGHTEST_STEP) if law.has_atoms else np.empty(0)
    atoms = atoms[(atoms > lower) & (atoms < upper)]
    if not law.has_density:
        return _over_steps(law, np.append(lower, atoms), upper)
    if atoms.size:
        atoms = atoms[law.answer("pmf", atoms, log=False).value > _LIGHTEST_STEP]
    outline, start = law.outline, _start_of_fall(law, lower, upper)
    ladder = start + outline.spread * _DOUBLINGS
    inner = np.concatenate([outline.points, outline.marks, atoms, ladder])
    edges = np.unique(np.append(inner[(inner > start) & (inner < upper)], [start, upper]))
    falling, doubt = _over_panels(law, edges)
    whole = falling + start - lower
    return whole, doubt / whole + (_FLAT if start > lower else 0.0)


def _over_steps(law: WholeLaw, starts: Array, upper: float) -> tuple[float, float]:
    """`tail_integral` of a discrete law, whose sf is level from each of `starts` to the next."""
    heights = law.answer("sf", starts, log=False)
    has_unlisted_atoms = starts[-1] < law.nearest_atom(np.array([upper]))[0] < upper
    error = np.inf if has_unlisted_atoms else heights.worst_error()
    return float(np.diff(starts, append=upper) @ heights.value), error


def _over_panels(law: WholeLaw, edges: Array) -> tuple[float, float]:
    """The integral of sf and its absolute error: from the law, or from its table if cheaper."""
    directly = partial(_by_halving, lambda x: law.answer("sf", x, log=False), edges)
    integral, ran_out = within(_WORTH_A_TABLE if is_slow(law) else np.inf, directly)
    if integral is not None and not ran_out:
        return integral
    if (table := law.density_table(FLOORS[0])) is None:
        return directly()
    query = Query("sf", log=False, past_underflow=False)
    return _by_halving(lambda x: query.answer(table.estimate("sf", x)), edges)


class _Panels(NamedTuple):
    """Stretches of an integral. `change` is by how much the fine and the rough rule differ."""

    curve: Array
    left: Array
    right: Array
    integral: Array
    change: Array
    noise: Array
    """The integral of the values' own errors."""


def _by_halving(f: Callable[[Array], Answer], edges: Array) -> tuple[float, float]:
    """A bounded function's integral and its absolute error. It needs no look close to each edge."""

    def measure(curve: Array, left: Array, right: Array) -> _Panels:
        half = (right - left) / 2
        at_nodes = f((left + half)[:, None] + half[:, None] * np.append(_FINE_NODES, _ROUGH_NODES))
        at_fine, at_rough = np.split(at_nodes.value, [_FINE_NODES.size], axis=1)
        doubts = (at_nodes.value * at_nodes.error)[:, : _FINE_NODES.size]
        integral = half * (at_fine @ _FINE_WEIGHTS)
        change = np.abs(integral - half * (at_rough @ _ROUGH_WEIGHTS))
        return _Panels(curve, left, right, integral, change, half * (doubts @ _FINE_WEIGHTS))

    def too_coarse(panels: _Panels) -> Array:
        return np.asarray(panels.change > 4 * panels.noise + _FLAT * panels.integral.sum())

    panels = refined(measure, too_coarse, *between_edges(edges[None]), _MOST_HALVINGS + 1)
    return float(panels.integral.sum()), float(np.maximum(panels.change, panels.noise).sum())


def _start_of_fall(law: WholeLaw, lower: float, upper: float) -> float:
    """A point below which sf is 1 to rounding: a slow law's far lower tail is slower still."""
    room = min(law.outline.centre, upper) - lower
    for share in _SHARES_DOWN if is_slow(law) and room > 0 else ():
        if lower + share * room > law.outline.centre - law.outline.spread:  # still in the bulk
            continue
        sf = law.answer("sf", np.array([lower + share * room]), log=False)
        if 1 - sf.value[0] < np.clip(sf.worst_error(), _FLAT, law.rtol / 100):
            return lower + share * room
    return lower
