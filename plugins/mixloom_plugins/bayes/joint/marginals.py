"""The posterior of each unknown, which is the mixture over another of its conditional posterior."""

from functools import cache
from typing import Any

import numpy as np

import mixloom
from mixloom import Distribution, storable
from mixloom.kit import ignoring_warnings
from mixloom_plugins.bayes.joint.laws import Fitted, PosteriorLaw
from mixloom_plugins.bayes.joint.model import JointModel, Sheets

_HELD_BEYOND = 1e-10  # in so small a tail of the other unknown, the conditional stays as it is
_BUILDING_COST = 1000.0  # of a conditional: a strategy then interpolates between a few of them


def fit_marginal(model: JointModel, unknown: int, tolerance: float) -> Fitted:
    nests = [model.nest(part, [unknown]) for part in model.heavy_parts if unknown in part.free]
    atoms = [
        (part.values[:, unknown], model.masses(part, np.empty(0), [], tolerance))
        for part in model.parts
        if unknown not in part.free
    ]
    return Fitted.of(nests, model.axes[unknown], tolerance, atoms)


def _fit_conditional(
    model: JointModel, unknown: int, other: int, value: float, tolerance: float
) -> Fitted:
    parts: list[Sheets] = [
        part.take(part.values[:, other] == value) for part in model.parts if other not in part.free
    ]
    first, known = [], np.empty(0)
    if not (parts := [part for part in parts if len(part.values)]):
        parts = [part for part in model.heavy_parts if other in part.free]
        first, known = [other], model.axes[other].chart.to_line(np.array([value]))
    nests = [model.nest(part, [*first, unknown]) for part in parts if unknown in part.free]
    atoms = [
        (part.values[:, unknown], model.masses(part, known, first, tolerance))
        for part in parts
        if unknown not in part.free
    ]
    return Fitted.of(nests, model.axes[unknown], tolerance, atoms, known)


@storable("marginal_posterior")
class Marginal(PosteriorLaw):
    """`mixing` is the posterior of the `other` unknown, over which it is a mixture."""

    def __init__(
        self, model: JointModel, unknown: int, other: int, mixing: Distribution, **law: Any
    ) -> None:
        super().__init__(**law)
        self._model, self._unknown, self._other, self._mixing = model, unknown, other, mixing

    def _state(self) -> dict[str, Any]:
        names = "model", "unknown", "other", "mixing"
        return super()._state() | {name: getattr(self, f"_{name}") for name in names}

    def moment_and_error(self, order: int, about: float) -> tuple[float, float]:
        """A tail may look too heavy as far as it was followed, and yet be cut off by the prior."""
        value, error = super().moment_and_error(order, about)
        prior = self._model.priors[self._model.names[self._unknown]]
        is_doubtful = not np.isfinite(value) and np.isfinite(prior.moment(order))
        return value, np.inf if is_doubtful else error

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
        fitted, _ = model.as_closely_as_affordable(
            lambda tolerance: _fit_conditional(model, self._unknown, self._other, value, tolerance),
            f"the {name}",
        )
        law = PosteriorLaw(**fitted.state(name, fitted.total))
        if not self._mixing.has_atoms:
            law.point_cost = _BUILDING_COST
        return law


def mixed_over(model: JointModel, unknown: int) -> int:
    """The other unknown that needs the fewest bins: one with atoms, or the least correlated."""
    others = [each for each in range(len(model.names)) if each != unknown]
    part = model.heaviest_part
    if unknown not in part.free or not set(others) <= set(part.free):
        return min(others, key=lambda each: each in part.free)
    rows = part.peaks.roots[0, 0] / part.peaks.spreads[0, 0, :, None]
    return min(others, key=lambda each: abs(rows[each] @ rows[unknown]))
