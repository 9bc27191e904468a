"""The posterior of each unknown, which is the mixture over another of its conditional posterior.

A *sheet* is one choice of atoms for some unknowns, on which the others are *free* and have a
density. A *part* holds sheets with the same free unknowns, and a heavy one only those that matter.
"""

from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np

import mixloom
from mixloom import Distribution, storable
from mixloom.kit import Array, ignoring_warnings
from mixloom_plugins.bayes.joint.laws import Fitted, PosteriorLaw
from mixloom_plugins.bayes.joint.model import JointModel
from mixloom_plugins.bayes.joint.sheets import Sheets

_HELD_BEYOND = 1e-10  # in so small a tail of the other unknown, the conditional stays as it is
_BUILDING_COST = 1000.0  # of a conditional: a strategy then interpolates between a few of them
_NOTHING = np.empty(0)


def fit_marginal(model: JointModel, unknown: int, tolerance: float) -> Fitted:
    """Even a light sheet counts if it is an atom of this unknown, whose mass can be asked for."""
    parts = [part for part in model.heavy_parts if unknown in part.free]
    parts += [part for part in model.parts if unknown not in part.free]
    return _fit(model, unknown, parts, tolerance)


def _fit_conditional(
    model: JointModel, unknown: int, other: int, value: float, tolerance: float
) -> Fitted:
    """Given that the other unknown has this value, which may be one of its atoms."""
    on_atoms = [part for part in model.parts if other not in part.free]
    on_atoms = [part.take(part.values[:, other] == value) for part in on_atoms]
    if parts := [part for part in on_atoms if part.count]:
        return _fit(model, unknown, parts, tolerance)
    parts = [part for part in model.heavy_parts if other in part.free]
    known = model.axes[other].chart.to_line(np.array([value]))
    return _fit(model, unknown, parts, tolerance, [other], known)


def _fit(
    model: JointModel,
    unknown: int,
    parts: list[Sheets],
    tolerance: float,
    first: Sequence[int] = (),
    known: Array = _NOTHING,
) -> Fitted:
    nests = [model.nest(part, [*first, unknown]) for part in parts if unknown in part.free]
    atoms = [
        (part.values[:, unknown], model.masses(part, tolerance, first, known))
        for part in parts
        if unknown not in part.free
    ]
    return Fitted.of(nests, model.axes[unknown], tolerance, atoms, known)


@storable("marginal_posterior")
class Marginal(PosteriorLaw):
    """`mixing` is the posterior of the `other` unknown, over which it is a mixture."""

    def __init__(
        self,
        model: JointModel,
        unknown: int,
        other: int,
        mixing: Distribution,
        *law: Any,
        **named: Any,
    ) -> None:
        super().__init__(*law, **named)
        self._model, self._unknown, self._other, self._mixing = model, unknown, other, mixing

    def _state(self) -> dict[str, Any]:
        names = "model", "unknown", "other", "mixing"
        return super()._state() | {name: getattr(self, f"_{name}") for name in names}

    def _moment_and_error(self, order: int, about: float) -> tuple[float, float]:
        """A tail may look too heavy as far as it was followed, and yet be cut off by the prior."""
        value, error = super()._moment_and_error(order, about)
        prior = self._model.priors[self._model.names[self._unknown]]
        is_doubtful = not np.isfinite(value) and np.isfinite(prior.moment(order))
        return value, np.inf if is_doubtful else error

    def summary_row(self, roughest: float) -> list[float]:
        """Its median, mean, sd and 95% interval. A moment with a larger error is NaN."""

        def moment(order: int, about: float) -> float:
            value, error = self._moment_and_error(order, about)
            return value if error <= roughest else np.nan

        median, lower, upper = self.ppf([0.5, 0.025, 0.975])
        mean = median + moment(1, median)
        sd = np.sqrt(moment(2, mean if np.isfinite(mean) else median))
        return [median, mean, sd, lower, upper]

    def as_compound(self) -> Distribution:
        """The same law, as `direct` takes it. Any third unknown is integrated out."""
        with ignoring_warnings():
            ends = self._mixing.ppf(_HELD_BEYOND), self._mixing.isf(_HELD_BEYOND)
        at = cache(self._given)
        latent = {self._model.names[self._other]: self._mixing}
        return mixloom.compound(lambda value: at(float(np.clip(value, *ends))), **latent)

    def _given(self, value: float) -> PosteriorLaw:
        model, names = self._model, self._model.names
        name = f"posterior of {names[self._unknown]} at {names[self._other]} = {value:g}"
        fit = partial(_fit_conditional, model, self._unknown, self._other, value)
        fitted, _ = model.as_closely_as_affordable(fit, f"the {name}")
        law = PosteriorLaw(*fitted.arguments(name, doubt=0.0))
        if not self._mixing.has_atoms:
            law.point_cost = _BUILDING_COST
        return law


def mixed_over(model: JointModel, unknown: int) -> int:
    """The other unknown that needs the fewest bins: one with atoms, or the least correlated."""
    others = [each for each in range(len(model.names)) if each != unknown]
    part = model.heaviest_sheet
    if len(part.free) < len(model.names):
        return min(others, key=lambda each: each in part.free)
    rows = part.peaks.roots[0, 0] / part.peaks.spreads[0, 0, :, None]
    return min(others, key=lambda each: abs(rows[each] @ rows[unknown]))
