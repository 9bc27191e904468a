"""The posterior of an effect as a law: its density is fitted on panels when it is first asked for.

Values have a relative error of 1e-6 down to tails of about 1e-10. Further out they come with a
warning, and past the last panel they are only extrapolated.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from mixloom import Guarantee, storable
from mixloom.kit import NORMAL_IQR, Array, Estimate, Kind, PanelLaw, Query, Route, log_panels
from mixloom_plugins.meta_analysis.fields import Labelled
from mixloom_plugins.meta_analysis.heterogeneity import missing_moment, tail_index
from mixloom_plugins.meta_analysis.numerical.effects import (
    FIRST_STUDY,
    MU,
    PREDICTIVE,
    EffectDensity,
)
from mixloom_plugins.meta_analysis.numerical.joint import TOLERANCE, Joint

GUARANTEE = Guarantee("relative_error", TOLERANCE, proven=False)

_OF_PANELS = 5e-8  # their tolerance, which is about that of the joint posterior's own panels
_LEAST_TAIL = 1e-10  # tails keep their relative accuracy down to this
_INSIDE = 1e-11  # of a panel's width: so short a move changes no digit that counts
_LOG_UNSEEN = -650.0  # where the grid has no panel: the density is tiny there, but not surely 0
_LEAST_ERROR = 1e-9  # that of the studies' own integrals


@storable("meta_numerical_posterior")
class NumericalPosterior(PanelLaw):
    """The posterior of mu, of a new study's effect, or of one study's own.

    `column` says which: `MU`, `PREDICTIVE`, or `FIRST_STUDY` plus the study's place.
    """

    guarantee = GUARANTEE
    rtol = TOLERANCE
    table_tolerance = TOLERANCE / 100
    _doubt = 10 * np.exp(log_panels.LOG_LEFT_OUT)  # what the panels over mu and tau may have missed

    def __init__(self, joint: Joint, column: int) -> None:
        self._joint, self._column = joint, column
        prior, tau = joint.mu_prior, joint.tau_prior
        # An effect is blurred by tau unless that is 0. Only where it is 0 do mu's atoms show.
        self._is_blurred = column != MU and (isinstance(tau, str) or tau.support()[1] > 0)
        may_be_sharp = column == MU or (not isinstance(tau, str) and tau.pmf(0.0) > 0)
        self.has_density = prior is None or prior.has_density or self._is_blurred
        self.has_atoms = prior is not None and prior.has_atoms and bool(may_be_sharp)

    def __repr__(self) -> str:
        return f"<posterior, from {self._joint.data.y.size} studies>"

    def _state(self) -> dict[str, Any]:
        return {"joint": self._joint, "column": self._column}

    def support(self) -> tuple[float, float]:
        prior = self._joint.mu_prior
        return (-np.inf, np.inf) if prior is None or self._is_blurred else prior.support()

    def routes_for(self, query: Query) -> Iterator[Route]:
        if query.kind == "pdf" and np.isfinite(self.support()).any():
            yield Route("quadrature", partial(self._estimate, "pdf"))
            yield Route("weighted sum", self._beside_an_end, final=True)
        else:
            yield from super().routes_for(query)

    def _beside_an_end(self, x: Array) -> Estimate:
        """The curve never reaches an end of the support, which is infinitely far on its axis."""
        logs, errors = self._density(x)
        logs[np.isin(x, self.support())] += np.log(2)  # no panel beyond it gives the other half
        errors = errors + self._error + self._from_doubt("pdf", x, logs)
        return Estimate(np.where(logs > -np.inf, logs, np.nan), errors)

    def _from_doubt(self, kind: Kind, x: Array, logs: Array) -> Array:
        """The relative error at x from the mass that the panels may have missed, `_doubt`.

        That mass is taken to be no atom, and to be spread evenly across the whole curve.
        """
        if kind == "pmf" or (curve := self._curve) is None:
            return np.full(x.size, np.inf if kind == "pdf" and self.has_density else 0.0)
        length = np.ptp(curve.to_x(curve.edges)) if kind == "pdf" else 1.0
        return np.asarray(np.minimum(self._doubt / length * np.exp(-logs), 1.0))

    @cached_property
    @np.errstate(all="ignore")
    def _density(self) -> EffectDensity:
        return EffectDensity(self._joint, self._column)

    @cached_property
    def _atoms(self) -> Array:  # type: ignore[override]
        return self._joint.grid.atoms if self.has_atoms else np.empty(0)

    @cached_property
    def _masses(self) -> Array:  # type: ignore[override]
        logs = self._density.log_masses if self.has_atoms else np.empty(0)
        return np.array([logs, np.zeros(logs.size)])

    @cached_property
    def _error(self) -> float:  # type: ignore[override]
        return float(self._joint.grid.evidence.error[0]) + _LEAST_ERROR

    @cached_property
    @np.errstate(all="ignore")
    def _curve(self) -> log_panels.Curve | None:  # type: ignore[override]
        """The density, fitted on panels; None if the posterior has none."""
        if not (self._is_blurred or self._joint.grid.over_mu.row.size):
            return None  # the prior has only atoms, or the data have left mass only on those
        axis = log_panels.Axis.between(*self.support(), self._corners())
        stretch, edges = self._first_edges(axis)

        def log_f(_: Array, u: Array, __: Array) -> Estimate:
            # A panel's outer nodes move in a little, so that at a jump each is on its own side.
            margin = _INSIDE * (u[:, -1:] - u[:, :1])
            u = u.clip(u[:, :1] + margin, u[:, -1:] - margin)
            logs, errors = self._density(axis.chart.from_line(u).ravel()).reshape(u.shape)
            logs += axis.log_slope(u)
            return Estimate(np.fmax(logs, _LOG_UNSEEN), np.where(logs > _LOG_UNSEEN, errors, 1.0))

        tolerance = np.array([_OF_PANELS])
        panels, _ = log_panels.fit_lines(log_f, axis, stretch, edges, tolerance, _LEAST_TAIL)
        return log_panels.Curve.of(axis, stretch, panels, 0.0)

    def _corners(self) -> Array:
        """Where the prior on mu leaves a kink, or shows that it has another peak."""
        if (prior := self._joint.mu_prior) is None:
            return np.empty(0)
        outline, atoms = prior.outline, self._joint.grid.atoms
        return np.concatenate([outline.kinks, outline.marks, prior.support(), atoms])

    def _first_edges(self, axis: log_panels.Axis) -> tuple[log_panels.Stretch, Array]:
        """Around the effect's bulk, as the normal approximation has it; and at every corner."""
        grid, data = self._joint.grid, self._joint.data
        mu, logs = grid.over_mu.nodes.ravel(), grid.over_mu.log_terms.ravel()
        if self._is_blurred:
            mu = np.append(mu, np.tile(grid.atoms, grid.tau.size))
            logs = np.append(logs, grid.log_masses)
        first, centre, third = _quartiles(axis.chart.to_line(mu), np.exp(logs - logs.max()))
        tau = _quartiles(grid.tau, grid.weights)[1] if self._is_blurred else 0.0
        width = np.hypot((third - first) / NORMAL_IQR, tau) or self._joint.least_error
        further = axis.stops[1:-1]
        if self._is_blurred and (study := self._column - FIRST_STUDY) >= 0:
            # A study that conflicts with the rest has a peak at mu, or at its estimate, or both.
            y, se = data.y[study], data.se[study]
            further, kept = np.append(further, [centre, y]), 1 / (1 + (se / width) ** 2)
            centre, width = centre + kept * (y - centre), se * np.sqrt(kept)
        stretch, edges = log_panels.first_edges(*np.reshape([centre, width, 0.0], (3, 1, 1)))
        further = stretch.to_v(further)[0]
        return stretch, np.append(edges, further[np.abs(further) > edges.max()])[None]

    def _moment_and_error(self, order: int, about: float) -> tuple[float, float]:
        """Which moments exist is known from tau's tail, however far the panels reach."""
        joint, study = self._joint, self._column - FIRST_STUDY
        # An effect that nothing bounds on both sides spreads with tau, and shares its tail.
        is_bounded = self._column == MU and joint.mu_prior is not None
        is_bounded = joint.data.is_informative[study] if study >= 0 else is_bounded
        if not is_bounded and order > tail_index(joint.tau):
            return missing_moment(order), 0.0
        if self._column == PREDICTIVE and order <= 2:
            of_mu = NumericalPosterior(joint, MU).moment_about(order, about)
            return of_mu + (joint.tau.moment(2) if order == 2 else 0.0), 0.0
        value, error = super()._moment_and_error(order, about)
        return value, error if np.isfinite(value) else np.inf


@storable("meta_numerical_posteriors")
class NumericalPosteriors(Labelled):
    """Several of one fit. What they share is stored only once."""

    def __init__(self, joint: Joint, columns: Iterable[int]) -> None:
        self._joint, self._columns = joint, list(columns)
        super().__init__(NumericalPosterior(joint, column) for column in self._columns)

    def _state(self) -> dict[str, Any]:
        return {"joint": self._joint, "columns": self._columns}


def _quartiles(values: Array, weights: Array) -> Array:
    return np.quantile(values, [0.25, 0.5, 0.75], weights=weights, method="inverted_cdf")
