"""The product of a group's conditional likelihoods, averaged over the latents that they share.

1. Continuous latents are written in their normal scores, in which each mixing law is a standard
   normal. The integrand is then nearly normal too, and one rule is laid over each group's own peak.
2. If that rule does not settle, or there is a second peak, the outermost latent is integrated by
   the general method. A discrete latent is summed over. At each of its values, go back to 1.
"""

from collections.abc import Iterator
from functools import partial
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
from mixloom.numerics.modes import (
    Peaks,
    PointsIntegrand,
    in_a_team_with,
    integrate_peaks,
    peaks_above,
)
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

    values: Array
    """The model's names: rows that `trials` picks from."""
    trials: Array
    groups: Array
    pinned: dict[str, tuple[Kind, Array]]

    def take(self, rows: Array | slice) -> "Cells":
        pinned = {name: (kind, at[rows]) for name, (kind, at) in self.pinned.items()}
        return Cells(self.values, self.trials[rows], self.groups[rows], pinned)


class LatentAverage:
    """`rows` is the likelihood under the conditional."""

    def __init__(self, rows: RowLikelihood, hierarchy: Hierarchy, groups: Groups) -> None:
        self._rows, self.latents, self._groups = rows, hierarchy.latents, groups
        self._last_peaks = Peaks.standard(groups.count, len(self.latents))
        self._have_atoms: dict[str, bool] = {}

    def __call__(self, cells: Cells, need: Need) -> Estimate:
        free = [name for name in self.latents if name not in cells.pinned]
        if not free:
            logs, errors = self._log_integrand(cells, need, np.empty((1, cells.groups.size, 0)))
            return Estimate(logs[0], errors[0])
        if any(self._has_atoms(name, cells) for name in free):
            return self._over_one(cells, free[0], need, np.empty((cells.groups.size, 0)))
        if need.insists:
            (logs, errors), peaks = self._over_all_peaks(cells, len(free), need)
        else:
            (logs, errors), peaks = self._over_the_last_peaks(cells, len(free), need), []
        is_open = errors > need.tolerance if need.insists else logs == -np.inf
        is_open &= ~np.isnan(logs) & (len(free) <= _MOST_FOR_THE_GENERAL_METHOD)
        if (rows := np.flatnonzero(is_open)).size:
            tops = [np.zeros((rows.size, len(free))), *(each.tops[rows] for each in peaks)]
            own, scores = cells.take(rows), np.nan_to_num(tops)
            places = self._at_scores(own, scores)[0][list(self.latents).index(free[0])]
            logs[rows], errors[rows] = self._over_one(own, free[0], need, places.T)
        return Estimate(logs, errors)

    def cost(self, values: Array) -> float:
        operands = self._rows.operands(values[None, None], self._groups.first_rows[None, :1])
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

    def _has_atoms(self, name: str, cells: Cells) -> bool:
        if name not in self._have_atoms:
            operands, ones = (
                self._of_cells(cells.take(slice(1))),
                np.ones((len(self.latents), 1, 1)),
            )
            self._have_atoms[name] = self.latents[name].at(*operands, *ones).has_atoms
        return self._have_atoms[name]

    def _over_all_peaks(self, cells: Cells, size: int, need: Need) -> tuple[Estimate, list[Peaks]]:
        """Any other peak that is found from some side counts as an error."""
        starts = np.vstack(
            [np.zeros(size), np.kron(np.reshape(_OTHER_STARTS, (-1, 1)), np.eye(size))]
        )
        count = cells.groups.size
        every = np.arange(len(starts) * count)
        guesses = Peaks.standard(every.size, size)._replace(tops=starts.repeat(count, axis=0))
        found = peaks_above(self._integrand(cells.take(every % count), need), guesses)
        first, *others = peaks = [found.take(each) for each in every.reshape(-1, count)]
        logs, errors = integrate_peaks(
            self._integrand(cells, need), first, need.tolerance, cells.groups
        )
        return Estimate(logs, errors + sum(map(first.share_of, others))), peaks

    def _over_the_last_peaks(self, cells: Cells, size: int, need: Need) -> Estimate:
        """A search asks about values near each other, so a group's last peak will mostly do."""
        if cells.pinned:
            return self._over_new_peaks(cells, Peaks.standard(cells.groups.size, size), need)[0]
        last = self._last_peaks.take(cells.groups)
        logs, errors = integrate_peaks(
            self._integrand(cells, need), last, need.tolerance, cells.groups, 2
        )
        if (rows := np.flatnonzero(in_a_team_with(errors > need.tolerance, cells.groups))).size:
            # From an impossible place, no peak can be found.
            guesses = last.take(rows)
            guesses.put(
                lost := np.flatnonzero(logs[rows] == -np.inf), Peaks.standard(lost.size, size)
            )
            (logs[rows], errors[rows]), peaks = self._over_new_peaks(
                cells.take(rows), guesses, need
            )
            kept = np.flatnonzero((cells.trials[rows] == 0) & np.isfinite(peaks.heights))
            self._last_peaks.put(cells.groups[rows[kept]], peaks.take(kept))
        return Estimate(logs, errors)

    def _over_new_peaks(self, cells: Cells, guesses: Peaks, need: Need) -> tuple[Estimate, Peaks]:
        log_f, most = (
            self._integrand(cells, need),
            _RULES_IN_A_SEARCH * (need.tolerance > _ROUGH_TOLERANCE),
        )
        peaks = peaks_above(log_f, guesses)
        return integrate_peaks(log_f, peaks, need.tolerance, cells.groups, most), peaks

    def _integrand(self, cells: Cells, need: Need) -> PointsIntegrand:
        return lambda rows, scores: self._log_integrand(cells.take(rows), need, scores)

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
        sizes = self._groups.sizes[cells.groups]
        if sizes.sum() * len(scores) <= _TERMS_AT_ONCE:
            return self._of_a_few(cells, need, scores)
        logs, errors = np.empty((2, *scores.shape[:2]))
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
        operands = self._rows.operands(cells.values[None, cells.trials[cell]], rows[None])
        found = self._rows.paired([*operands, *latents[:, :, cell]], rows, need)
        logs = np.add.reduceat(found.log_value * groups.counts[rows], starts, axis=1)
        errors = np.add.reduceat(found.error * groups.counts[rows], starts, axis=1)
        return weighted(Estimate(log_priors, np.zeros(())), Estimate(logs, errors))

    def _at_scores(self, cells: Cells, scores: Array) -> tuple[Array, Array]:
        """Each latent's values; and the log density of the scores and of the pinned values."""
        shape, operands, taken = scores.shape[:2], self._of_cells(cells), 0
        latents, log_priors = np.zeros((len(self.latents), *shape)), np.zeros(shape)
        for k, (name, law) in enumerate(self.latents.items()):
            takes = [law.structure.depends_on(len(operands) + j) for j in range(len(latents))]
            laws = law.at(
                *operands, *(x if own else x[:1] for x, own in zip(latents, takes, strict=True))
            )
            if name in cells.pinned:
                kind, latents[k] = cells.pinned[name]
                log_priors += laws.answer(
                    kind, latents[k].reshape(-1, 1)[: len(laws)]
                ).value.reshape(-1, shape[1])
            else:
                own, taken = scores[..., taken], taken + 1
                latents[k] = _from_scores(laws, own.reshape(-1, len(laws))).reshape(shape)
                log_priors -= (own**2 + np.log(2 * np.pi)) / 2
        return latents, log_priors

    def _of_cells(self, cells: Cells) -> list[Array]:
        rows = self._groups.first_rows[cells.groups]
        return self._rows.operands(cells.values[None, cells.trials], rows[None])


def _from_scores(laws: Broadcasting, scores: Array) -> Array:
    """The scores have a column for each law."""
    if isinstance(laws, Batch) and laws.family.is_normal:
        return np.where(laws.valid(), laws.loc + laws.scale * scores, np.nan)
    places, tails = np.full(scores.shape, np.nan), scipy.special.ndtr(-np.abs(scores))
    for is_above in (False, True):
        if (own := laws.valid() & (tails > TINY) & ((scores > 0) == is_above)).any():
            places[own] = laws.take(np.nonzero(own)[1]).quantile(tails[own], is_above)
    return places


def _runs(sizes: Array, most: int) -> list[Array]:
    """Consecutive places, whose sizes add up to about `most`."""
    passed = (sizes.cumsum() - sizes) // max(most, 1)
    return np.split(np.arange(sizes.size), np.flatnonzero(np.diff(passed)) + 1)
