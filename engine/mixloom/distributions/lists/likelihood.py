"""The log probability of each observation under a model, at many values of the model's names."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import cast

import numpy as np

from mixloom.distributions.core.atoms import Atoms
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.lists.bulk.base import Bulk, Need, either
from mixloom.distributions.lists.bulk.choices import mass_within
from mixloom.distributions.lists.law_list import BUILDING_WORK, Complete, LawList, as_batch, as_bulk
from mixloom.distributions.lists.progress import with_progress
from mixloom.distributions.lists.template import Template
from mixloom.distributions.mixtures.mixture import Mixture
from mixloom.distributions.parametric.broadcasting import Broadcasting
from mixloom.numerics.arrays import TINY, Array, blocks, log_sum
from mixloom.numerics.estimates import TOLERANCE, Estimate

_CELLS_AT_ONCE = 2**15  # observations times values: few enough to stay in the processor's cache
_TRIAL_ROWS = 3
_TEMPLATE_WORK = 4 * BUILDING_WORK  # of recording a model afresh for one row of values


class RowLikelihood:
    """The template takes the names, and then a value from each of the `given` columns.

    An observation counts by the mass between it and its `upper` end, if that is larger. Otherwise
    it counts by its mass where `on_atoms`, and by its density elsewhere. Without `on_atoms`, any
    mass that it has counts. If `is_paired`, the model gives a list with a law for each observation.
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
    ) -> None:
        self._template, self._observed, self._is_paired = template, observed, is_paired
        self._upper = observed if upper is None else upper
        self._given = np.empty((0, observed.size)) if given is None else given
        self._on_atoms = on_atoms
        self._differs_by_row = is_paired or len(self._given) > 0

    def __call__(
        self, values: Array, tolerance: float = TOLERANCE, *, insists: bool = True
    ) -> Estimate:
        """A row for each row of `values`; NaN where they give no law.

        Unless it `insists`, what has been computed in bulk stands, whatever its error.
        """
        logs = np.full((len(values), self._observed.size), np.nan)
        errors, need = np.zeros(logs.shape), Need(tolerance, insists=insists)
        for first, likelihood, own in self._in_bulk(values):
            for way, rows in self._groups:
                columns = slice(None) if rows.size == self._observed.size else rows
                for block in blocks(len(own), _CELLS_AT_ONCE // rows.size):
                    found = self._counted(way, likelihood.laws_at(own[block], rows), rows, need)
                    start = first + block.start
                    cells = slice(start, start + len(own[block])), columns
                    logs[cells] = found.log_value
                    if found.error.any():
                        errors[cells] = found.error
        return Estimate(logs, errors)

    def cost(self, values: Array) -> float:
        """Of all the observations at one row of values, in evaluations of a simple formula."""
        [(_, likelihood, own)] = self._in_bulk(values[None])
        building = 0.0 if likelihood is self else _TEMPLATE_WORK
        return likelihood.laws_at(own, np.zeros(1, np.intp)).cost * self._observed.size + building

    def exists(self, values: Array) -> Array:
        """Whether each row of values gives a law, for one observation in the middle."""
        found, middle = np.zeros(len(values), bool), np.array([self._observed.size // 2])
        for trials, likelihood, own in self._in_bulk(values):
            found[trials : trials + len(own)] = likelihood.laws_at(own, middle).valid()
        return found

    def laws(self, values: Array) -> Broadcasting:
        """Each observation's own, at one value of each name."""
        [(_, likelihood, own)] = self._in_bulk(values[None])
        return likelihood.laws_at(own, np.arange(self._observed.size))

    def overall_law(self, values: Array, weights: Array) -> Distribution:
        """The mixture of the observations' laws. Their order fixes the draws that a seed gives."""
        if not self._differs_by_row:
            return self._template.law(*values.tolist())
        laws = self.laws(values)
        if hasattr(self._template.build, "text") and _is_of_families(laws):
            return _over_rows(laws, weights)
        _, first, group = np.unique(self._given.T, axis=0, return_index=True, return_inverse=True)
        if first.size == 1:
            return laws.member(0)
        return Mixture(as_batch(laws[first]) or laws[first], np.bincount(group.ravel(), weights))

    def memberships(self, values: Array) -> Array | None:
        """If the model is a mixture, each component's share in each observation: a row for each."""
        if (parts := _components(self.laws(values))) is None:
            return None
        logs = np.empty((self._observed.size, len(parts)))
        for column, (laws, weights) in zip(logs.T, parts, strict=True):
            for way, rows in self._groups:
                own = cast(Broadcasting, laws.take(rows % len(laws)))
                column[rows] = self._counted(way, own, rows, Need(TOLERANCE)).log_value[0]
            column += np.log(weights)
        return np.asarray(np.exp(logs - log_sum(logs)[:, None]))

    def _in_bulk(self, values: Array) -> "Iterator[tuple[int, RowLikelihood, Array]]":
        """Runs of the values: where each starts, a likelihood that takes them together, and they.

        A function that needs plain numbers for its names may still take whole columns. Values
        at which it gives no law may be left out.
        """
        template = self._template
        is_whole = template.sketch is not None or (template.is_vectorised and not self._is_paired)
        if is_whole or not self._differs_by_row:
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
        columns = (*values.T[:, :, None], *self._given[:, None, rows])
        return self._template.at(*columns, place=rows[None] if self._is_paired else None)

    @cached_property
    def _groups(self) -> list[tuple[str, Array]]:
        """The observations that count in each way, so that each is asked only what it needs."""
        is_exact = self._upper == self._observed
        is_left, is_right = self._observed == -np.inf, self._upper == np.inf
        groups = [
            ("interval", own) for own in (is_left, is_right, ~(is_exact | is_left | is_right))
        ]
        if self._on_atoms is None:
            groups.append(("either", is_exact))
        else:
            groups += [("pmf", is_exact & self._on_atoms), ("pdf", is_exact & ~self._on_atoms)]
        rows = [(way, np.flatnonzero(own)) for way, own in groups]
        return [(way, own[part]) for way, own in rows for part in blocks(own.size, _CELLS_AT_ONCE)]

    def _counted(self, way: str, laws: Broadcasting, rows: Array, need: Need) -> Estimate:
        bulk: Bulk = Complete(laws) if isinstance(laws, LawList) else as_bulk(laws)
        x, upper = self._observed[None, rows], self._upper[None, rows]
        if self._differs_by_row:
            x, upper = (np.tile(each.T, (len(laws) // rows.size, 1)) for each in (x, upper))
        if way == "interval":
            found = mass_within(bulk, x, upper, need)
        elif way == "either" and bulk.has_atoms:
            found = bulk.estimate("pmf", x, need)
            if bulk.has_density and (is_off := found.log_value == -np.inf).any():
                density = bulk.estimate("pdf", np.where(is_off, x, np.nan), need)
                found = either(is_off, density, found)
        else:
            found = bulk.estimate("pmf" if way == "pmf" else "pdf", x, need)
        return found.reshape((-1, rows.size))


def _components(laws: Broadcasting) -> list[tuple[Broadcasting, Array]] | None:
    """With their weights in each row, if the laws are mixtures."""
    if not (isinstance(laws, LawList) and laws.operation == "mixture"):
        return None
    count = len(laws.operands) // 2
    weights = np.array([np.broadcast_to(each, len(laws)) for each in laws.operands[count:]])
    parts = (
        x if isinstance(x, Broadcasting) else LawList("+", [x, np.zeros(1)])
        for x in laws.operands[:count]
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
