"""Functions of discrete laws, and discrete functions of any law."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from mixloom.distributions.algebra.scaled import scaled
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.functions.elementary import Elementary
from mixloom.distributions.functions.parts import outline_from_draws
from mixloom.distributions.generic.averages import mean_of
from mixloom.distributions.generic.lattices import FUZZ, just_below
from mixloom.distributions.generic.quantiles import quantile
from mixloom.distributions.generic.tails import mass_between
from mixloom.distributions.outline import Outline
from mixloom.distributions.routes.answers import Kind, Query, other_tail
from mixloom.distributions.routes.router import Route
from mixloom.numerics.arrays import HUGE, Array
from mixloom.numerics.estimates import Estimate
from mixloom.numerics.simple_fractions import tidied


class DiscreteImage(Distribution):
    """g(X), for a discrete X with too many atoms to list, and a g that is monotone on them."""

    has_atoms, has_density = True, False

    def __init__(self, of: Distribution, function: Elementary) -> None:
        self._of, self._function = of, function
        self._inside = np.array([np.clip(of.support(), -HUGE, HUGE).mean()])
        first, last = self._image(np.array(of.support()))
        self._rising, self._ends = (
            bool(last > first),
            (float(min(first, last)), float(max(first, last))),
        )
        self.point_cost, self.rtol = 3 * of.point_cost, of.rtol

    def __repr__(self) -> str:
        return f"<{self._function.name} of {self._of.short_text()}>"

    def support(self) -> tuple[float, float]:
        return self._ends

    def find_outline(self) -> Outline:
        return outline_from_draws(self, marks=self._image(self._of.outline.marks))

    def routes_for(self, query: Query) -> Iterator[Route]:
        yield Route("change of variables", partial(self._changed, query.kind))

    def _changed(self, kind: Kind, y: Array) -> Estimate:
        atom = self._of.nearest_atom(self._preimage(y))
        gap = self._image(atom) - y
        hits = np.abs(gap) <= FUZZ * np.abs(y)
        if kind == "pmf":
            logs, errors = self._of.answer(kind, atom).estimate()
            return Estimate(np.where(hits, logs, -np.inf), errors)
        counts_as_low = (hits | (gap < 0)) == self._rising  # among the values of X
        split = np.where(counts_as_low, atom, just_below(self._of, atom))
        return self._of.answer(kind if self._rising else other_tail(kind), split).estimate()

    def _image(self, x: Array) -> Array:
        return tidied(self._function.forward(x))

    def _preimage(self, y: Array) -> Array:
        x = self._function.inverse(np.clip(y, self._ends[0], self._ends[1]), self._inside)
        return np.asarray(np.clip(x, -HUGE, HUGE))

    def nearest_atom(self, x: Array) -> Array:
        """Any atom that is nearer than the first guess lies within the same distance of x."""
        guess = self._image(self._of.nearest_atom(self._preimage(x)))
        opposite = self._preimage(2 * x - guess)
        for place in (self._preimage(guess) / 2 + opposite / 2, opposite):
            other = self._image(self._of.nearest_atom(place))
            guess = np.where(np.abs(other - x) < np.abs(guess - x), other, guess)
        return guess

    def list_atoms(self, tail: float) -> Array:
        atoms = np.unique(self._image(self._of.list_atoms(tail)))
        return np.asarray(atoms[np.isfinite(atoms)])

    def _invert(self, p: Array, from_above: bool) -> Array:
        if self._rising:
            return self._image(quantile(self._of, p, from_above))
        return self._image(-quantile(scaled(self._of, -1.0, 0.0), p, from_above))

    def find_moment(self, order: int, about: float) -> float:
        return mean_of(self._of, lambda x: (self._image(x) - about) ** order, np.empty(0))

    def _rvs(self, count: int, generator: "np.random.Generator") -> Array:
        return self._image(self._of.rvs(count, generator))


class Rounded(Distribution):
    """ceil(X) if `up`, and otherwise floor(X)."""

    has_atoms, has_density = True, False

    def __init__(self, of: Distribution, *, up: bool) -> None:
        self._of, self._up, self._round = of, up, np.ceil if up else np.floor
        self.point_cost, self.rtol = 4 * of.point_cost, of.rtol

    def __repr__(self) -> str:
        return f"{self._round.__name__}({self._of!r})"

    def find_outline(self) -> Outline:
        inner = self._of.outline
        ends = np.array(inner[:2])
        # A density never reaches its end, so a whole number there may be out of reach.
        reached = self._of.answer("pmf", ends).value > -np.inf
        lower, upper = self._round(np.where(reached, ends, np.nextafter(ends, ends[::-1])))
        lower, upper = np.where(np.isinf(ends), ends, [lower, upper]) + 0.0
        centre = float(np.clip(self._round(inner.centre), lower, upper))
        return Outline(
            lower, upper, centre, max(inner.spread, 1.0), marks=np.unique(self._round(inner.marks))
        )

    def routes_for(self, query: Query) -> Iterator[Route]:
        yield Route("change of variables", partial(self._changed, query.kind))

    def _changed(self, kind: Kind, y: Array) -> Estimate:
        whole = np.floor(y)
        if kind != "pmf":
            return self._of.answer(kind, self._last_of(whole)).estimate()
        logs, errors = mass_between(self._of, self._last_of(whole - 1), self._last_of(whole))
        return Estimate(np.where(whole == y, logs, -np.inf), errors)

    def _last_of(self, whole: Array) -> Array:
        """The largest x that rounds to each whole number."""
        return whole if self._up else just_below(self._of, whole + 1)

    def nearest_atom(self, x: Array) -> Array:
        return np.asarray(np.clip(np.round(x), *self.support()))

    def list_atoms(self, tail: float) -> Array:
        """A discrete law may reach only a few of the whole numbers in its range."""
        if self._of.has_density:
            return super().list_atoms(tail)
        return np.unique(self._round(self._of.list_atoms(tail)))

    def _rvs(self, count: int, generator: "np.random.Generator") -> Array:
        return np.asarray(self._round(self._of.rvs(count, generator)))
