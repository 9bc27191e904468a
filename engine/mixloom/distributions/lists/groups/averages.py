"""The product of a group's conditional likelihoods, averaged over the latents that they share.

1. Continuous latents are written in their normal scores, in which each mixing law is a standard
   normal. The integrand is then nearly normal too, and one rule is laid over each group's own peak.
2. If that rule does not settle, or there is a second peak, the outermost latent is integrated by
   the general method. A discrete latent is summed over. At each of its values, go back to 1.
"""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy

from mixloom.distributions.generic.expectation import weighted
from mixloom.distributions.lists.bulk.base import NOTHING, Need, either, in_full
from mixloom.distributions.lists.groups.opened import Hierarchy
from mixloom.distributions.lists.law_list import as_bulk
from mixloom.distributions.lists.likelihood import RowLikelihood
from mixloom.distributions.parametric.batch import Batch
from mixloom.distributions.parametric.broadcasting import Broadcasting
from mixloom.distributions.routes.answers import Kind
from mixloom.numerics.arrays import TINY, Array, blocks
from mixloom.numerics.estimates import Estimate, total, total_along
from mixloom.numerics.modes import Peaks, integrate_peaks, peaks_above
from mixloom.numerics.quadrature import between, integrate

_TERMS_AT_ONCE = 2**15  # observations times nodes: few enough to stay in the processor's cache
_USUAL_NODES = 5  # along each latent, to which as many again find the peak and check the rule
_ROUGH_TOLERANCE, _RULES_IN_A_SEARCH = 1e-4, 3  # a search strays to values that deserve no more
_OTHER_STARTS = (-3.0, -1.0, 1.0, 3.0)  # normal scores, from which a second peak is looked for
_FEWEST_ATOMS, _MOST_ATOMS, _MOST_ATOMS_IN_A_SEARCH = 32, 2**15, 2**10
_MOST_FOR_THE_GENERAL_METHOD = 2  # latents: it takes hundreds of nodes for each


class Groups(NamedTuple):
    of_rows: Array
    counts: Array
    """How often each observation occurred."""
    order: Array
    """The observations, group by group."""
    starts: Array
    sizes: Array

    @classmethod
    def of(cls, groups: Array, counts: Array) -> "Groups":
        sizes = np.bincount(groups)
        return cls(groups, counts, np.argsort(groups, kind="stable"), sizes.cumsum() - sizes, sizes)

    @property
    def count(self) -> int:
        return self.sizes.size

    @property
    def first_rows(self) -> Array:
        return np.asarray(self.order[self.starts])

    def totals(self, by_row: Array) -> Array:
        return np.add.reduceat((by_row * self.counts)[..., self.order], self.starts, axis=-1)

    def in_blocks(self, rows: int) -> Iterator[Array]:
        """Runs of the groups, with about so many observations each."""
        return iter(_runs(self.sizes, rows))


class Cells(NamedTuple):
    """Each is one average: of one group, at one row of values, with some latents pinned.

    A pinned latent is not averaged over, but counts by its own density or mass there.
    """

    trials: Array
    groups: Array
    pinned: dict[str, tuple[Kind, Array]]

    def take(self, rows: Array | slice) -> "Cells":
        pinned = {name: (kind, at[rows]) for name, (kind, at) in self.pinned.items()}
        return Cells(self.trials[rows], self.groups[rows], pinned)


class LatentAverage:
    """`rows` is the likelihood under the conditional."""

    def __init__(
        self, rows: RowLikelihood, hierarchy: Hierarchy, groups: Groups, values: Array
    ) -> None:
        self._rows, self.latents, self._groups, self._values = (
            rows,
            hierarchy.latents,
            groups,
            values,
        )

    def __call__(self, cells: Cells, need: Need) -> Estimate:
        free = [name for name in self.latents if name not in cells.pinned]
        if not free:
            logs, errors = self._log_integrand(cells, need, np.empty((1, cells.groups.size, 0)))
            return Estimate(logs[0], errors[0])
        if any(self._have_atoms[name] for name in free):
            return self._over_one(cells, free[0], need, np.empty((cells.groups.size, 0)))
        (logs, errors), peaks = self._over_peaks(cells, len(free), need)
        is_open = errors > need.tolerance if need.insists else logs == -np.inf
        is_open &= ~np.isnan(logs) & (len(free) <= _MOST_FOR_THE_GENERAL_METHOD)
        if (rows := np.flatnonzero(is_open)).size:
            own, scores = cells.take(rows), np.nan_to_num([each.tops[rows] for each in peaks])
            places = self._at_scores(own, scores)[0][list(self.latents).index(free[0])]
            logs[rows], errors[rows] = self._over_one(own, free[0], need, places.T)
        return Estimate(logs, errors)

    @property
    def cost(self) -> float:
        operands = self._rows.operands(self._values[:1, None], self._groups.first_rows[None, :1])
        law = self._rows.template.at(*operands, *np.ones((len(self.latents), 1, 1)))
        return law.cost * self._groups.order.size * 3 * _USUAL_NODES ** len(self.latents)

    def law_of(self, name: str, cells: Cells, score: float = 0.0) -> Broadcasting:
        """One for each cell. Any latent before it that is not pinned has this normal score."""
        scores = np.full((1, cells.groups.size, len(self.latents)), score)
        return self.latents[name].at(*self._of_cells(cells), *self._at_scores(cells, scores)[0])

    def at_each(self, cells: Cells, name: str, kind: Kind, places: Array, need: Need) -> Estimate:
        """With this latent pinned on each of a row of places for each cell."""
        many = cells.take(np.arange(cells.groups.size).repeat(places.shape[1]))
        many.pinned[name] = kind, places.ravel()
        return self(many, need).reshape(places.shape)

    @cached_property
    def _have_atoms(self) -> dict[str, bool]:
        operands = self._rows.operands(self._values[:1, None], self._groups.first_rows[None, :1])
        ones = np.ones((len(self.latents), 1, 1))
        return {name: law.at(*operands, *ones).has_atoms for name, law in self.latents.items()}

    def _over_peaks(self, cells: Cells, size: int, need: Need) -> tuple[Estimate, list[Peaks]]:
        def log_f(rows: Array, scores: Array) -> Estimate:
            return self._log_integrand(cells.take(rows), need, scores)

        peaks = [peaks_above(log_f, np.zeros((cells.groups.size, size)))]
        is_rough = need.tolerance > _ROUGH_TOLERANCE and not need.insists
        logs, errors = integrate_peaks(
            log_f, peaks[0], need.tolerance, cells.groups, _RULES_IN_A_SEARCH * is_rough
        )
        if need.insists:
            for start in np.kron(np.reshape(_OTHER_STARTS, (-1, 1)), np.eye(size)):
                peaks.append(peaks_above(log_f, np.tile(start, (cells.groups.size, 1))))
                errors = errors + peaks[0].share_of(peaks[-1])
        return Estimate(logs, errors), peaks

    def _over_one(self, cells: Cells, name: str, need: Need, peaks: Array) -> Estimate:
        """Over the outermost latent that is not pinned."""
        laws = self.law_of(name, cells)
        parts = [self._over_atoms(cells, name, laws, need)] if laws.has_atoms else []
        if laws.has_density:

            def log_f(rows: Array, places: Array) -> Estimate:
                return self.at_each(cells.take(rows), name, "pdf", places, need)

            lower, upper, centre, spread, kinks = laws.outlines()
            points = between(lower, upper, np.column_stack([centre, kinks, peaks]))
            logs, errors = np.full((2, centre.size), np.nan)
            rows = np.flatnonzero(np.isfinite(centre))
            logs[rows], errors[rows] = integrate(
                lambda some, places: log_f(rows[some], places),
                points[rows],
                spread[rows],
                rtol=need.tolerance / 4,
            )
            parts.append(Estimate(logs, errors))
        return total(parts)

    def _over_atoms(self, cells: Cells, name: str, laws: Broadcasting, need: Need) -> Estimate:
        """Each cell takes ever more atoms, until the others are too light to matter."""
        logs, errors = np.full((2, cells.groups.size), np.nan)
        live, count = np.flatnonzero(laws.valid()), _FEWEST_ATOMS
        while live.size and count <= (_MOST_ATOMS if need.insists else _MOST_ATOMS_IN_A_SEARCH):
            own, bulk = cells.take(live), as_bulk(laws.take(live))
            places, log_rest = bulk.atoms(count, need)
            places = in_full(places, (live.size, places.shape[1]))
            terms = self.at_each(own, name, "pmf", np.nan_to_num(places), need)
            terms = either(np.isnan(places), NOTHING, terms)
            logs[live], errors[live] = total_along(terms, axis=1)
            # No other atom is taken to fit the observations better than the best so far.
            given = terms.log_value - bulk.estimate("pmf", np.nan_to_num(places), need).log_value
            rest = np.exp(log_rest[:, 0] + np.fmax.reduce(given, axis=1) - logs[live])
            rest = np.where(log_rest[:, 0] == -np.inf, 0.0, np.nan_to_num(rest, nan=1.0))
            errors[live] += rest
            live, count = live[rest > need.tolerance / 2], 2 * count
        return Estimate(logs, errors)

    def _log_integrand(self, cells: Cells, need: Need, scores: Array) -> Estimate:
        """The scores of the latents that are not pinned have the shape (nodes, cells, latents)."""
        logs, errors = np.empty((2, *scores.shape[:2]))
        sizes = self._groups.sizes[cells.groups]
        for some in _runs(sizes, _TERMS_AT_ONCE // len(scores)):
            run = slice(some[0], some[-1] + 1)
            own = partial(self._of_a_few, cells.take(run), need)
            for nodes in blocks(len(scores), 2 * _TERMS_AT_ONCE // int(sizes[run].sum())):
                logs[nodes, run], errors[nodes, run] = own(scores[nodes, run])
        return Estimate(logs, errors)

    def _of_a_few(self, cells: Cells, need: Need, scores: Array) -> Estimate:
        groups, (latents, log_priors) = self._groups, self._at_scores(cells, scores)
        sizes = groups.sizes[cells.groups]
        starts, cell = sizes.cumsum() - sizes, np.arange(sizes.size).repeat(sizes)
        rows = groups.order[np.arange(cell.size) + (groups.starts[cells.groups] - starts)[cell]]
        operands = self._rows.operands(self._values[None, cells.trials[cell]], rows[None])
        found = self._rows.paired([*operands, *latents[:, :, cell]], rows, need)
        logs, errors = (np.add.reduceat(x * groups.counts[rows], starts, axis=1) for x in found)
        return weighted(Estimate(log_priors, np.zeros(())), Estimate(logs, errors))

    def _at_scores(self, cells: Cells, scores: Array) -> tuple[Array, Array]:
        """Each latent's values; and the log density of the scores and of the pinned values."""
        shape, operands, taken = scores.shape[:2], self._of_cells(cells), 0
        latents, log_priors = np.zeros((len(self.latents), *shape)), np.zeros(shape)
        for k, (name, law) in enumerate(self.latents.items()):
            laws = law.at(*operands, *latents)
            if name in cells.pinned:
                kind, latents[k] = cells.pinned[name]
                log_priors += laws.answer(kind, latents[k].reshape(-1, 1)).value.reshape(shape)
            else:
                own, taken = scores[..., taken], taken + 1
                latents[k] = _from_scores(laws, own.ravel()).reshape(shape)
                log_priors -= (own**2 + np.log(2 * np.pi)) / 2
        return latents, log_priors

    def _of_cells(self, cells: Cells) -> list[Array]:
        rows = self._groups.first_rows[cells.groups]
        return self._rows.operands(self._values[None, cells.trials], rows[None])


def _from_scores(laws: Broadcasting, scores: Array) -> Array:
    if isinstance(laws, Batch) and laws.family.is_normal:
        return np.where(laws.valid(), laws.loc + laws.scale * scores, np.nan)
    places, tails = np.full(scores.size, np.nan), scipy.special.ndtr(-np.abs(scores))
    for is_above in (False, True):
        if (
            rows := np.flatnonzero(laws.valid() & (tails > TINY) & ((scores > 0) == is_above))
        ).size:
            places[rows] = laws.take(rows).quantile(tails[rows], is_above)
    return places


def _runs(sizes: Array, most: int) -> list[Array]:
    """Consecutive places, whose sizes add up to about `most`."""
    passed = (sizes.cumsum() - sizes) // max(most, 1)
    return np.split(np.arange(sizes.size), np.flatnonzero(np.diff(passed)) + 1)
