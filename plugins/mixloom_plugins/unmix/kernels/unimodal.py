"""Mixing laws with one peak.

Each is a mixture of an atom at its mode and of uniform laws that end there (Khinchin, 1938). So
fitting one is like fitting any mixing law, with another kernel: its t is a uniform law's other end,
and its likelihood is the user's kernel's, averaged over the true values from the mode to t.
"""

from typing import Any, Self

import numpy as np
import scipy

from mixloom.kit import Array, blocks
from mixloom_plugins.unmix.kernels.grid import Grid, too_precise
from mixloom_plugins.unmix.kernels.kinds import CELLS_AT_ONCE, Kernel, Location

_RULE = np.polynomial.legendre.leggauss(7)  # cells are halved until it is exact
_RULE_ERROR = 1e-10  # in one cell, as a share of the narrowest peak that the row could have
_MOST_HALVINGS = 40  # a cell is then 1e-12 of what it was
_MOST_KEPT_CELLS = 10**8  # of integrals: 800 MB

_NORMAL_RULE = np.polynomial.legendre.leggauss(48)  # exact to rounding, across the whole reach
_NORMAL_REACH = 9.0  # in standard errors, beyond which a normal's mass is below rounding
_NARROW = 1e-3  # in standard errors: a difference of cdfs across less would lose its digits


class Areas:
    """Integrals of each row's likelihood over t, in units of exp(tops).

    Gauss's rule does each cell of the grid, which must cover all the t that are asked for.
    """

    def __init__(self, kernel: Kernel, grid: Grid, totals: dict[int, Array] | None = None) -> None:
        self.kernel, self.grid, self._totals = kernel, grid, totals or {}

    @staticmethod
    def of(kernel: Kernel, grid: Grid) -> "Areas":
        return (NormalAreas if isinstance(kernel, Location) else Areas)(kernel, grid)

    @property
    def limits(self) -> tuple[float, float]:
        return float(self.grid.nodes[0]), float(self.grid.nodes[-1])

    def take(self, rows: Array | slice) -> Self:
        totals = {power: each[:, rows] for power, each in self._totals.items()}
        return type(self)(self.kernel.take(rows), self.grid.take(rows), totals)

    def refined(self) -> Self:
        """With the cells halved in which the rule is not yet exact, and their integrals kept."""
        nodes = self.grid.nodes
        for rows in blocks(len(self.kernel), CELLS_AT_ONCE // nodes.size):
            own, lower, upper, sizes = self.take(rows), nodes[:-1, None], nodes[1:, None], None
            for _ in range(_MOST_HALVINGS):
                middle, whole = (lower + upper) / 2, own.by_rule(lower, upper, 0)
                halves = own.by_rule(lower, middle, 0) + own.by_rule(middle, upper, 0)
                if sizes is None:  # of the cells on either side of each row's peak
                    at = np.searchsorted(nodes, own.grid.places) + np.c_[[-1, 0]]
                    sizes = np.take_along_axis(halves, at.clip(0, len(halves) - 1), 0).sum(axis=0)
                is_poor = (np.abs(whole - halves) > _RULE_ERROR * (sizes + halves)).any(axis=1)
                if not is_poor.any():
                    break
                lower, middle, upper = lower[is_poor], middle[is_poor], upper[is_poor]
                nodes = np.union1d(nodes, middle)
                lower, upper = np.vstack([lower, middle]), np.vstack([middle, upper])
            if nodes.size * len(self.kernel) > _MOST_KEPT_CELLS:
                raise too_precise()
        found = type(self)(self.kernel, self.grid._replace(nodes=nodes))
        found.running_totals(0)
        return found

    def between(self, lower: Array, upper: Array, power: int = 0) -> Array:
        """The integral of the likelihood times (t - the likeliest t)**power, for each observation.

        Each end is a column, or has an entry for each observation, as t does in `Kernel.logs`.
        """
        nodes, totals = self.grid.nodes, self.running_totals(power)
        first = np.searchsorted(nodes, lower).clip(max=nodes.size - 1)
        last = (np.searchsorted(nodes, upper, "right") - 1).clip(min=0)
        start = np.minimum(nodes[first], upper)
        stop = np.maximum(nodes[last], start)
        rows = np.arange(len(self.kernel))
        whole = np.where(last > first, totals[last, rows] - totals[first, rows], 0.0)
        return np.asarray(
            whole + self.by_rule(lower, start, power) + self.by_rule(stop, upper, power)
        )

    def running_totals(self, power: int) -> Array:
        """Outward from the node nearest to 0, so that a plateau at either end costs no digits."""
        if power not in self._totals:
            nodes = self.grid.nodes[:, None]
            totals = np.zeros((nodes.size, len(self.kernel)))
            split = int(np.abs(nodes).argmin())
            for rows in blocks(len(self.kernel), CELLS_AT_ONCE // nodes.size):
                cells = self.take(rows).by_rule(nodes[:-1], nodes[1:], power)
                totals[split + 1 :, rows] = cells[split:].cumsum(axis=0)
                totals[:split, rows] = -cells[:split][::-1].cumsum(axis=0)[::-1]
            self._totals[power] = totals
        return self._totals[power]

    def by_rule(self, lower: Array, upper: Array, power: int, rule: Any = _RULE) -> Array:
        half, tops = (upper - lower) / 2, self.grid.tops
        total = np.zeros((len(half), tops.size))
        if (used := half.any(axis=1)).any():
            lower, half = np.broadcast_to(lower, half.shape)[used], half[used]
            for point, weight in zip(*rule, strict=True):
                t = lower + half * (1 + point)
                values = np.exp(self.kernel.logs(t, tops) - tops) * (weight * half)
                total[used] += values * (t - self.grid.places) ** power if power else values
        return total


class NormalAreas(Areas):
    """Those of the kernel `location`, which come from the normal cdf and need no grid."""

    @property
    def limits(self) -> tuple[float, float]:
        return self.kernel.limits

    def refined(self) -> Self:
        return self

    def between(self, lower: Array, upper: Array, power: int = 0) -> Array:
        x, se = self.kernel.data
        if power:
            reach = x - _NORMAL_REACH * se, x + _NORMAL_REACH * se
            return self.by_rule(lower.clip(*reach), upper.clip(*reach), power, _NORMAL_RULE)
        middle, half = np.abs((lower + upper) / 2 - x) / se, (upper - lower) / 2 / se
        # By symmetry the interval may lie on the left, where the cdf keeps its digits.
        a, b = (lower - x) / se, (upper - x) / se
        masses = scipy.special.ndtr(np.minimum(b, -a)) - scipy.special.ndtr(np.minimum(a, -b))
        masses *= np.sqrt(2 * np.pi)
        if (is_narrow := half < _NARROW).any():
            z, half = middle[is_narrow].clip(max=1 / _NARROW), half[is_narrow]
            masses[is_narrow] = 2 * half * np.exp(-z * z / 2) * (1 + (z * z - 1) * half**2 / 6)
        return np.asarray(masses * se)


class Unimodal(Kernel):
    """The kernel of `areas`, averaged from the mode to t."""

    def __init__(self, areas: Areas, mode: float) -> None:
        self.areas, self.mode = areas, mode
        self.data, self.limits = areas.kernel.data, areas.limits

    def take(self, rows: Array | slice) -> Self:
        return type(self)(self.areas.take(rows), self.mode)

    def logs(self, t: Array, tops: Array | None = None) -> Array:
        areas = self.areas.between(np.minimum(t, self.mode), np.maximum(t, self.mode))
        own_tops = self.areas.grid.tops
        logs = np.log(areas.clip(min=0) / np.abs(t - self.mode)) + own_tops
        if (is_atom := t == self.mode).any():
            at_the_mode = self.areas.kernel.logs(np.array([[self.mode]]), own_tops)
            logs = np.where(is_atom, at_the_mode, logs)
        return np.asarray(logs)
