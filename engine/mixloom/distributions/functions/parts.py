"""Taking a law apart into its atoms and its density, and putting results together again."""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from mixloom.distributions.basic.atoms import Atoms
from mixloom.distributions.basic.tabulated import at_floor
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.generic.tails import DensityTails
from mixloom.distributions.mixtures.mixture import Mixture
from mixloom.distributions.outline import Outline
from mixloom.distributions.routes.answers import Kind, Query
from mixloom.distributions.routes.router import Route
from mixloom.distributions.tables.of_laws import table_from_values
from mixloom.distributions.tables.table import DensityTable
from mixloom.numerics.arrays import EPS, HUGE, TINY, Array, log_complement
from mixloom.numerics.estimates import Estimate, with_inner_error
from mixloom.numerics.integrals.quadrature import NO_MARKS

Parts = list[tuple[float, Distribution]]

NEGLIGIBLE = 1e-13
"""The mass on which a function or a conditional may be undefined. The law is that of the rest."""
ORDINARY_ERROR = 1e-13
"""A smaller relative error is ordinary rounding, and is not stated."""
QUADRATURES_AT_ONCE = 512
"""Adaptive ones, each for one point of a query. It bounds the memory."""

_MOST_REJECTED = 0.99  # beyond this share, inversion is quicker than rejecting draws
_DRAWS_FOR_BULK = 257  # one more than a multiple of 4, so that each quartile is a draw
_MARKED_SHARES = np.array([0.0, 0.02, 0.1, 0.9, 0.98, 1.0])  # quantiles of those draws


class OfLaws(Distribution):
    """A function of some independent laws. It is as accurate as the least accurate of them."""

    def __init__(self, *laws: Distribution) -> None:
        self._laws = laws
        self.table_tolerance = max(law.table_tolerance for law in laws)
        self._made_of(*laws)

    @cached_property
    def rtol(self) -> float:  # type: ignore[override]
        return max(law.rtol for law in self._laws)


def split(law: Distribution) -> Parts:
    """Weighted parts that are each either discrete or continuous."""
    parts: Parts = []
    for weight, part in law.pure_parts():
        if not (part.has_atoms and part.has_density):
            parts.append((weight, part))
            continue
        atoms = part.list_atoms(TINY)
        if not (share := float((masses := part.pmf(atoms)).sum())):
            masses[0] = share = TINY
        discrete = Atoms(atoms, masses)
        parts += [
            (weight * share, discrete),
            (weight * (1 - share), _Density(part, discrete, share)),
        ]
    return parts


def joined(parts: Iterable[tuple[float, Distribution]]) -> Distribution:
    weights, laws = zip(*((weight, law) for weight, law in parts if weight > 0), strict=True)
    if len(laws) > 1 and all(isinstance(law, Atoms) for law in laws):
        listed = [
            (law.nodes, weight * law.weights) for weight, law in zip(weights, laws, strict=True)
        ]
        return Atoms(*map(np.concatenate, zip(*listed, strict=True)))
    return laws[0] if len(laws) == 1 else Mixture(laws, weights)


def break_points(law: Distribution) -> Array:
    """Its kinks and its finite ends."""
    return np.append(law.outline.kinks, [end for end in law.support() if np.isfinite(end)])


def outline_from_draws(
    law: Distribution, kinks: Array = NO_MARKS, marks: Array = NO_MARKS
) -> Outline:
    """Where the bulk has no formula, a few seeded draws place it. The law knows its support."""
    lower, upper = law.support()
    draws, _ = with_inner_error(lambda: law.rvs(_DRAWS_FOR_BULK, 0))
    draws = np.sort(np.clip(draws[~np.isnan(draws)], max(lower, -HUGE), min(upper, HUGE)))
    first, centre, third = np.quantile(draws, [0.25, 0.5, 0.75], method="nearest").tolist()
    spread = third - first or float(np.ptp(draws)) or abs(centre) or 1.0
    marks = np.append(marks, np.quantile(draws, _MARKED_SHARES, method="nearest"))
    kinks, marks = (np.unique(each[(each > lower) & (each < upper)]) for each in (kinks, marks))
    return Outline(lower, upper, centre, max(spread, TINY), kinks, marks)


class _Density(OfLaws):
    """A law, given that it does not land on one of its atoms."""

    def __init__(self, whole: Distribution, atoms: Atoms, share: float) -> None:
        super().__init__(whole)
        self._whole, self._atoms, self._share = whole, atoms, share
        self.point_cost = whole.point_cost

    def __repr__(self) -> str:
        return f"<the continuous part of {self._whole.short_text()}>"

    def find_outline(self) -> Outline:
        return self._whole.outline

    def routes_for(self, query: Query) -> Iterator[Route]:
        yield Route("ratio of masses", lambda x: self._without_atoms(query.kind, x))
        if query.is_tail:
            yield from DensityTails(self).routes(query.kind)

    def _tabulate(self, floor: float) -> DensityTable | None:
        whole = at_floor(self._whole, floor)
        return table_from_values(_Density(whole, self._atoms, self._share), floor)

    def _without_atoms(self, kind: Kind, x: Array) -> Estimate:
        logs, error = self._whole.answer(kind, x).estimate()
        on_atoms = self._atoms.answer(kind, x).value + np.log(self._share)
        kept = np.where(on_atoms == -np.inf, 0.0, log_complement(on_atoms - logs))
        error = (error + 4 * EPS * (kept < 0)) * np.exp(-kept)
        return Estimate(logs + kept - np.log1p(-self._share), error)

    def find_moment(self, order: int, about: float) -> float:
        on_atoms = self._share * self._atoms.moment_about(order, about)
        return (self._whole.moment_about(order, about) - on_atoms) / (1 - self._share)

    def _rvs(self, count: int, generator: "np.random.Generator") -> Array:
        if self._share > _MOST_REJECTED:
            return super()._rvs(count, generator)
        kept = np.empty(0)
        while kept.size < count:
            draws = self._whole.rvs(int(count / (1 - self._share)) + 16, generator)
            kept = np.append(kept, draws[~np.isin(draws, self._atoms.nodes)])
        return kept[:count]
