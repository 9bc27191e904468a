"""The log probability of each observation under a model, at many values of the model's names.

The names are its parameters: `values` has a column for each, and a row for each set to try.
"""

import copy
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import cast

import numpy as np

from mixloom.distributions.basic.atoms import Atoms
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.lists.bulk.angles import Wrapped
from mixloom.distributions.lists.bulk.base import Bulk, Need, OneAtATime, either
from mixloom.distributions.lists.bulk.choices import mass_within
from mixloom.distributions.lists.constructs import components_and_weights
from mixloom.distributions.lists.law_list import BUILDING_WORK, Complete, LawList, as_batch, as_bulk
from mixloom.distributions.lists.progress import with_progress
from mixloom.distributions.lists.template import Template
from mixloom.distributions.mixtures.mixture import Mixture
from mixloom.distributions.parametric.broadcasting import Broadcasting
from mixloom.numerics.arrays import TINY, Array, blocks, log_sum
from mixloom.numerics.estimates import TOLERANCE, Estimate
from mixloom.numerics.integrals.zooming import TERMS_AT_ONCE

_TRIAL_ROWS = 3  # of the data, on which a function is tried with arrays
_TEMPLATE_WORK = 4 * BUILDING_WORK  # of recording a model afresh for one row of values


class RowLikelihood:
    """The template takes the names, and then a value from each of the `given` columns.

    An observation counts by the mass between it and its `upper` end, if that is larger. Otherwise
    it counts by its mass where `on_atoms`, and by its density elsewhere. Without `on_atoms`, any
    mass that it has counts. If `is_paired`, the model gives a list with a law for each observation.

    With `picks`, the template's name k takes column `picks[k][i]` of the values in observation i;
    one pick may serve them all. With a `turn`, the observations are angles on a circle so long.

    Example:
        >>> from mixloom.kit import RowLikelihood, Template
        >>> rows = RowLikelihood(Template(lambda s: ml.expon(scale=s), 1), np.array([1.0, 3.0]))
        >>> rows(np.array([[1.0], [2.0]])).log_value.round(2).tolist()
        [[-1.0, -3.0], [-1.19, -2.19]]
    """

    def __init__(
        self,
        template: Template,
        observed: Array,
        *,
        upper: Array | None = None,
        given: Array | None = None,
        on_atoms: Array | None = None,
        is_paired: bool = False,
        picks: Sequence[Array] | None = None,
        turn: float = 0.0,
    ) -> None:
        self.template, self._observed, self._is_paired = template, observed, is_paired
        self._upper = observed if upper is None else upper
        self._given = np.empty((0, observed.size)) if given is None else given
        self._on_atoms, self._picks, self._turn = on_atoms, picks, turn
        self._differs_by_row = is_paired or len(self._given) > 0 or picks is not None

    def __call__(
        self, values: Array, tolerance: float = TOLERANCE, *, insists: bool = True
    ) -> Estimate:
        """A row for each row of `values`; NaN where they give no law.

        Unless it `insists`, what has been computed in bulk stands, whatever its error.
        """
        logs = np.full((len(values), self._observed.size), np.nan)
        errors, need = np.zeros(logs.shape), Need(tolerance, insists=insists)
        for first, likelihood, own in self._in_bulk(values):
            for way, rows in self._blocks:
                columns = slice(None) if rows.size == self._observed.size else rows
                for block in blocks(len(own), TERMS_AT_ONCE // rows.size):
                    laws = likelihood.laws_at(own[block], rows)
                    found = self._counted(way, laws, rows, need, self._differs_by_row)
                    start = first + block.start
                    cells = slice(start, start + len(own[block])), columns
                    logs[cells] = found.log_value
                    if found.error.any():
                        errors[cells] = found.error
        return Estimate(logs, errors)

    def under(self, template: Template) -> "RowLikelihood":
        """The same observations, and another model that takes the same."""
        other = copy.copy(self)
        other.template = template
        return other

    def paired(self, operands: Sequence[Array], rows: Array, need: Need) -> Estimate:
        """Observation `rows[i]`, where the template takes column i of each matrix of operands."""
        shape = np.broadcast_shapes((1, rows.size), *(each.shape for each in operands))
        logs, errors, ways = np.empty(shape), np.zeros(shape), self._way_of_each[rows]
        for number, (way, _) in enumerate(self._ways):
            if (columns := np.flatnonzero(ways == number)).size:
                some = slice(None) if columns.size == rows.size else columns
                laws = self.template.at(*(each[:, some] for each in operands))
                logs[:, some], errors[:, some] = self._counted(way, laws, rows[some], need, True)
        return Estimate(logs, errors)

    def cost(self, values: Array) -> float:
        """Of all the observations at one row of values, in evaluations of a simple formula."""
        [(_, likelihood, own)] = self._in_bulk(values[None])
        building = 0.0 if likelihood is self else _TEMPLATE_WORK
        return likelihood.laws_at(own, np.zeros(1, np.intp)).cost * self._observed.size + building

    def exists(self, values: Array, row: int) -> Array:
        """Whether each row of values gives a law, for this observation."""
        found = np.zeros(len(values), bool)
        for trials, likelihood, own in self._in_bulk(values):
            found[trials : trials + len(own)] = likelihood.laws_at(own, np.array([row])).valid()
        return found

    def edges(self, values: Array) -> Array:
        """For each row of values, the ends and kinks of the law of one observation in the middle.

        NaN where they are not known.
        """
        return _edges_of(self.laws_at(values, np.array([self._observed.size // 2])))

    def centres(self, values: Array) -> Array:
        """Roughly, of each observation's law: a row for each row of values. NaN where unknown."""
        found = np.full((len(values), self._observed.size), np.nan)
        for first, likelihood, own in self._in_bulk(values):
            laws = likelihood.laws_at(own, np.arange(self._observed.size))
            with suppress(OneAtATime):
                peaks = as_bulk(laws).layout.take(np.arange(len(laws))).peaks
                found[first : first + len(own)] = peaks[:, 0].reshape(len(own), -1)
        return found

    def gaps_to_edges(self, operands: Sequence[Array], rows: Array) -> Array:
        """From each of these observations to the ends and kinks of its law, as in `paired`."""
        ends = np.where(np.isfinite(self._observed), self._observed, self._upper)[rows, None]
        return np.asarray(_edges_of(self.template.at(*operands)) - ends)

    def gaps_to_peaks(self, operands: Sequence[Array], rows: Array) -> Array:
        """The same to the peaks of its law, or of that law's parts, where those are known."""
        laws = self.template.at(*operands)
        is_in_bulk = not isinstance(laws, LawList) or laws.bulk is not None
        peaks = laws.bumps()[0] if is_in_bulk else np.empty((len(laws), 0))
        return np.asarray(peaks - self._observed[rows, None])

    def laws(self, values: Array) -> Broadcasting:
        """Each observation's own, at one value of each name."""
        [(_, likelihood, own)] = self._in_bulk(values[None])
        return likelihood.laws_at(own, np.arange(self._observed.size))

    def overall_law(self, values: Array, weights: Array) -> Distribution:
        """The mixture of the observations' laws. Their order fixes the draws that a seed gives."""
        if not self._differs_by_row:
            return self.template.law(*values.tolist())
        laws = self.laws(values)
        if hasattr(self.template.build, "text") and _is_of_families(laws):
            return _over_rows(laws, weights)
        keys = self._given if self._picks is None else laws.parameters()
        _, first, group = np.unique(keys.T, axis=0, return_index=True, return_inverse=True)
        if first.size == 1:
            return laws.member(0)
        return Mixture(as_batch(laws[first]) or laws[first], np.bincount(group.ravel(), weights))

    def memberships(self, values: Array) -> Array | None:
        """If the model is a mixture, each component's share in each observation: a row for each."""
        if (parts := _components(self.laws(values))) is None:
            return None
        logs = np.empty((self._observed.size, len(parts)))
        for column, (laws, weights) in zip(logs.T, parts, strict=True):
            for way, rows in self._blocks:
                own = cast(Broadcasting, laws.take(rows % len(laws)))
                column[rows] = self._counted(way, own, rows, Need(TOLERANCE), True).log_value[0]
            column += np.log(weights)
        return np.asarray(np.exp(logs - log_sum(logs)[:, None]))

    def _in_bulk(self, values: Array) -> "Iterator[tuple[int, RowLikelihood, Array]]":
        """For each run of values: its start, a likelihood that takes it whole, and the run.

        A function that needs plain numbers for its names may still take whole columns. Values
        at which it gives no law may be left out.
        """
        template = self.template
        is_whole = template.sketch is not None or (template.is_vectorised and not self._is_paired)
        if is_whole or not self._differs_by_row or self._picks is not None:
            yield 0, self, values
            return
        trial = self._given.T[:_TRIAL_ROWS]
        for row in with_progress(range(len(values)), "<a model that takes only numbers>"):
            own = Template(partial(template.build, *values[row].tolist()), len(self._given), trial)
            if own.sketch is not None or not self._is_paired:
                given = RowLikelihood(
                    own, self._observed, given=self._given, is_paired=self._is_paired
                )
                yield row, given, values[row : row + 1, :0]

    def laws_at(self, values: Array, rows: Array) -> Broadcasting:
        """A law for each row of values; within that, one for each observation if they differ."""
        place = rows[None] if self._is_paired else None
        return self.template.at(*self.operands(values[:, None], rows[None]), place=place)

    def operands(self, values: Array, rows: Array) -> list[Array]:
        """What the template takes. The values have one axis more than the rows, and broadcast."""
        if self._picks is None:
            return [*np.moveaxis(values, -1, 0), *self._given[:, rows]]
        picked = (
            values[..., pick[0]]
            if pick.size == 1
            else np.take_along_axis(values, pick[rows][..., None], axis=-1)[..., 0]
            for pick in self._picks
        )
        return [*picked, *self._given[:, rows]]

    @cached_property
    def _ways(self) -> list[tuple[str, Array]]:
        """Which observations count in each way, so that each is asked only what it needs."""
        is_exact = self._upper == self._observed
        is_left, is_right = self._observed == -np.inf, self._upper == np.inf
        ways = [("interval", own) for own in (is_left, is_right, ~(is_exact | is_left | is_right))]
        if self._on_atoms is None:
            ways.append(("either", is_exact))
        else:
            ways += [("pmf", is_exact & self._on_atoms), ("pdf", is_exact & ~self._on_atoms)]
        return [(way, own) for way, own in ways if own.any()]

    @cached_property
    def _way_of_each(self) -> Array:
        return np.asarray(np.argmax([own for _, own in self._ways], axis=0))

    @cached_property
    def _blocks(self) -> list[tuple[str, Array]]:
        rows = [(way, np.flatnonzero(own)) for way, own in self._ways]
        return [(way, own[part]) for way, own in rows for part in blocks(own.size, TERMS_AT_ONCE)]

    def _counted(
        self, way: str, laws: Broadcasting, rows: Array, need: Need, is_one_for_each: bool
    ) -> Estimate:
        """These observations' log probabilities under the laws, counted in one of the `_ways`."""
        bulk: Bulk = Complete(laws) if isinstance(laws, LawList) else as_bulk(laws)
        x, upper = self._observed[None, rows], self._upper[None, rows]
        if is_one_for_each:
            x, upper = (np.tile(each.T, (len(laws) // rows.size, 1)) for each in (x, upper))
        if self._turn:
            bulk = Wrapped(bulk, self._turn)
        if way == "interval":
            within = bulk.mass_within if isinstance(bulk, Wrapped) else partial(mass_within, bulk)
            found = within(x, upper, need)
        elif way == "either" and bulk.has_atoms:
            found = bulk.estimate("pmf", x, need)
            if bulk.has_density and (is_off := found.log_value == -np.inf).any():
                density = bulk.estimate("pdf", np.where(is_off, x, np.nan), need)
                found = either(is_off, density, found)
        else:
            found = bulk.estimate("pmf" if way == "pmf" else "pdf", x, need)
        return found.reshape((-1, rows.size))


def _edges_of(laws: Broadcasting) -> Array:
    try:
        bulk: Bulk = as_bulk(laws)
        return bulk.layout.take(np.arange(len(laws))).edges
    except OneAtATime:
        return np.full((len(laws), 1), np.nan)


def _components(laws: Broadcasting) -> list[tuple[Broadcasting, Array]] | None:
    """With their weights in each row, if the laws are mixtures."""
    if not (isinstance(laws, LawList) and laws.operation == "mixture"):
        return None
    components, shares = components_and_weights(laws.operands)
    weights = np.array([np.broadcast_to(each, len(laws)) for each in shares])
    parts = (
        x if isinstance(x, Broadcasting) else LawList("+", [x, np.zeros(1)]) for x in components
    )
    return list(zip(parts, weights / weights.sum(axis=0), strict=True))


def _is_of_families(laws: Broadcasting) -> bool:
    """Whether they are members of a family or points, or mixtures of such."""
    if not isinstance(laws, LawList):
        return True
    if laws.operation == "+":  # as a list of points is written
        return isinstance(laws.operands[0], Atoms) and isinstance(laws.operands[1], np.ndarray)
    parts = (each for each in laws.operands if isinstance(each, Broadcasting))
    return laws.operation == "mixture" and all(map(_is_of_families, parts))


def _over_rows(laws: Broadcasting, weights: Array) -> Distribution:
    """A mixture of mixtures keeps its components, each of which is then a mixture over the rows."""
    if (parts := _components(laws)) is not None:
        masses = [shares * weights + TINY for _, shares in parts]
        components = [_over_rows(part, own) for (part, _), own in zip(parts, masses, strict=True)]
        return Mixture(components, np.sum(masses, axis=1))
    if not np.ptp(np.nan_to_num(laws.parameters()), axis=1).any():
        return laws.member(0)
    return Mixture(as_batch(laws) or laws, weights)
