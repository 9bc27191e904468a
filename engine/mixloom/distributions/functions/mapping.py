"""Applying a function to any law: its atoms move, and its density changes variables.

For a density, the support is cut at the function's *turns* (its extremes and poles) into
*branches*, on each of which the function is monotone and so has an inverse.
"""

from functools import partial

import numpy as np

from mixloom.distributions.algebra.scaled import scaled
from mixloom.distributions.algebra.truncated import truncate
from mixloom.distributions.basic.atoms import Atoms, ComputedAtoms
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.functions.discrete_image import DiscreteImage, Rounded
from mixloom.distributions.functions.elementary import Elementary
from mixloom.distributions.functions.image import Branches, Image, Logarithm
from mixloom.distributions.functions.parts import NEGLIGIBLE, Parts, joined, split
from mixloom.distributions.functions.wrapped import Wrapped
from mixloom.distributions.generic.lattices import just_below
from mixloom.distributions.parametric.member import Member
from mixloom.errors import LimitError, ModelError
from mixloom.numerics.arrays import TINY, Array, Function
from mixloom.numerics.estimates import report, with_inner_error

_MOST_LISTED = 100_000  # atoms; a longer lattice is mapped point by point
_MOST_BRANCHES = 400  # with more, a law is so wide that its wrapped series is short
_FAR_TAILS = (1e-300, 1e-40, 1e-18)  # the branches reach the first of these that is near enough
_POLE = 1e13  # tan at the float nearest to a pole is larger
LOGARITHMS = {"log": 1.0, "log2": 1 / np.log(2), "log10": 1 / np.log(10)}  # as multiples of log


def mapped(law: Distribution, function: Elementary) -> Distribution:
    """The law of function(X), for X ~ law."""
    _check_domain(law, function)
    return joined(
        (weight, (_of_density if part.has_density else of_atoms)(part, function))
        for weight, part in split(law)
    )


def rounded(law: Distribution, *, up: bool) -> Distribution:
    if isinstance(law, Atoms):
        return Atoms((np.ceil if up else np.floor)(law.nodes), law.weights)
    return Rounded(law, up=up)


def sign_of(law: Distribution) -> Distribution:
    return Atoms([-1.0, 0.0, 1.0], [chance_below(law, 0.0), law.pmf(0.0), law.sf(0.0)])


def chance_below(law: Distribution, x: float) -> float:
    """P(X < x), without any atom at x."""
    return float(law.cdf(just_below(law, np.array([x])))[0]) if law.support()[0] < x else 0.0


def by_sign(law: Distribution) -> Parts:
    """The parts of a discrete law below, at and above 0."""
    lower, upper = law.support()
    if lower > 0 or upper < 0:
        return [(1.0, law)]
    gap = float(-just_below(law, np.zeros(1))[0]) or TINY  # leaves out the atom at 0
    at_zero: Parts = [(mass, Atoms([0.0]))] if (mass := law.pmf(0.0)) > 0 else []
    sides = (chance_below(law, 0.0), lower, -gap), (law.sf(0.0), gap, upper)
    return at_zero + [(weight, truncate(law, low, high)) for weight, low, high in sides if weight]


def _check_domain(law: Distribution, function: Elementary) -> None:
    lower, upper = function.domain
    below, _ = with_inner_error(partial(chance_below, law, lower))
    above, _ = with_inner_error(lambda: law.sf(upper) if law.support()[1] > upper else 0.0)
    if below + above > NEGLIGIBLE:
        where = f"below {lower:g}" if below > above else f"above {upper:g}"
        raise ModelError(
            f"{function.name} is undefined {where}, where {law.short_text()} has a probability of "
            f"{max(below, above):.2g}. Use truncate or clip first."
        )


def of_atoms(law: Distribution, function: Elementary) -> Distribution:
    """The law of function(X) for a discrete X.

    Its atoms are listed, unless there are very many or their images go on for ever. Then they are
    mapped on demand, on each side of 0 apart if the function turns there.
    """
    lower, upper = law.support()
    if lower < function.domain[0] or upper > function.domain[1]:
        return of_atoms(truncate(law, *function.domain), function)
    is_bounded = np.isfinite(function.forward(np.array([lower, upper]))).all() or function.period
    turns_at_most_at_zero = function.turns in ((), (0.0,)) and not function.period
    is_short = isinstance(law, Atoms) or upper - lower < _MOST_LISTED
    if is_short or not turns_at_most_at_zero or (is_bounded and _unlisted(law) <= TINY * 10):
        return listed_image(law, function.forward, function.name)
    if function.turns and lower <= 0 <= upper:
        if law.pmf(0.0) > NEGLIGIBLE and not np.isfinite(function.forward(np.zeros(1))[0]):
            raise _undefined(function.name, 0.0, law.pmf(0.0))
        return joined((weight, of_atoms(part, function)) for weight, part in by_sign(law))
    for end in (lower, upper):
        if np.isfinite(end) and not np.isfinite(function.forward(np.array([end]))[0]):
            raise _undefined(function.name, end, law.pmf(end))
    return DiscreteImage(law, function)


def _unlisted(law: Distribution) -> float:
    """The probability beyond the atoms that the law can list."""
    atoms = law.list_atoms(TINY)
    return float(chance_below(law, atoms[0]) + law.sf(atoms[-1]))


def listed_image(law: Distribution, forward: Function, name: str) -> Atoms:
    """The law of forward(X), from a list of X's atoms. `name` is the function's, for messages."""
    atoms = law.list_atoms(TINY)
    if _unlisted(law) > NEGLIGIBLE:
        raise LimitError(f"{law.short_text()} has too many atoms to apply {name} to each.")
    values, weights = forward(atoms), law.pmf(atoms)
    miscounted = abs(float(weights.sum()) - 1)  # where floats cannot tell its atoms apart
    report(miscounted, law.rtol, lambda: f"The list of the atoms of {law.short_text()}")
    undefined = ~np.isfinite(values)
    if weights[undefined].sum() > NEGLIGIBLE:
        worst = np.argmax(weights * undefined)
        raise _undefined(name, atoms[worst], weights[worst])
    return ComputedAtoms(values[~undefined], weights[~undefined])


def _undefined(name: str, atom: float, mass: float) -> ModelError:
    return ModelError(
        f"{name} is undefined or infinite at {atom:g}, which has a probability of {mass:.2g}."
    )


def _of_density(law: Distribution, function: Elementary) -> Distribution:
    """The law of function(X) for a continuous X, wrapped first if it spans many periods."""
    lower, upper = np.clip(law.support(), *function.domain)
    turns: Array = np.array(function.turns)
    if function.period:
        if (ends := _few_turns(law)) is None:
            return _of_density(Wrapped(law, function.period), function)
        lower, upper = ends
        turns = turns + np.pi * np.arange(np.floor(lower / np.pi) - 1, upper / np.pi + 1)
    edges = np.concatenate([[lower], turns[(turns > lower) & (turns < upper)], [upper]])
    left, right = edges[:-1] + 0.0, np.where(edges[1:] == 0, -0.0, edges[1:])  # as 1 / x needs
    branches = Branches(left, right, function.forward(left), function.forward(right))
    if function.period:  # tan rises from one pole to the next
        branches.first[np.abs(branches.first) > _POLE] = -np.inf
        branches.last[np.abs(branches.last) > _POLE] = np.inf
    if (branches.first == branches.last).all():  # it has saturated, as expit does far out
        return listed_image(Atoms(branches.inside[:1]), function.forward, function.name)
    if (known := known_logarithm(law, function)) is not None:
        return Logarithm(law, function, branches, known)
    return Image(law, function, branches)


def known_logarithm(law: Distribution, function: Elementary) -> Distribution | None:
    """The law of a member's logarithm, if the function is one and the family knows that law."""
    if not (function.name in LOGARITHMS and isinstance(law, Member)) or law.batch.loc.item():
        return None
    batch = law.batch
    if (known := batch.family.law_of_log(*(shape.item() for shape in batch.theta))) is None:
        return None
    return scaled(known, LOGARITHMS[function.name], function.forward(batch.scale).item())


def _few_turns(law: Distribution) -> tuple[float, float] | None:
    """A range that holds nearly all of the law in not too many turns, if there is one."""
    longest = _MOST_BRANCHES * np.pi
    if np.ptp(law.support()) < longest:
        return law.support()
    for tail in _FAR_TAILS if law.outline.spread < longest else ():
        (lower, upper), _ = with_inner_error(lambda: (law.ppf(tail), law.isf(tail)))  # noqa: B023
        if upper - lower < longest:  # out to whole turns, so that every value is reached
            widened = lower - 2 * np.pi, upper + 2 * np.pi
            return max(widened[0], law.support()[0]), min(widened[1], law.support()[1])
    return None
