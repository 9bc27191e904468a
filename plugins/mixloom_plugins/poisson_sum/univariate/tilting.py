"""The Poisson sum of a tilted law: each point goes to the window of the tilt chosen for it.

With K the log transform, f(x) is exp(K(theta) - theta x) times the tilted density, so the window's
relative error is the answer's. A tail's transform is the density's divided by s.
"""

from functools import cached_property
from typing import Protocol

import numpy as np

from mixloom.kit import EPS, Array, Estimate, Kind, log_complement, log_sum
from mixloom_plugins.poisson_sum.settings import Settings
from mixloom_plugins.poisson_sum.terms.product import Product
from mixloom_plugins.poisson_sum.univariate.contour import Contour
from mixloom_plugins.poisson_sum.univariate.tilts import Tilt, TiltGrid
from mixloom_plugins.poisson_sum.univariate.window import Window

_INSIDE_THE_END = 0.25  # of a lattice step: on its last atom, a law's saddle point is infinite
_LARGE_EXPONENT = 30  # beyond it, expm1(s) is exp(s), which may overflow
_CHEAP_TRANSFORM = 10  # below this cost, a call's overhead is that of a few hundred values
_SMALL_TURN = 1e-2  # before it, only the recurrences at simple fractions of a turn lie ahead
_SIMPLE_ORDERS, _LARGEST_ORDER = range(2, 33), 10**5


class Shifted(Protocol):
    """The transform of a law less its `shift`."""

    shift: float

    def along(self, theta: float, t: Array) -> Array: ...
    def envelope(self, theta: float, t: Array) -> Array: ...


class Tilted:
    """The density, mass or tail of a sum, wherever its transform exists on that side.

    With `atoms`, the transform of the part on atoms and its log weight, that part is left out.
    """

    _step = 1.0  # between the places of its tilts

    def __init__(
        self,
        product: Product,
        kind: Kind,
        settings: Settings,
        *,
        lattice: bool = False,
        atoms: tuple[Shifted, float] | None = None,
        most_terms: int,
    ) -> None:
        self.product, self.kind, self.lattice, self.atoms = product, kind, lattice, atoms
        self.most_terms, self._settings = most_terms, settings
        self.is_cheap = product.cost < _CHEAP_TRANSFORM
        self._side = {"cdf": -1, "sf": 1}.get(kind, 0)
        centre, spread = product.outline.centre - product.shift, product.outline.spread
        self._grid = TiltGrid(self._log_transform, product.interval, centre, spread, self._side)
        self._windows: dict[complex, tuple[Tilt, Window | Contour]] = {}
        lower, upper = product.interval
        self._usable = {"cdf": lower < 0, "sf": upper > 0}.get(kind, lower < upper)

    def estimate(self, x: Array, floor: float = -np.inf) -> Estimate:
        """Logarithms and relative errors; the error is infinite where the series fails.

        Where Chernoff's bound is below `floor`, that bound is given.
        """
        logs, errors = np.full(x.size, -np.inf), np.full(x.size, np.inf)
        if not (self._usable and x.size):
            return Estimate(logs, errors)
        x = x - self.product.shift
        lower, upper = self._ends
        aim = np.clip(x, lower + _INSIDE_THE_END, upper - _INSIDE_THE_END) if self.lattice else x
        keys, vanished = np.full(x.size, np.nan + 0j), (bounds := self._grid.log_bounds(x)) < floor
        logs[vanished], errors[vanished] = bounds[vanished], 1.0
        if not vanished.all():
            places, steps = self._grid.choose(aim[~vanished], self._step)
            keys[~vanished] = places + 1j * steps
        for key in self._with_windows(np.unique(keys[~vanished]).tolist()):
            (theta, level, _), window = self._windows[key]
            rows = np.flatnonzero(keys == key)
            values, doubt = window.density(x[rows], self._settings.target)
            if self.atoms:  # what is left may be nothing but noise, and yet not matter
                values = np.where(np.isfinite(doubt), np.maximum(values, doubt), values)
            logs[rows] = np.log(np.maximum(values, 0.0)) + level - theta * x[rows]
            rounding = EPS * (abs(level) + np.abs(theta * x[rows])) + self.product.noise
            rounding += self.product.shift_error * (abs(theta) + 1 / self.product.outline.spread)
            errors[rows] = np.where(values > 0, doubt / values + rounding, np.inf)
        return Estimate(logs, np.fmin(errors + self.product.inherited_error(), np.inf))

    def noise_at(self, theta: float, level: float) -> float:
        """The rounding in the log transform, near its value `level` at theta."""
        return self.product.noise + EPS * (abs(level) + self.product.cancelled(theta))

    def summation(self, s: Array) -> Array:
        """The log of the factor that turns the transform of a density into that of its tail."""
        if not self._side:
            return np.zeros_like(s)
        if self.lattice:
            return np.where(s.real > _LARGE_EXPONENT, -s, -np.log(self._side * np.expm1(s)))
        return np.asarray(-np.log(self._side * s))

    @cached_property
    def _ends(self) -> tuple[float, float]:
        """The support of what is inverted; a tail goes on for ever on its inner side."""
        lower, upper = (end - self.product.shift for end in self.product.outline[:2])
        if self._side > 0:
            return -np.inf, upper - self.lattice
        return lower, np.inf if self._side else upper

    def _log_transform(self, theta: Array) -> Array:
        return np.asarray(self.product.real(theta) + self.summation(theta))

    def _with_windows(self, keys: list[complex]) -> list[complex]:
        """Those of the keys, each a place + 1j * step, for which there can be a window."""
        if new := [key for key in keys if key not in self._windows]:
            tilts = self._grid.tilts(np.real(new), np.imag(new), self._ends)
            for key, tilt in zip(new, tilts, strict=True):
                if (window := self._window(tilt)) is not None:
                    self._windows[key] = tilt, window
        return [key for key in keys if key in self._windows]

    def _window(self, tilt: Tilt) -> Window | Contour | None:
        if not (np.isfinite([*tilt.bulk, tilt.level]).all() and tilt.bulk.sd > 0):
            return None
        line = _Line(self, tilt.theta, tilt.level)
        return Window(line, tilt.bulk, self._settings.period, self.lattice)


class Bent(Tilted):
    """The same tilts, each with a contour in place of a series. For a product that `continues`."""

    _step = 2.0  # a contour is no slower beside a kink, so it serves points further from its bulk

    def _window(self, tilt: Tilt) -> Contour | None:
        theta, level, bulk = tilt
        singular = np.array([*self.product.interval, *([0.0] if self._side else [])])
        width = float(np.fmin(np.abs(singular - theta).min(), np.divide(1, bulk.sd)))

        def logs(s: Array) -> Array:
            at = theta + s
            return np.asarray(self.product.continued(at) + self.summation(at) - level)

        noise = self.noise_at(theta, level)
        if not (np.isfinite(level) and width > 0):
            return None
        return Contour(logs, width, noise, is_cheap=self.is_cheap)


class _Line:
    """The transform along the line Re s = theta, as a window needs it."""

    def __init__(self, owner: Tilted, theta: float, level: float) -> None:
        self._owner, self._theta, self._level = owner, theta, level
        self.noise = owner.noise_at(theta, level)
        self.most_terms = owner.most_terms
        self.fewest_terms = 256 if owner.is_cheap else 16
        self.at_zero = 1.0
        if owner.atoms:
            self.at_zero = float(np.exp(self.logs(np.zeros(1))[0]).real)

    def logs(self, t: Array) -> Array:
        owner, s = self._owner, self._theta + 1j * t
        logs = owner.product.along(self._theta, t) - self._level
        if owner.atoms:
            product, log_share = owner.atoms
            on_atoms = product.along(self._theta, t) + (product.shift - owner.product.shift) * s
            subtracted = on_atoms + log_share - self._level + 1j * np.pi
            logs = log_sum(np.stack([logs, subtracted]), axis=0)
        return np.asarray(logs + owner.summation(s))

    def least_frequency(self) -> float:
        return 0.0 if self._owner.lattice else self._owner.product.frequency_of_atoms

    def ceiling(self, t: float) -> float:
        owner = self._owner
        if owner.lattice:
            turns, sizes = self._recurrences
            return float(sizes[turns > t].max(initial=0.0)) if t < _SMALL_TURN else 1.0
        if not owner.product.may_recur:
            return 0.0
        at = np.array([t])
        logs = owner.product.envelope(self._theta, at) - self._level
        if owner.atoms:  # the atoms' share never dies away, and is not part of this series
            on_atoms = owner.atoms[0].envelope(self._theta, at) + owner.atoms[1] - self._level
            on_atoms += (owner.atoms[0].shift - owner.product.shift) * self._theta
            logs = logs + log_complement(on_atoms - logs)
        return float(np.exp(logs + owner.summation(self._theta + 1j * at).real)[0])

    @cached_property
    def _recurrences(self) -> tuple[Array, Array]:
        """A lattice law's cf comes back only near simple fractions of a turn."""
        steps = {round(abs(term.factor)) for term in self._owner.product.terms}
        orders = sorted({*_SIMPLE_ORDERS, *(step for step in steps if 1 < step < _LARGEST_ORDER)})
        fractions = [np.arange(1, order // 2 + 1) / order for order in orders]
        turns = np.unique(np.concatenate(fractions))
        return 2 * np.pi * turns, np.exp(self.logs(2 * np.pi * turns).real)
