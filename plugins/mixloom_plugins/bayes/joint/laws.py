"""The law of one quantity under a joint posterior: a fitted density, some atoms, or both.

Its integrals give their own total, which must equal the evidence. That is an independent check,
since each quantity takes the unknowns in another order or in other coordinates. A *nest* is
one such set of integrals, one inside another. The *curve* is the log density, fitted in pieces.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mixloom import Guarantee, storable
from mixloom.kit import Array, Estimate, ModelError, PanelLaw, log_panels, total, total_along
from mixloom_plugins.bayes.joint.model import TOLERANCE
from mixloom_plugins.bayes.joint.nest import Nest, fit_next

ON_EVENTS = 'An event must be text, with one or two of <, >, <= and >=: "(a > 0) & (b < 1)".'

_NOTHING = np.empty(0)
_LEAST_TAIL = 1e-10  # tails keep their relative accuracy down to this, as the manual promises
_LEAST_TAIL_IF_DEAR = 1e-5  # the same, where each density takes a triple integral or many roots


@storable("posterior_curve")
class PosteriorCurve(log_panels.Curve):
    """The same curve, under a name by which it can be stored."""


class Fitted(NamedTuple):
    """What the integrals have given, normalised by their own `total`."""

    total: Estimate
    curve: PosteriorCurve | None
    atoms: Array
    masses: Array
    """A row of log masses, and one of their errors."""
    limits: Array = _NOTHING
    unlisted: float = 0.0
    """The mass that is left out, such as that of further atoms out to the `limits`."""

    @classmethod
    def of(
        cls,
        nests: Sequence[Nest],
        axis: log_panels.Axis,
        tolerance: float,
        atoms: Sequence[tuple[Array, Estimate]],
        known: Array = _NOTHING,
        *,
        is_dear: bool = False,
    ) -> "Fitted":
        """The law from integrals of its density, and from `atoms`, which may repeat.

        The quantity is the nests' next coordinate after those that are `known`.
        """
        values, logs, errors = np.hstack([np.empty((3, 0)), *([x, *mass] for x, mass in atoms)])
        whole = total_along(Estimate(logs[None], errors[None]), axis=1)
        curve = None
        if nests:
            least = _LEAST_TAIL_IF_DEAR if is_dear else _LEAST_TAIL
            least = np.sqrt(tolerance) if tolerance > TOLERANCE else least
            stretch, panels, area = fit_next(nests, axis, known, tolerance, least)
            whole = total([whole, area])
            if area.log_value[0] > -np.inf:
                curve = PosteriorCurve.of(axis, stretch, panels, whole.log_value[0])
        if not np.isfinite(whole.log_value[0]):
            raise ModelError(
                "posterior: no density could be found. Its mass lies on a set that is too thin to "
                f"integrate, or a formula has steps. {ON_EVENTS}"
            )
        shares = np.exp(logs - whole.log_value)
        values, group = np.unique(values[shares > 0], return_inverse=True)
        masses, doubts = (np.bincount(group, x[shares > 0]) for x in (shares, shares * errors))
        return cls(whole.reshape(()), curve, values, np.array([np.log(masses), doubts / masses]))

    def doubt(self, evidence: Estimate) -> float:
        """The mass that is left out, and any gap from the evidence that no error explains."""
        gap = abs(float(np.expm1(-abs(self.total.log_value - evidence.log_value))))
        return self.unlisted + (gap if gap > self.total.error + evidence.error else 0.0)

    def arguments(self, name: str, doubt: float) -> tuple[Any, ...]:
        """The arguments that make a `PosteriorLaw` of it."""
        error = float(self.total.error)
        return name, self.curve, self.atoms, self.masses, self.limits, error, doubt


@storable("posterior_law")
class PosteriorLaw(PanelLaw):
    """The posterior of a formula in the unknowns, or of a new observation."""

    rtol = TOLERANCE
    table_tolerance = TOLERANCE / 10

    def __init__(
        self,
        name: str,
        curve: PosteriorCurve | None,
        atoms: Array,
        masses: Array,
        limits: Array,
        error: float,
        doubt: float,
    ) -> None:
        self._name, self._curve, self._atoms, self._masses = name, curve, atoms, masses
        self._limits, self._error, self._doubt = limits, error, doubt
        self.has_density, self.has_atoms = curve is not None, bool(atoms.size)
        self.guarantee = Guarantee("relative_error", max(TOLERANCE, error + doubt), proven=False)

    def __repr__(self) -> str:
        return f"<{self._name}>"

    def _state(self) -> dict[str, Any]:
        names = "name", "curve", "atoms", "masses", "limits", "error", "doubt"
        return {name: getattr(self, f"_{name}") for name in names}

    def support(self) -> tuple[float, float]:
        ends = np.hstack([self._atoms, self._limits, self._curve.support if self._curve else []])
        return float(ends.min()), float(ends.max())
