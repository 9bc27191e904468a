"""The law of a product of two independent laws, as one of them averaged over the other.

The integrand is positive, so the tails keep their relative accuracy. An atom at 0 is split off
first. Slow laws are tabulated.
"""

from collections.abc import Iterator
from functools import cached_property, partial
from itertools import permutations
from math import comb

import numpy as np

from mixloom.distributions.algebra.scaled import scaled
from mixloom.distributions.basic.atoms import Atoms, ComputedAtoms
from mixloom.distributions.basic.tabulated import fast_version
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.functions.mapping import by_sign
from mixloom.distributions.functions.parts import (
    QUADRATURES_AT_ONCE,
    OfLaws,
    Parts,
    break_points,
    joined,
    outline_from_draws,
    split,
)
from mixloom.distributions.generic.ends import densities_beside_zero
from mixloom.distributions.generic.expectation import USUAL_TAIL, expect, weighted
from mixloom.distributions.generic.lattices import distinct_atoms, just_below, nearest_of, snap
from mixloom.distributions.outline import Outline
from mixloom.distributions.routes.answers import Kind, Query, other_tail
from mixloom.distributions.routes.router import Route
from mixloom.distributions.tables.pairs import table_of_product
from mixloom.distributions.tables.table import (
    NESTED_LAW,
    TABLE_FLOOR,
    DensityTable,
    is_slow,
)
from mixloom.errors import LimitError
from mixloom.numerics.arrays import TINY, Array, blocks
from mixloom.numerics.estimates import TOLERANCE, Estimate, total
from mixloom.numerics.sampling import Scores
from mixloom.numerics.simple_fractions import tidied

_MOST_PAIRS = 4 * 10**6  # of atoms; it bounds the memory
_MOST_KINKS = 64  # beyond these, they are only places to look
_MOST_BREAKS = 200  # each is a further piece of every quadrature
_MARKS_OF_ONE_PEAK = 8  # a law with more marks has several peaks
_LOG_SOUND = TABLE_FLOOR + 100  # below this, what the tables have dropped may matter


def product(first: Distribution, second: Distribution) -> Distribution:
    return joined(
        (weight * share, _of_parts(part, other))
        for weight, part in _parts(first)
        for share, other in _parts(second)
    )


def _parts(law: Distribution) -> Parts:
    """The law's discrete and continuous parts, with any atom at 0 as a part of its own."""
    parts: Parts = []
    for weight, part in split(law):
        pieces = by_sign(part) if part.has_atoms and part.pmf(0.0) > 0 else [(1.0, part)]
        parts += [(weight * share, each) for share, each in pieces]
    return parts


def _of_parts(first: Distribution, second: Distribution) -> Distribution:
    for one, other in ((first, second), (second, first)):
        if isinstance(one, Atoms) and one.nodes.size == 1:
            return scaled(other, float(one.nodes[0]), 0.0)
    if isinstance(first, Atoms) and isinstance(second, Atoms):
        if first.nodes.size * second.nodes.size > _MOST_PAIRS:
            raise LimitError(f"this discrete product has over {_MOST_PAIRS:,} atoms.")
        return ComputedAtoms(
            np.outer(first.nodes, second.nodes).ravel(),
            np.outer(first.weights, second.weights).ravel(),
        )
    return Product(first, second)


def _relative_width(law: Distribution) -> float:
    return law.outline.spread / max(abs(law.outline.centre), TINY)


class Product(OfLaws):
    point_cost = 2000.0  # a few hundred nodes
    least_rtol = TOLERANCE
    advice = "Try `propagate`, or a simpler model."

    def __init__(self, first: Distribution, second: Distribution) -> None:
        super().__init__(first, second)
        self.table_tolerance = 2e-12  # that of its own quadrature
        self.has_density = first.has_density or second.has_density
        self.has_atoms = not self.has_density
        if self.has_density and any(map(is_slow, self._laws)):
            self.point_cost = NESTED_LAW

    def __repr__(self) -> str:
        return f"({self._laws[0]!r})*({self._laws[1]!r})"

    @cached_property
    def _in_order(self) -> list[Distribution]:
        """The law to average over, then the other. It has atoms, or else is relatively narrower."""
        laws = sorted(self._laws, key=lambda law: (law.has_density, _relative_width(law)))
        return [fast_version(law) for law in laws] if laws[0].has_density else laws

    def support(self) -> tuple[float, float]:
        first, second = self._laws
        with np.errstate(all="ignore"):
            corners = np.outer(first.support(), second.support())
        corners[np.isnan(corners)] = 0.0
        corners = tidied(corners) if self.has_atoms else corners
        return float(corners.min()) + 0.0, float(corners.max()) + 0.0

    def find_outline(self) -> Outline:
        corners = [_break_points(law) for law in self._laws]
        places = [
            np.append(breaks, [law.outline.centre, *law.outline.marks])
            for breaks, law in zip(corners, self._laws, strict=True)
        ]
        kinks = np.unique(np.append(np.outer(*corners), 0.0)) if self.has_density else np.empty(0)
        marks = np.unique(np.outer(*(_thinned(each, _MOST_KINKS // 4) for each in places)))
        if kinks.size > _MOST_KINKS:
            kinks, marks = np.zeros(1), np.append(marks, _thinned(kinks, _MOST_BREAKS))
        has_peaks = any(
            law.has_atoms or law.outline.marks.size > _MARKS_OF_ONE_PEAK for law in self._laws
        )
        return outline_from_draws(self, kinks, marks if has_peaks else np.empty(0))

    def routes_for(self, query: Query) -> Iterator[Route]:
        yield Route("quadrature", partial(self._averaged, query.kind))

    def _tabulate(self, floor: float) -> DensityTable | None:
        first, second = (law.density_table(floor) for law in self._laws)
        return table_of_product(first, second) if first and second else None

    def _averaged(self, kind: Kind, z: Array) -> Estimate:
        over, of = self._in_order
        logs, errors = np.empty(z.size), np.empty(z.size)
        at_zero = (z == 0) & (kind == "pdf") & over.has_density
        rows = np.flatnonzero(~at_zero)
        for block in blocks(rows.size, QUADRATURES_AT_ONCE):
            logs[rows[block]], errors[rows[block]] = _average(over, of, kind, z[rows[block]])
        if at_zero.any():  # either factor near 0 can put the product there
            side = 1 if self.support()[1] > 0 else -1
            both = [_density_at_zero(a, b, side) for a, b in permutations(self._laws)]
            logs[at_zero], errors[at_zero] = total(both)
        if over.has_density and any(is_slow(law) for law in self._laws):
            errors[(logs < _LOG_SOUND) & (logs > -np.inf)] = np.inf
        return Estimate(logs, errors)

    def find_moment(self, order: int, about: float) -> float:
        """XY - about is a polynomial in the two deviations from the means, so nothing cancels."""
        means = [law.mean() for law in self._laws]
        if not np.isfinite([law.moment(order) for law in self._laws]).all():
            return np.inf if order % 2 == 0 else self._divergent_sign(order) * np.inf
        central = [
            np.array([1.0, 0.0, *(law.moment_about(k, mean) for k in range(2, order + 1))])
            for law, mean in zip(self._laws, means, strict=True)
        ]
        # It is (constant + mean_x dy) + dx (mean_y + dy).
        constant = np.polynomial.Polynomial([means[0] * means[1] - about, means[0]])
        slope = np.polynomial.Polynomial([means[1], 1.0])
        terms = ((constant ** (order - k) * slope**k).coef for k in range(order + 1))
        over_y = [each @ central[1][: each.size] for each in terms]  # the factor of each dx**k
        return float(sum(comb(order, k) * central[0][k] * each for k, each in enumerate(over_y)))

    def _divergent_sign(self, order: int) -> float:
        """The sign of an odd moment that does not exist; NaN if it diverges both ways."""
        signs = set()
        for law, other in (self._laws, self._laws[::-1]):
            if not np.isfinite(moment := law.moment(order)):
                signs |= {np.sign(moment) * np.sign(end) for end in other.support() if end}
        return float(signs.pop()) if len(signs) == 1 else np.nan

    def from_scores(self, scores: Scores) -> Array:
        draws = self._laws[0].from_scores(scores) * self._laws[1].from_scores(scores)
        return tidied(draws) if self.has_atoms else draws

    def _rvs(self, count: int, generator: "np.random.Generator") -> Array:
        draws = self._laws[0].rvs(count, generator) * self._laws[1].rvs(count, generator)
        return tidied(draws) if self.has_atoms else draws

    def nearest_atom(self, x: Array) -> Array:
        if self._is_on_integers:
            return np.asarray(np.clip(np.round(x), *self.support()))
        return nearest_of(self.list_atoms(USUAL_TAIL), x)

    def list_atoms(self, tail: float) -> Array:
        first, second = (law.list_atoms(tail) for law in self._laws)
        if first.size * second.size <= _MOST_PAIRS:
            return distinct_atoms(self, np.unique(tidied(np.outer(first, second))))
        if self._is_on_integers:
            return super().list_atoms(tail)
        raise LimitError(f"this discrete product has over {_MOST_PAIRS:,} atoms.")

    @cached_property
    def _is_on_integers(self) -> bool:
        return not any((law.list_atoms(USUAL_TAIL) % 1).any() for law in self._laws)


def _break_points(law: Distribution) -> Array:
    return law.list_atoms(USUAL_TAIL) if law.has_atoms else break_points(law)


def _thinned(values: Array, most: int) -> Array:
    return np.unique(values)[:: values.size // most + 1]


def _density_at_zero(over: Distribution, of: Distribution, side: int) -> Estimate:
    """The part that comes from `of` near 0, as the product nears 0 from one side."""
    limits = densities_beside_zero(of, np.array([-side, side]))
    if (limits.log_value == -np.inf).all():
        return Estimate(np.full(1, -np.inf), np.zeros(1))

    def log_f(rows: Array, x: Array) -> Estimate:
        return weighted(limits.take((x > 0).astype(int)), -np.log(np.abs(x)))

    return expect(fast_version(over), log_f, 1, np.zeros((1, 1)))


def _average(over: Distribution, of: Distribution, kind: Kind, z: Array) -> Estimate:
    """The product's value at z: that of `of` at z / x, averaged over x ~ `over`."""

    def log_f(rows: Array, x: Array) -> Estimate:
        y = np.where(z[rows, None] == 0, 0.0, z[rows, None] / x)
        if of.has_atoms:
            y = snap(of, y.ravel()).reshape(y.shape)
        if kind in ("pdf", "pmf"):
            return of.answer(kind, y).estimate().times(-np.log(np.abs(x)) if kind == "pdf" else 0.0)
        logs, errors, positive = np.empty(y.shape), np.empty(y.shape), x >= 0
        logs[positive], errors[positive] = of.answer(kind, y[positive]).estimate()
        if not positive.all():
            flipped = of.answer(other_tail(kind), just_below(of, y[~positive]))
            logs[~positive], errors[~positive] = flipped.estimate()
        return Estimate(logs, errors)

    outline = of.outline
    points = np.append(
        outline.points,
        _thinned(outline.marks, _MOST_BREAKS) if outline.marks.size > _MARKS_OF_ONE_PEAK else [],
    )
    breaks = z[:, None] / points[np.isfinite(points) & (points != 0)]
    return expect(over, log_f, z.size, np.column_stack([breaks, 0 * z]), bounded=kind != "pdf")
