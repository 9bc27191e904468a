"""A law known only by its log density, up to a constant.

Its peaks are found by a search (see `survey`), and the constant and the tails by quadrature. The
constant's error is part of every answer's.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from mixloom.distributions.core.base import Distribution
from mixloom.distributions.generic.densities import where_died_out
from mixloom.distributions.generic.regions import interval_of_one_peak
from mixloom.distributions.generic.survey import every_scale, outline_of_density
from mixloom.distributions.generic.tails import DensityTails
from mixloom.distributions.outline import Outline
from mixloom.distributions.routes.answers import Kind, Query
from mixloom.distributions.routes.router import Route
from mixloom.errors import ModelError
from mixloom.numerics.arrays import Array, has_nan
from mixloom.numerics.estimates import Estimate, estimate_of
from mixloom.numerics.integrals.quadrature import integrate
from mixloom.numerics.work import charge


class Unnormalised(Distribution):
    """A subclass gives `_log_kernel`, the log density up to a constant."""

    point_cost = 1000.0
    table_tolerance = 1e-12

    def __init__(self, lower: float, upper: float) -> None:
        self._limits = lower, upper

    @property
    def log_total(self) -> float:
        """The logarithm of the normalising constant."""
        log_total, error = self._normaliser
        Estimate(np.zeros(1), error).checked("The normalising constant", self.rtol)
        return float(log_total)

    def _log_kernel(self, x: Array) -> Array | Estimate:
        raise NotImplementedError

    def _scan(self) -> Array:
        """Where to look for peaks."""
        return every_scale(*self._limits)

    def _known_kinks(self) -> Array:
        return np.empty(0)

    def find_outline(self) -> Outline:
        return outline_of_density(
            lambda x: self._raw_kernel(x).log_value,
            self._limits,
            self._scan(),
            self._known_kinks(),
            self.short_text,
        )

    def _cost_of(self, kind: Kind) -> float:
        return 1.0 if kind == "pdf" else self.point_cost

    def routes_for(self, query: Query) -> Iterator[Route]:
        if query.is_tail:
            yield from self._tails.routes(query.kind)
        else:
            log_total, error = self._normaliser
            yield Route("formula", lambda x: self._kernel(x).times(Estimate(-log_total, error)))

    @cached_property
    def _tails(self) -> DensityTails:
        return DensityTails(self)

    def _shortest(self, confidence: float) -> tuple[float, float]:
        return interval_of_one_peak(self, confidence)

    def _raw_kernel(self, x: Array) -> Estimate:
        charge(x.size)
        return estimate_of(self._log_kernel, x)

    def _kernel(self, x: Array) -> Estimate:
        """The log kernel, with 0 in place of a NaN wherever the density has died out."""
        found = self._raw_kernel(x)
        if has_nan(found.log_value):
            rows, outline = np.flatnonzero(np.isnan(found.log_value)), self.outline
            bulk = outline.centre + outline.spread * np.array([-0.25, 0.0, 0.25])
            level = np.fmax.reduce(self._raw_kernel(bulk).log_value) + np.log(outline.spread)

            def log_f(_: Array, points: Array) -> Array:
                return np.asarray(
                    self._raw_kernel(points.ravel()).log_value.reshape(points.shape) - level
                )

            bearings = outline.lower, outline.upper, outline.centre, outline.spread
            died_out, errors = where_died_out(log_f, *np.broadcast_arrays(x[rows], *bearings))
            found = Estimate(found.log_value, found.error + np.zeros(x.size))
            found.log_value[rows[died_out]], found.error[rows[died_out]] = -np.inf, errors[died_out]
        return found

    @cached_property
    def _normaliser(self) -> Estimate:
        # Quadrature asks for fewer digits of what underflows, so the kernel is taken at its level.
        outline = self.outline
        level = np.nan_to_num(
            self._kernel(np.array([outline.centre])).log_value[0], posinf=0, neginf=0
        )
        total = integrate(
            lambda _, x: self._kernel(x.ravel()).reshape(x.shape).times(-level),
            outline.points[None],
            outline.spread,
        ).times(level)
        if not np.isfinite(total.log_value[0]):
            raise ModelError(f"{self!r} cannot be normalised: its integral is not finite.")
        return total.reshape(())
