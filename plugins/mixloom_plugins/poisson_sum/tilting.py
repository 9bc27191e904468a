"""Choosing the tilt for each point, so that the Poisson sum is accurate relatively.

The best tilt minimises K(theta) - theta x, where K is the log transform. Tilts come from a fixed
ladder, halved in step where need be, so that nearby points share one window and its cf values.
"""

from functools import cached_property

import numpy as np

from mixloom.kit import EPS, Array, Integral, Kind, log_complement, log_sum
from mixloom_plugins.poisson_sum.product import Product
from mixloom_plugins.poisson_sum.settings import Settings
from mixloom_plugins.poisson_sum.window import ALIASING, Bulk, Window

_HIGHEST_RUNG = 1000
_MOST_LOSS = 16.0  # in K, over a rung on either side; the tilt then loses at most a factor e**2
_PROBES = np.array([1 / 8, 1 / 2, 1, 2, 3, 5, 8, 14, 30])


class Tilted:
    """The density, mass or tail of a sum, wherever its transform exists on that side.

    With `atoms`, the transform of the part on atoms and its log weight, that part is left out.
    """

    def __init__(
        self,
        product: Product,
        kind: Kind,
        settings: Settings,
        *,
        lattice: bool = False,
        atoms: tuple[Product, float] | None = None,
        most_terms: int,
    ) -> None:
        self.product, self.kind, self.lattice, self.atoms = product, kind, lattice, atoms
        self.most_terms, self._settings = most_terms, settings
        self._side = {"cdf": -1, "sf": 1}.get(kind, 0)
        self._levels: dict[float, float] = {}
        self._windows: dict[tuple[float, float], Window | None] = {}
        lower, upper = product.interval
        # Rungs count outwards: for a tail from 0, and for a density both ways from no tilt.
        self._first = 0 if self._side else -_HIGHEST_RUNG if lower < 0 else 1
        self._last = _HIGHEST_RUNG if self._side or upper > 0 else -1
        self.usable = upper > 0 if self._side > 0 else lower < 0 if self._side else lower < upper
        if self._side or lower < 0 < upper:
            self._start = 0
        else:
            self._start = self._first if upper > 0 else self._last

    def logs(self, x: Array) -> Integral:
        """Logarithms and relative errors; the error is infinite where the series fails."""
        logs, errors = np.full(x.size, -np.inf), np.full(x.size, np.inf)
        if not (self.usable and x.size):
            return Integral(logs, errors)
        x = x - self.product.shift
        aim = np.clip(x, self._ends[0] + 0.25, self._ends[1] - 0.25) if self.lattice else x
        rungs, steps = self._choose(aim)
        for rung, step in np.unique(np.column_stack([rungs, steps]), axis=0).tolist():
            if (rung, step) not in self._windows:
                self._windows[rung, step] = self._window(rung, step)
            if (window := self._windows[rung, step]) is not None:
                rows = np.flatnonzero((rungs == rung) & (steps == step))
                level, tilt = self._levels[rung], self._theta(np.array(rung)) * x[rows]
                values, doubt = window.density(x[rows], self._settings.target)
                logs[rows] = np.log(np.maximum(values, 0.0)) + level - tilt
                rounding = EPS * (abs(level) + np.abs(tilt)) + self.product.noise
                errors[rows] = np.where(values > 0, doubt / values + rounding, np.inf)
        return Integral(logs, np.nan_to_num(errors, nan=np.inf, posinf=np.inf))

    def summation(self, s: Array) -> Array:
        """The log of the factor that turns the transform of a density into that of its tail."""
        if not self._side:
            return np.zeros_like(s)
        if self.lattice:
            return np.where(s.real > 30, -s, -np.log(self._side * np.expm1(s)))
        return np.asarray(-np.log(self._side * s))

    @cached_property
    def _ends(self) -> tuple[float, float]:
        """The support of what is inverted; a tail goes on for ever on its inner side."""
        lower, upper = (end - self.product.shift for end in self.product.shape[:2])
        return -np.inf if self._side > 0 else lower, np.inf if self._side < 0 else upper - (
            self.lattice and self._side > 0
        )

    def _theta(self, rung: Array) -> Array:
        """Each rung doubles the tilt, or halves its distance from the end of the interval."""
        size = self._side * 2.0 ** (rung + 1) if self._side else 3.5 * np.sinh(rung * np.log(2))
        free = size / self.product.shape.spread
        lower, upper = self.product.interval
        return np.where(
            free == 0, 0.0, 1 / (1 / free + 1 / np.where(free > 0, abs(upper), -abs(lower)))
        )

    def _level(self, rungs: Array) -> Array:
        """K at each rung; infinite where it cannot be had."""
        if new := [rung for rung in np.unique(rungs).tolist() if rung not in self._levels]:
            theta = self._theta(np.array(new))
            levels = self.product.real(theta) + self.summation(theta)
            self._levels.update(
                zip(new, np.where(np.isfinite(levels), levels, np.inf), strict=True)
            )
        distinct, back = np.unique(rungs, return_inverse=True)
        return np.array([self._levels[rung] for rung in distinct.tolist()])[back].reshape(
            rungs.shape
        )

    def _objective(self, rungs: Array, x: Array) -> Array:
        return np.asarray(self._level(rungs) - self._theta(rungs) * x)

    def _choose(self, x: Array) -> tuple[Array, Array]:
        """For each x, a rung whose tilt is good enough, and the ladder's step there."""
        reach = 3
        while True:
            ladder = np.arange(
                max(self._start - reach, self._first), min(self._start + reach, self._last) + 1.0
            )
            ladder = ladder[np.argsort(self._theta(ladder), kind="stable")]
            gaps = np.diff(self._theta(ladder))
            slopes = np.diff(self._level(ladder)) / gaps
            sound = np.isfinite(slopes) & (gaps > 1e-13 * np.abs(self._theta(ladder[1:])))
            if not sound.any():
                return np.full(x.size, float(self._start)), np.ones(x.size)
            kept = np.flatnonzero(sound)
            index = kept[0] + np.searchsorted(np.maximum.accumulate(slopes[kept]), x)
            ends = [
                (index == kept[0]).any() and sound[0],
                (index == kept[0] + kept.size).any() and sound[-1],
            ]
            if not any(
                hit and ladder[end] not in (self._first, self._last)
                for hit, end in zip(ends, (0, -1), strict=True)
            ):
                break
            reach *= 2
        rungs, steps = ladder[index], np.ones(x.size)
        rows = np.arange(x.size)
        for _ in range(40):
            around = np.clip(
                rungs[rows, None] + steps[rows, None] * [-1, 0, 1], self._first, self._last
            )
            losses = self._objective(around, x[rows, None])
            bend = losses[:, 0] - 2 * losses[:, 1] + losses[:, 2]
            if not (
                rows := rows[(bend > _MOST_LOSS + 1e-13 * np.abs(losses[:, 1])) & np.isfinite(bend)]
            ).size:
                break
            steps[rows] /= 2
            around = np.clip(
                rungs[rows, None] + steps[rows, None] * [-1, 0, 1], self._first, self._last
            )
            rungs[rows] = around[
                np.arange(rows.size), self._objective(around, x[rows, None]).argmin(axis=1)
            ]
        return rungs, steps

    def _window(self, rung: float, step: float) -> Window | None:
        rungs = rung + step * np.concatenate([-_PROBES[::-1], _PROBES])
        if not self._side:  # past no tilt, the other side may be heavy
            rungs = np.clip(
                rungs, min(self._first, 0) if self._first > 0 else self._first, max(self._last, 0)
            )
        theta, level = float(self._theta(np.array(rung))), float(self._level(np.array([rung]))[0])
        gaps, rises = self._theta(rungs) - theta, self._level(rungs) - level
        before, after = (rises / gaps)[_PROBES.size - 1 : _PROBES.size + 1]
        below, above = gaps[_PROBES.size - 1 : _PROBES.size + 1]
        variance = 2 * (after - before) / (above - below)
        # Chernoff's bound, at the best of the neighbouring tilts, on either side.
        reach = np.where(np.isfinite(rises), (rises + ALIASING) / gaps, np.nan)
        lower = max(np.nanmax(reach[gaps < 0], initial=-np.inf), self._ends[0])
        upper = min(np.nanmin(reach[gaps > 0], initial=np.inf), self._ends[1])
        bulk = Bulk(before - variance * below / 2, np.sqrt(variance), lower, upper)
        if not (np.isfinite([*bulk, level]).all() and bulk.sd > 0):
            return None
        return Window(_Line(self, theta, level), bulk, self._settings.period, self.lattice)


class _Line:
    def __init__(self, owner: Tilted, theta: float, level: float) -> None:
        self._owner, self._theta, self._level = owner, theta, level
        self.noise = owner.product.noise + EPS * abs(level)
        self.most_terms = owner.most_terms
        self.fewest_terms = 256 if owner.product.cost < 10 else 16
        self.at_zero = 1.0
        if owner.atoms:
            self.at_zero = float(np.exp(self.logs(np.zeros(1))[0]).real)

    def logs(self, t: Array) -> Array:
        owner, s = self._owner, self._theta + 1j * t
        logs = owner.product.along(self._theta, t) - self._level
        if owner.atoms:
            product, log_share = owner.atoms
            on_atoms = product.along(self._theta, t) + (product.shift - owner.product.shift) * s
            logs = log_sum(
                np.stack([logs, on_atoms + log_share - self._level + 1j * np.pi]), axis=0
            )
        return np.asarray(logs + owner.summation(s))

    def ceiling(self, t: float) -> float:
        owner = self._owner
        if owner.lattice:
            turns, sizes = self._revivals
            return float(sizes[turns > t].max(initial=0.0)) if t < 1e-2 else 1.0
        if not owner.product.revives:
            return 0.0
        at = np.array([t])
        logs = owner.product.envelope(self._theta, at) - self._level
        if owner.atoms:  # the atoms' share never dies away, and is not part of this series
            on_atoms = owner.atoms[0].real(np.array([self._theta])) + owner.atoms[1] - self._level
            on_atoms += (owner.atoms[0].shift - owner.product.shift) * self._theta
            logs = logs + log_complement(on_atoms - logs)
        return float(np.exp(logs + owner.summation(self._theta + 1j * at).real)[0])

    @cached_property
    def _revivals(self) -> tuple[Array, Array]:
        """A lattice law's cf comes back only near simple fractions of a turn."""
        steps = {round(abs(term.factor)) for term in self._owner.product.terms}
        orders = sorted({*range(2, 33), *(step for step in steps if 1 < step < 10**5)})
        turns = np.unique(
            np.concatenate([np.arange(1, order // 2 + 1) / order for order in orders])
        )
        return 2 * np.pi * turns, np.exp(self.logs(2 * np.pi * turns).real)
