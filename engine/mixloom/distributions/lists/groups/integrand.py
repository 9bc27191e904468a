"""The chance of a group's observations and of its latents together, at many values of both."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from mixloom.distributions.generic.expectation import weighted
from mixloom.distributions.lists.bulk.base import Need
from mixloom.distributions.lists.groups.opened import SharedLatents
from mixloom.distributions.lists.likelihood import RowLikelihood
from mixloom.distributions.parametric.batch import Batch
from mixloom.distributions.parametric.broadcasting import Broadcasting
from mixloom.distributions.routes.answers import Kind
from mixloom.numerics.arrays import TINY, Array, as_rows, blocks
from mixloom.numerics.estimates import EXACT, Estimate
from mixloom.numerics.integrals.zooming import TERMS_AT_ONCE

_SECANT_STEPS = 6  # towards a kink; one is exact if the latent only shifts the law


class Groups(NamedTuple):
    """Which observations, or rows, share their latents."""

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
    def number(self) -> int:
        return self.sizes.size

    def first_rows(self, groups: Array | slice = slice(None)) -> Array:
        return np.asarray(self.order[self.starts[groups]])

    def rows_of(self, groups: Array) -> tuple[Array, Array]:
        """Their observations, one group after another; and for each, its place in `groups`."""
        sizes = self.sizes[groups]
        places = np.arange(sizes.size).repeat(sizes)
        shifts = self.starts[groups] - (sizes.cumsum() - sizes)
        return self.order[np.arange(places.size) + shifts[places]], places

    def totals(self, by_row: Array) -> Array:
        return np.add.reduceat((by_row * self.counts)[..., self.order], self.starts, axis=-1)

    def in_blocks(self, rows: int) -> Iterator[Array]:
        """Runs of the groups, with about so many observations each."""
        return (np.arange(run.start, run.stop) for run in _runs(self.sizes, rows))


class Cells(NamedTuple):
    """The integrals to take. A cell is one group at one row of values, with some latents pinned.

    A pinned latent is not averaged over, but counts by its own density or mass there.
    """

    values: Array
    """Of the model's names: the rows that `trials` picks from."""
    trials: Array
    groups: Array
    pinned: dict[str, tuple[Kind, Array]]

    @property
    def size(self) -> int:
        return self.groups.size

    def take(self, rows: Array | slice) -> "Cells":
        pinned = {name: (kind, at[rows]) for name, (kind, at) in self.pinned.items()}
        return Cells(self.values, self.trials[rows], self.groups[rows], pinned)


class Integrand:
    """Gives the log of that chance, with a row for each node of a rule and a column for each cell.

    Latents that are not pinned are given by normal scores of the shape (nodes, cells, latents).
    """

    def __init__(self, rows: RowLikelihood, hierarchy: SharedLatents, groups: Groups) -> None:
        self._rows, self.groups = rows.under(hierarchy.conditional), groups
        self.latents = hierarchy.latents
        count = len(hierarchy.conditional.symbols) - len(self.latents)
        self._parents = {
            name: [law.structure.depends_on(count + k) for k in range(len(self.latents))]
            for name, law in self.latents.items()
        }

    def __call__(self, cells: Cells, need: Need, scores: Array) -> Estimate:
        sizes = self.groups.sizes[cells.groups]
        if sizes.sum() * len(scores) <= TERMS_AT_ONCE:
            return self._of_a_few(cells, need, scores)
        logs, errors = np.empty((2, *scores.shape[:2]))
        for run in _runs(sizes, TERMS_AT_ONCE // len(scores)):
            for nodes in blocks(len(scores), 2 * TERMS_AT_ONCE // int(sizes[run].sum())):
                found = self._of_a_few(cells.take(run), need, scores[nodes, run])
                logs[nodes, run], errors[nodes, run] = found
        return Estimate(logs, errors)

    def cost(self, values: Array) -> float:
        """The work of all the observations at one value of each latent."""
        operands = self._rows.operands(values[None, None], np.zeros((1, 1), np.intp))
        law = self._rows.template.at(*operands, *np.ones((len(self.latents), 1, 1)))
        return law.cost * self.groups.order.size

    def law_of(self, name: str, cells: Cells, score: float = 0.0) -> Broadcasting:
        """The latent's law in each cell. Any earlier latent that is not pinned has this score."""
        latents = np.zeros((len(self.latents), 1, 1))
        if any(self._parents[name]):
            latents, _ = self._latents(cells, np.full((1, cells.size, len(self.latents)), score))
        return self.latents[name].at(*self._of_first_rows(cells), *latents)

    def value_of(self, name: str, cells: Cells, scores: Array) -> Array:
        return np.asarray(self._latents(cells, scores)[0][list(self.latents).index(name)])

    def kinks(self, name: str, cells: Cells, guesses: Array) -> Array:
        """The values of the last free latent at which an edge of a row's law meets its observation.

        `guesses` has two rows. The result has a row for each cell, and NaN in the spare places.
        """
        rows, cell = self.groups.rows_of(cells.groups)
        operands = self._rows.operands(cells.values[None, cells.trials[cell]], rows[None])
        latents = [cells.pinned[x][1][None, cell] if x != name else None for x in self.latents]

        def gaps(places: Array) -> Array:
            values = (places[None] if each is None else each for each in latents)
            return self._rows.gaps_to_edges([*operands, *values], rows)

        found, first = [np.empty((cells.size, 0))], [gaps(each[cell]) for each in guesses]
        for edge in np.flatnonzero((np.abs(first[0] - first[1]) > 0).any(axis=0)):
            (before, place), (old, gap) = guesses[:, cell], (each[:, edge] for each in first)
            for _ in range(_SECANT_STEPS):
                step = np.where(gap == old, 0.0, gap * (place - before) / (old - gap))
                before, old, place = place, gap, place + step
                gap = gaps(place)[:, edge]
            found.append(as_rows(cell, place, cells.size))
        return np.hstack(found)

    def _of_a_few(self, cells: Cells, need: Need, scores: Array) -> Estimate:
        latents, log_priors = self._latents(cells, scores)
        rows, cell = self.groups.rows_of(cells.groups)
        operands = self._rows.operands(cells.values[None, cells.trials[cell]], rows[None])
        logs, errors = self._rows.paired([*operands, *latents[:, :, cell]], rows, need)
        starts, counts = cell.searchsorted(np.arange(cells.size)), self.groups.counts[rows]
        logs = np.add.reduceat(logs * counts, starts, axis=1)
        errors = np.add.reduceat(errors * counts, starts, axis=1) if errors.any() else EXACT
        return weighted(Estimate(log_priors, np.zeros(logs.shape)), Estimate(logs, errors))

    def _latents(self, cells: Cells, scores: Array) -> tuple[Array, Array]:
        """Each one's values; and the log density of the scores and of the pinned values."""
        shape, operands = scores.shape[:2], self._of_first_rows(cells)
        latents, log_priors = np.zeros((len(self.latents), *shape)), np.zeros(shape)
        free = iter(np.moveaxis(scores, -1, 0))
        for k, (name, law) in enumerate(self.latents.items()):
            # Without a parent, one law serves all a cell's nodes.
            pairs = zip(latents, self._parents[name], strict=True)
            laws = law.at(*operands, *(x if is_parent else x[:1] for x, is_parent in pairs))
            if name in cells.pinned:
                kind, latents[k] = cells.pinned[name]
                places = latents[k].reshape(-1, 1)[: len(laws)]
                log_priors += laws.answer(kind, places).value.reshape(-1, cells.size)
            else:
                z = next(free)
                latents[k] = _from_scores(laws, z.reshape(-1, len(laws))).reshape(shape)
                log_priors -= (z**2 + np.log(2 * np.pi)) / 2
        return latents, log_priors

    def _of_first_rows(self, cells: Cells) -> list[Array]:
        rows = self.groups.first_rows(cells.groups)
        return self._rows.operands(cells.values[None, cells.trials], rows[None])


def _from_scores(laws: Broadcasting, scores: Array) -> Array:
    """The laws' quantiles at normal scores, which have a column for each law."""
    if isinstance(laws, Batch) and laws.family.is_normal:
        return np.where(laws.valid(), laws.loc + laws.scale * scores, np.nan)
    places, tails = np.full(scores.shape, np.nan), scipy.special.ndtr(-np.abs(scores))
    for is_above in (False, True):
        if (side := laws.valid() & (tails > TINY) & ((scores > 0) == is_above)).any():
            places[side] = laws.take(np.nonzero(side)[1]).quantile(tails[side], is_above)
    return places


def _runs(sizes: Array, most: int) -> list[slice]:
    """Slices of consecutive places, in each of which the sizes add up to about `most`."""
    passed = (sizes.cumsum() - sizes) // max(most, 1)
    cuts = [0, *(np.flatnonzero(np.diff(passed)) + 1).tolist(), sizes.size]
    return list(map(slice, cuts, cuts[1:]))
