"""A sum's density, mass or tail from its tilted law, wherever the mgf exists on that side.

With K the log transform, f(x) is exp(K(theta) - theta x) times the density of the law that is
tilted by exp(theta x). The tilt puts that law's bulk at x, where an inversion has a small relative
error, and that is then the answer's too. Points that lie near each other share a tilt.

Tilts come from a fixed grid. A tilt's *place* is its position on it, and its *step* is the spacing
of the places there. `heavy` says, for the lower side and the upper, whether its tail is too heavy.
"""

from abc import ABC, abstractmethod

import numpy as np

from mixloom.kit import EPS, Array, Estimate, Kind, Query, log_complement, total
from mixloom_plugins.poisson_sum.settings import Settings
from mixloom_plugins.poisson_sum.terms.product import Product
from mixloom_plugins.poisson_sum.terms.transform import SumTransform
from mixloom_plugins.poisson_sum.univariate.contour import Contour
from mixloom_plugins.poisson_sum.univariate.integrand import Integrand, LeftOut
from mixloom_plugins.poisson_sum.univariate.saddles import Tilt, TiltGrid
from mixloom_plugins.poisson_sum.univariate.window import Window

MOST_SERIES_WORK = 2e7
"""Of one series: about a second."""

_FEWEST_TERMS = 2048  # that a series may take, however slow its transform
_MOST_TERMS = 2**19  # however quick, since each point is summed over them all
_MOST_LATTICE_TERMS = 2**22  # there, a series that is summed in full is exact
_INSIDE_THE_END = 0.25  # of a lattice step: on its last atom, a law's saddle point is infinite
_BULK = 1.5  # in spreads: so far into a heavy side, the other tail loses a digit or two
_LOG_VANISHED = -1500.0  # as a plain number, what lies below such a bound is 0 in any units


class Tilted(ABC):
    """A subclass says how each tilted law is inverted."""

    _step = 1.0  # between the places of its tilts

    def __init__(self, whole: SumTransform, settings: Settings, left_out: LeftOut | None) -> None:
        self._whole, self._settings, self._left_out = whole, settings, left_out
        self._grids: dict[Kind, TiltGrid] = {}
        self._inversions: dict[tuple[Kind, complex], tuple[Tilt, Window | Contour | None]] = {}

    @abstractmethod
    def _inversion(self, integrand: Integrand, tilt: Tilt) -> Window | Contour | None:
        """None if that tilt cannot be used."""

    def estimate(self, query: Query, heavy: list[bool], x: Array) -> Estimate:
        """Except on a side that is `heavy`. The other side then serves the bulk too.

        Of the two tails, the smaller is inverted. The error is infinite where that fails.
        """
        outline, floor = self._whole.outline, -np.inf if query.past_underflow else _LOG_VANISHED
        if query.is_tail and self._whole.on_lattice:
            x = np.floor(x)
        is_below = x < outline.centre + (heavy[1] - heavy[0]) * _BULK * outline.spread
        is_light = ~np.where(is_below, *heavy)
        wanted: dict[Kind, Array] = {query.kind: is_light}
        if query.is_tail:
            wanted = {"cdf": is_light & is_below, "sf": is_light & ~is_below}
        logs, errors = np.full(x.size, np.nan), np.full(x.size, np.inf)
        for kind, rows in wanted.items():
            if not rows.any():
                continue
            own, error = self._with_the_rest(kind, x[rows], self._inverted(kind, x[rows], floor))
            logs[rows] = own if kind == query.kind else log_complement(own)
            scale = 1.0 if kind == query.kind else np.exp(own - logs[rows])
            errors[rows] = np.where(own > -np.inf, error * scale, np.inf)
        return Estimate(logs, np.fmin(errors, np.inf))

    def _with_the_rest(self, kind: Kind, x: Array, found: Estimate) -> Estimate:
        if self._left_out is None:
            return found
        logs, errors = total([found, *self._left_out.values(kind, x)])
        return Estimate(logs, np.where(found.error < np.inf, errors, np.inf))

    def _inverted(self, kind: Kind, x: Array, floor: float) -> Estimate:
        """Where Chernoff's bound is below `floor`, that bound is given."""
        whole = self._whole
        logs, errors = np.full(x.size, -np.inf), np.full(x.size, np.inf)
        lower, upper = whole.interval
        if not {"cdf": lower < 0, "sf": upper > 0}.get(kind, lower < upper):
            return Estimate(logs, errors)
        if kind not in self._grids:
            self._grids[kind] = TiltGrid(Integrand(whole, kind, self._left_out))
        x = x - whole.shift
        bounds = self._grids[kind].log_bounds(x)
        vanished = bounds < floor
        logs[vanished], errors[vanished] = bounds[vanished], 1.0
        keys = np.full(x.size, np.nan + 0j)
        if not vanished.all():
            keys[~vanished] = self._chosen_tilts(kind, x[~vanished])
        for key in np.unique(keys[~vanished]).tolist():
            tilt, inversion = self._inversions[kind, key]
            if inversion is None:
                continue
            rows = np.flatnonzero(keys == key)
            values, doubts = inversion.density(x[rows], self._settings.target)
            if self._left_out:  # what remains may be nothing but noise, and yet not matter
                values = np.where(np.isfinite(doubts), np.maximum(values, doubts), values)
            logs[rows] = np.log(np.maximum(values, 0.0)) + tilt.level - tilt.theta * x[rows]
            rounding = EPS * (abs(tilt.level) + np.abs(tilt.theta * x[rows])) + whole.noise
            rounding += whole.shift_error * (abs(tilt.theta) + 1 / whole.outline.spread)
            errors[rows] = np.where(values > 0, doubts / values + rounding, np.inf)
        return Estimate(logs, np.fmin(errors + whole.inherited_error(), np.inf))

    def _chosen_tilts(self, kind: Kind, x: Array) -> Array:
        """Each point's key among the inversions: its tilt's place, plus 1j times the step there."""
        grid = self._grids[kind]
        if self._whole.on_lattice:
            lower, upper = grid.integrand.support()
            x = np.clip(x, lower + _INSIDE_THE_END, upper - _INSIDE_THE_END)
        places, steps = grid.choose(x, self._step)
        keys = places + 1j * steps
        if new := [key for key in np.unique(keys).tolist() if (kind, key) not in self._inversions]:
            for key, tilt in zip(new, grid.tilts(np.real(new), np.imag(new)), strict=True):
                self._inversions[kind, key] = tilt, self._inversion(grid.integrand, tilt)
        return keys


class Series(Tilted):
    """By Poisson sums, each of at most so many terms."""

    def __init__(
        self,
        whole: SumTransform,
        settings: Settings,
        most_terms: int,
        left_out: LeftOut | None = None,
    ) -> None:
        super().__init__(whole, settings, left_out)
        self._most_terms = most_terms

    def _inversion(self, integrand: Integrand, tilt: Tilt) -> Window | None:
        if not (np.isfinite(tilt).all() and tilt.sd > 0):
            return None
        return Window(integrand, tilt, self._settings.period, self._most_terms)


def terms_within(work: float, whole: SumTransform) -> int:
    """How many terms of a series that work pays for. A lattice always gets the most."""
    if whole.on_lattice:
        return int(np.clip(MOST_SERIES_WORK / whole.cost, _FEWEST_TERMS, _MOST_LATTICE_TERMS))
    return int(np.clip(work / whole.cost, _FEWEST_TERMS, _MOST_TERMS))


class Contours(Tilted):
    """By bent contours, for a product that `continues`."""

    _step = 2.0  # a contour is no slower beside a kink, so it serves points further from its bulk

    def __init__(self, product: Product, settings: Settings) -> None:
        super().__init__(product, settings, None)
        self._continued = product.continued

    def _inversion(self, integrand: Integrand, tilt: Tilt) -> Contour | None:
        singular = np.array([*integrand.interval, *([0.0] if integrand.side else [])])
        width = float(np.fmin(np.abs(singular - tilt.theta).min(), np.divide(1, tilt.sd)))
        if not (np.isfinite(tilt.level) and width > 0):
            return None

        def logs(s: Array) -> Array:
            at = tilt.theta + s
            return np.asarray(self._continued(at) + integrand.summation(at) - tilt.level)

        noise = integrand.noise_at(tilt.theta, tilt.level)
        return Contour(logs, width, noise, is_cheap=integrand.is_cheap)
