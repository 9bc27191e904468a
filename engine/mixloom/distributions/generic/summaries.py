"""The methods that sum a law up: risk measures, and scipy's `expect`, `stats` and `entropy`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mixloom.distributions.generic import averages
from mixloom.distributions.generic.lattices import just_below
from mixloom.distributions.generic.survey import survey
from mixloom.distributions.generic.tails import mass_between
from mixloom.distributions.generic.whole_law import WholeLaw
from mixloom.distributions.memo import remembered
from mixloom.distributions.routes.supervision import supervised
from mixloom.errors import MixloomError, ModelError, holding_warnings, warn_accuracy
from mixloom.numerics.arrays import Array, Floats, as_number, as_numbers
from mixloom.numerics.estimates import TOLERANCE, report, with_inner_error

_LEAST_DEVIATION = 1e-150  # its square still has all its digits
_USUAL_SPREAD = 1e-100  # with a spread above this, a variance of 0 or inf is the true one
_MOST_KEPT = 16  # moments of one law; a search over `about` must not fill the memory
_SHORTFALL_WORK = 20  # the budget of work for each further level, in points of a query
_MARKS_PER_SIDE = 24  # so that a function which is 0 but for a short stretch is seen there
_MARKED_SPREADS = 10  # how far from the centre `expect` looks for such a stretch


def kept_moment(law: WholeLaw, order: int, about: float) -> float:
    """E (X - about)**order. A sound one is kept, since an outer law asks again and again."""
    kept: dict[tuple[int, float], tuple[float, float]] = remembered(law, "moments", dict)
    if (order, about) in kept:
        moment, error = kept[order, about]
    else:
        with holding_warnings() as held:
            moment, error = with_inner_error(partial(law.find_moment, order, about))
        for message in held:
            warn_accuracy(message)
        if error <= TOLERANCE and not held and len(kept) < _MOST_KEPT:
            kept[order, about] = moment, error
    report(error, np.inf, law.short_text)
    return moment


def variance(law: WholeLaw) -> float:
    with holding_warnings() as held:  # one warning for the two moments, about the second
        mean = law.mean()
        about_mean = law.moment_about(2, mean) if np.isfinite(mean) else abs(mean)
    if held:
        warn_accuracy(held[-1])
    return about_mean


def std(law: WholeLaw) -> float:
    """A variance that has overflowed or underflowed is taken again, in the law's own units."""
    deviation: float = np.sqrt(law.var())
    if _LEAST_DEVIATION < deviation < np.inf or np.isnan(deviation):
        return deviation
    if _USUAL_SPREAD < (unit := law.outline.spread) < 1 / _USUAL_SPREAD:
        return deviation
    if not np.isfinite(mean := law.mean()):
        return deviation
    return float(unit * np.sqrt(law.expect(lambda x: ((x - mean) / unit) ** 2)))


def expected_shortfall(law: WholeLaw, p: ArrayLike) -> Floats:
    levels = as_numbers(p, "expected_shortfall: p")
    if np.any((levels < 0) | (levels > 1)):
        raise ModelError("expected_shortfall takes probabilities, which lie between 0 and 1.")

    def at_level(law: WholeLaw, level: float, q: float) -> float:
        if level == 0:
            return law.mean()
        if level == 1 or not np.isfinite(q):
            return q
        return q + averages.excess(law, q, abs(q) * (1 - level)) / (1 - level)

    def ask(law: WholeLaw) -> Floats:
        pairs = zip(levels.ravel().tolist(), law.ppf(levels.ravel()).tolist(), strict=True)
        return np.reshape([at_level(law, *pair) for pair in pairs], levels.shape)[()]

    size = 1 + _SHORTFALL_WORK * (levels.size - 1)
    unknown = np.full(levels.shape, np.nan)[()]
    shortfalls: Floats = supervised(law, "expected shortfall", size, ask, unknown)
    return shortfalls


def expect(
    law: WholeLaw,
    func: Callable[[Any], Any] | None,
    lb: float | None,
    ub: float | None,
    conditional: bool,
) -> float:
    if func is None and lb is None and ub is None:
        return law.mean()
    lower = -np.inf if lb is None else as_number(lb, "expect: lb")
    upper = np.inf if ub is None else as_number(ub, "expect: ub")
    if lower > upper:
        raise ModelError(f"expect: lb ({lower:g}) must not exceed ub ({upper:g}).")
    on_arrays = _on_arrays(func or (lambda x: x))

    def within_limits(x: Array) -> Array:
        values, inside = np.zeros(x.size), (x >= lower) & (x <= upper)
        values[inside] = on_arrays(x[inside])
        return values

    def ask(law: WholeLaw) -> float:
        marks = survey(law, _MARKS_PER_SIDE) if law.has_density else np.empty(0)
        marks = marks[np.abs(marks - law.outline.centre) < _MARKED_SPREADS * law.outline.spread]
        whole = averages.mean_of(law, within_limits, np.array([lower, upper, 0.0]), marks)
        if not conditional:
            return whole
        mass = mass_between(law, just_below(law, np.array([lower])), np.array([upper]))
        return float(whole / np.exp(mass.checked("A probability", law.rtol)[0]))

    return float(supervised(law, "expectation", 1, ask))


def _on_arrays(func: Callable[[Any], Any]) -> Callable[[Array], Array]:
    """The user's function for arrays, even if it was written for one number at a time."""
    if not callable(func):
        raise ModelError("expect takes a function, such as lambda x: x**2.")

    def at_one(x: float) -> float:
        try:
            return float(func(x))
        except (OverflowError, ZeroDivisionError):
            return np.nan

    def values(x: Array) -> Array:
        try:
            return np.broadcast_to(np.asarray(func(x), float), x.shape)
        except MixloomError:
            raise
        except (TypeError, ValueError):
            return np.array([at_one(each) for each in x.tolist()])

    return values


def stats(law: WholeLaw, moments: str) -> Any:
    if not (isinstance(moments, str) and moments and set(moments) <= set("mvsk")):
        raise ModelError(f'stats takes some of the letters "mvsk", not {moments!r}.')

    def standardised(order: int) -> Any:
        if law.dim > 1:
            parts = (law.marginal(i) for i in range(law.dim))  # type: ignore[attr-defined]
            return np.array([stats(part, "sk")[order - 3] for part in parts])
        if not 0 < (variance := law.var()) < np.inf:
            return np.nan
        ratio = law.moment_about(order, law.mean()) / variance ** (order / 2)
        return ratio - 3 if order == 4 else ratio  # the kurtosis is the excess over a normal's

    ways: dict[str, Callable[[], float]] = {
        "m": law.mean,
        "v": law.var,
        "s": lambda: standardised(3),
        "k": lambda: standardised(4),
    }
    values = tuple(way() for letter, way in ways.items() if letter in moments)
    return values[0] if len(values) == 1 else values
