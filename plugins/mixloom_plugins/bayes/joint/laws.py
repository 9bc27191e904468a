"""The law of one quantity under a joint posterior: a fitted density, some atoms, or both."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from mixloom import Distribution, Guarantee, storable
from mixloom.kit import (
    EPS,
    TINY,
    Array,
    Atoms,
    Estimate,
    Kind,
    ModelError,
    Outline,
    Query,
    Route,
    charge,
    log_sum,
    total,
    total_along,
)
from mixloom_plugins.bayes.joint.axes import Axis
from mixloom_plugins.bayes.joint.curve import SLIVER, Curve
from mixloom_plugins.bayes.joint.model import TOLERANCE
from mixloom_plugins.bayes.joint.nest import Nest, fit_next

ON_EVENTS = 'An event must be text, with one or two of <, >, <= and >=: "(a > 0) & (b < 1)".'

_NOTHING = np.empty(0)
_LEAST_TAIL, _LEAST_TAIL_IF_DEAR = 1e-10, 1e-5  # tails keep their relative accuracy down to these
_QUARTILES = np.log([0.25, 0.5, 0.75])
_LOG_SLIGHT = -25.0  # a corner in so small a tail is not worth knowing


class Fitted(NamedTuple):
    """What the integrals have given, normalised by their own `total`."""

    total: Estimate
    curve: Curve | None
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
        axis: Axis,
        tolerance: float,
        atoms: Sequence[tuple[Array, Estimate]],
        known: Array = _NOTHING,
        *,
        is_dear: bool = False,
    ) -> "Fitted":
        """The quantity is the nests' coordinate after the `known`. Its atoms may repeat."""
        values, logs, errors = np.hstack([np.empty((3, 0)), *([x, *mass] for x, mass in atoms)])
        whole = total_along(Estimate(logs[None], errors[None]), axis=1)
        curve = None
        if nests:
            least = _LEAST_TAIL_IF_DEAR if is_dear else _LEAST_TAIL
            least = np.sqrt(tolerance) if tolerance > TOLERANCE else least
            stretch, (panels, area) = fit_next(nests, axis, known, tolerance, least)
            whole = total([whole, area])
            if area.log_value[0] > -np.inf:
                curve = Curve.of(axis, stretch, panels, whole.log_value[0])
        if not np.isfinite(whole.log_value[0]):
            raise ModelError(
                "posterior: no density could be found. Its mass lies on a set that is too thin to "
                f"integrate, or a formula has steps. {ON_EVENTS}"
            )
        shares = np.exp(logs - whole.log_value)
        values, group = np.unique(values[shares > 0], return_inverse=True)
        masses, doubts = (np.bincount(group, x[shares > 0]) for x in (shares, shares * errors))
        return cls(whole.reshape(()), curve, values, np.array([np.log(masses), doubts / masses]))

    def state(self, name: str, evidence: Estimate) -> dict[str, Any]:
        """For a law. Its total must be the evidence; what their errors do not explain is doubt."""
        gap = abs(float(np.expm1(-abs(self.total.log_value - evidence.log_value))))
        doubt = gap if gap > self.total.error + evidence.error else 0.0
        given = {"name": name, "curve": self.curve, "atoms": self.atoms, "masses": self.masses}
        return given | {
            "limits": self.limits,
            "error": float(self.total.error),
            "doubt": doubt + self.unlisted,
        }


@storable("posterior_law")
class PosteriorLaw(Distribution):
    """`error` is relative, and comes from its total. `doubt` is a mass that may be misplaced."""

    rtol, table_tolerance, point_cost = TOLERANCE, 1e-7, 8.0

    def __init__(
        self,
        name: str,
        curve: Curve | None,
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

    def list_atoms(self, tail: float) -> Array:
        return self._atoms

    def nearest_atom(self, x: Array) -> Array:
        return self._discrete.nearest_atom(x)

    @cached_property
    def _discrete(self) -> Atoms:
        return Atoms(self._atoms, np.exp(self._masses[0] - self._masses[0].max()))

    def find_outline(self) -> Outline:
        if (curve := self._curve) is None:
            lower, upper = self.support()
            return self._discrete.outline._replace(lower=lower, upper=upper)
        share = curve.tail(np.array([np.inf]), above=False).log_value
        first, centre, third = curve.quantiles(share + _QUARTILES, above=False)
        lower, upper = self.support()
        marks = curve.to_x(curve.edges)
        tails = np.minimum(*(curve.tail(marks, above=side).log_value for side in (False, True)))
        widths = np.diff(curve.edges, prepend=-np.inf, append=np.inf)
        is_corner = (widths[1:] < SLIVER) & (widths[1:] < widths[:-1])
        is_corner[:-1] &= widths[1:-1] <= widths[2:]
        is_inside = (marks > lower) & (marks < upper) & (tails > _LOG_SLIGHT)
        kinks, is_wide = marks[is_inside & is_corner], widths[1:] > np.sqrt(SLIVER)
        return Outline(lower, upper, centre, third - first, kinks, marks[is_inside & is_wide])

    def routes_for(self, query: Query) -> Iterator[Route]:
        yield Route("quadrature", partial(self._estimate, query.kind), final=True)

    def _estimate(self, kind: Kind, x: Array) -> Estimate:
        charge(self.point_cost * x.size)
        parts = [Estimate(np.full(x.size, -np.inf), np.zeros(x.size))]
        if (curve := self._curve) and kind != "pmf":
            parts.append(curve.density(x) if kind == "pdf" else curve.tail(x, above=kind == "sf"))
        if self.has_atoms and kind != "pdf":
            parts.append(self._of_atoms(kind, x))
        logs, errors = total(parts[1:] or parts)
        log_masses = logs + np.log(self.outline.spread) if kind == "pdf" else logs
        if self._doubt:
            doubts = np.minimum(self._doubt * np.exp(-np.minimum(log_masses, 0)), 1 / TINY)
            if kind == "pmf" and self.has_atoms:  # between two atoms, there is surely none
                doubts[(logs == -np.inf) & (x > self._atoms[0]) & (x < self._atoms[-1])] = 0.0
            errors = errors + doubts
        return Estimate(logs if kind == "pdf" else np.minimum(logs, 0.0), errors + self._error)

    def _of_atoms(self, kind: Kind, x: Array) -> Estimate:
        logs, errors = self._masses
        found = self._discrete.answer(kind, x).value + log_sum(logs)
        doubts = logs + np.log(errors + EPS)
        doubt = Atoms(self._atoms, np.exp(doubts - doubts.max())).answer(kind, x).value
        return Estimate(found, np.nan_to_num(np.exp(doubt + log_sum(doubts) - found)))

    def _invert(self, p: Array, from_above: bool) -> Array:
        if self.has_atoms or self._curve is None:
            return super()._invert(p, from_above)
        x, is_upper = np.empty(p.size), (p < 0.5) == from_above
        sides: tuple[tuple[Kind, Array], ...] = ("cdf", ~is_upper), ("sf", is_upper)
        for kind, rows in sides:
            x[rows] = self._curve.quantiles(np.log(np.minimum(p, 1 - p)[rows]), above=kind == "sf")
            self._estimate(kind, x[rows]).checked(f"A quantile of {self!r}", self.rtol)
        return x

    def find_moment(self, order: int, about: float) -> float:
        value, error = self.moment_and_error(order, about)
        Estimate(np.zeros(1), np.array(error)).checked(f"A moment of {self!r}", self.rtol)
        return value

    def moment_and_error(self, order: int, about: float) -> tuple[float, float]:
        terms = np.exp(self._masses[0]) * (self._atoms - about) ** order
        value, error = self._curve.moment(order, about) if self._curve else (0.0, 0.0)
        if (size := np.abs(terms).sum()) > 0:
            error += np.abs(terms) @ self._masses[1] / (size + np.nan_to_num(abs(value)))
        error += self._error + self._doubt
        is_guessed = not np.isfinite(value) and error > TOLERANCE
        return float(value + terms.sum()), np.inf if is_guessed else float(error)
