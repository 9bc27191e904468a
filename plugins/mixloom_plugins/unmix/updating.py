"""Bayes's rule for a block of observations, under each form that a fitted law can have.

Every array has the observations along its last axis, and each is asked about one point of its own.
"""

import copy
from abc import ABC, abstractmethod
from typing import Self

import numpy as np
import scipy

from mixloom.kit import EPS, Array, Kind, first_crossing
from mixloom_plugins.unmix.kernels.kinds import Kernel
from mixloom_plugins.unmix.kernels.unimodal import Areas

_SLACK = 8 * EPS  # rounding must not carry a quantile past an atom
_TAIL_PRECISION = 1e-12  # of a quantile's probability, relative to that


class Updated(ABC):
    """The posteriors of some observations."""

    def take(self, rows: Array) -> Self:
        """Every attribute has the observations along its last axis."""
        taken = copy.copy(self)
        for name, value in vars(self).items():
            setattr(taken, name, value.take(rows) if isinstance(value, Areas) else value[..., rows])
        return taken

    @abstractmethod
    def value(self, kind: Kind, x: Array) -> Array: ...

    @abstractmethod
    def quantile(self, p: Array, from_above: bool) -> Array: ...

    @abstractmethod
    def mean_and_variance(self) -> Array: ...


def _memberships(kernel: Kernel, nodes: Array, weights: Array) -> Array:
    """Each node's posterior chance, in a column for each observation.

    An observation with a frequency of 0 may be impossible at every node, and learns nothing.
    """
    logs = kernel.logs(nodes[:, None])
    logs = np.where((logs == -np.inf).all(axis=0), 0.0, logs)
    shares = weights[:, None] * np.exp(logs - logs.max(axis=0))
    return np.asarray(shares / shares.sum(axis=0))


class OnPoints(Updated):
    """The fitted law has only atoms, on `nodes`, which are in order."""

    def __init__(self, kernel: Kernel, nodes: Array, weights: Array) -> None:
        self.masses = _memberships(kernel, nodes, weights)
        self.nodes = np.broadcast_to(nodes[:, None], self.masses.shape)

    def value(self, kind: Kind, x: Array) -> Array:
        if kind == "pdf":
            return np.zeros(x.size)
        counted = {"pmf": np.equal, "cdf": np.less_equal, "sf": np.greater}[kind](self.nodes, x)
        return np.asarray(self.masses.sum(axis=0, where=counted))

    def quantile(self, p: Array, from_above: bool) -> Array:
        below, above = self.masses.cumsum(axis=0), self.masses[::-1].cumsum(axis=0)[::-1]
        lower, upper = (1 - p, p) if from_above else (p, 1 - p)
        is_passed = np.where(
            lower <= upper,
            (below[:-1] < lower * (1 - _SLACK)) | (below[:-1] == 0),
            above[1:] > upper * (1 + _SLACK),
        )
        return np.asarray(self.nodes[is_passed.sum(axis=0), np.arange(p.size)])

    def mean_and_variance(self) -> Array:
        mean = (self.masses * self.nodes).sum(axis=0)
        return np.array([mean, (self.masses * (self.nodes - mean) ** 2).sum(axis=0)])


class WithOneAtom(Updated):
    """A density, and `mass` at `atom`."""

    atom: Array
    mass: Array

    @abstractmethod
    def continuous(self, kind: Kind, x: Array) -> Array:
        """The value without the atom's part."""

    @abstractmethod
    def support(self) -> Array: ...

    def bracket(self, tail: Array) -> Array:
        """Finite ends, with less than this mass beyond each."""
        return self.support()

    def value(self, kind: Kind, x: Array) -> Array:
        if kind == "pmf":
            return np.where(x == self.atom, self.mass, 0.0)
        has_atom = {"pdf": False, "cdf": self.atom <= x, "sf": self.atom > x}[kind]
        found = self.continuous(kind, x) + self.mass * has_atom
        return np.asarray(found if kind == "pdf" else found.clip(0, 1))

    def quantile(self, p: Array, from_above: bool) -> Array:
        lower, upper = (1 - p, p) if from_above else (p, 1 - p)
        least, most = self.support()
        x = np.where(lower == 0, least, np.where(upper == 0, most, self.atom))
        is_left = (lower > 0) & (lower < self.continuous("cdf", self.atom))
        is_right = (upper > 0) & (upper < self.continuous("sf", self.atom))
        sides: list[tuple[Kind, Array, Array]] = [
            ("cdf", lower <= upper, lower),
            ("sf", lower > upper, upper),
        ]
        for kind, is_smaller, tail in sides:
            if (rows := np.flatnonzero((is_left | is_right) & is_smaller)).size:
                x[rows] = self.take(rows).root(kind, tail[rows], is_left[rows])
        return x

    def root(self, kind: Kind, tail: Array, is_left: Array) -> Array:
        """Where the cdf or the sf equals `tail`, on the given side of the atom."""

        def excess(rows: Array, x: Array) -> Array:
            own = self if rows.size == tail.size else self.take(rows)
            return np.asarray((own.value(kind, x) - tail[rows]) * (1 if kind == "cdf" else -1))

        least, most = self.bracket(tail)
        lower = np.where(is_left, least, self.atom)
        upper = np.where(is_left, np.nextafter(self.atom, -np.inf), most)
        return first_crossing(excess, lower, upper, ftol=_TAIL_PRECISION * tail)


class Normals(WithOneAtom):
    """The fitted law is a mixture of normals about `centre`, and the kernel is a `Scale`.

    Given its scale, a true value is N(b x, b se**2), where b = scale**2 / (scale**2 + se**2).
    """

    def __init__(self, kernel: Kernel, scales: Array, weights: Array, centre: float) -> None:
        (x, se), scale = kernel.data, scales[:, None]
        root_of_b = np.where(scale > 0, scale / np.hypot(scale, se), 0.0)
        self.means, sds = centre + root_of_b**2 * x, root_of_b * se
        shares = _memberships(kernel, scales, weights)
        self.atom, self.mass = centre + np.where(se > 0, 0.0, x), shares.sum(0, where=sds == 0)
        self.shares, self.sds = np.where(sds > 0, shares, 0.0), np.where(sds > 0, sds, 1.0)

    def continuous(self, kind: Kind, x: Array) -> Array:
        z = (x - self.means) / self.sds
        if kind == "pdf":
            parts = np.exp(-z * z / 2) / (self.sds * np.sqrt(2 * np.pi))
        else:
            parts = scipy.special.ndtr(z if kind == "cdf" else -z)
        return np.asarray((self.shares * parts).sum(axis=0))

    def support(self) -> Array:
        return np.where(self.shares.any(axis=0), np.c_[[-np.inf, np.inf]], self.atom)

    def bracket(self, tail: Array) -> Array:
        reach = np.where(self.shares > 0, (1 - scipy.special.ndtri(tail)) * self.sds, 0.0)
        return np.array([(self.means - reach).min(axis=0), (self.means + reach).max(axis=0)])

    def mean_and_variance(self) -> Array:
        shift = (self.shares * (self.means - self.atom)).sum(axis=0)
        squares = self.sds**2 + (self.means - self.atom - shift) ** 2
        variance = (self.shares * squares).sum(axis=0) + self.mass * shift**2
        return np.array([self.atom + shift, variance])


class Steps(WithOneAtom):
    """The fitted law is unimodal, so its density is constant between neighbouring `ends`."""

    def __init__(self, areas: Areas, ends: Array, weights: Array, mode: float) -> None:
        cuts, tops = np.union1d(ends, [mode])[:, None], areas.grid.tops
        middles = (cuts[:-1] + cuts[1:]) / 2
        covers = (middles - mode) * (ends - middles) > 0
        heights = np.where(covers, weights / np.abs(ends - mode), 0.0).sum(axis=1)[:, None]
        masses = heights * areas.between(cuts[:-1], cuts[1:])
        at_mode = np.exp(areas.kernel.logs(np.array([[mode]]), tops)[0] - tops)
        mass = weights[ends == mode].sum() * at_mode
        total = mass + masses.sum(axis=0)
        self.areas, self.atom, self.mass = areas, np.full(tops.size, mode), mass / total
        self.cuts = np.broadcast_to(cuts, (cuts.size, tops.size))
        self.heights, self.masses = heights / total, masses / total

    def continuous(self, kind: Kind, x: Array) -> Array:
        inside, rows = x.clip(*self.support())[None], np.arange(x.size)
        piece = (self.cuts[1:-1] <= inside).sum(axis=0)
        if kind == "pdf":
            tops = self.areas.grid.tops
            likelihood = np.exp(self.areas.kernel.logs(inside, tops)[0] - tops)
            return np.where(x == inside[0], self.heights[piece, rows] * likelihood, 0.0)
        if kind == "cdf":
            is_whole = self.cuts[1:] <= self.cuts[piece, rows]
            part = self.areas.between(self.cuts[piece, rows][None], inside)
        else:
            is_whole = self.cuts[:-1] > self.cuts[piece, rows]
            part = self.areas.between(inside, self.cuts[piece + 1, rows][None])
        whole = self.masses.sum(axis=0, where=is_whole)
        return np.asarray(whole + self.heights[piece, rows] * part[0])

    def support(self) -> Array:
        return self.cuts[[0, -1]]

    def mean_and_variance(self) -> Array:
        """From the moments about each row's likeliest value, which keeps their digits."""
        lower, upper = self.cuts[:-1, :1], self.cuts[1:, :1]
        about = self.areas.grid.places
        first, second = (
            (self.heights * self.areas.between(lower, upper, power)).sum(axis=0)
            + self.mass * (self.atom - about) ** power
            for power in (1, 2)
        )
        return np.array([about + first, np.maximum(second - first**2, 0.0)])
