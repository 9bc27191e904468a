"""The log probability of each group of observations, at many values of the model's names.

A group's observations share one component of a mixture, or one value of a compound's latents.
The names are the model's parameters, and `values` has a column for each of them.
"""

from functools import cached_property

import numpy as np

from mixloom.distributions.lists.bulk.base import Need
from mixloom.distributions.lists.constructs import chosen
from mixloom.distributions.lists.groups.averages import LatentAverage
from mixloom.distributions.lists.groups.integrand import Cells, Groups, Integrand
from mixloom.distributions.lists.groups.opened import SharedComponent, SharedLatents, opened
from mixloom.distributions.lists.groups.posteriors import summary_of_latent
from mixloom.distributions.lists.likelihood import RowLikelihood
from mixloom.distributions.lists.template import Template
from mixloom.numerics.arrays import Array, blocks, log_sum
from mixloom.numerics.estimates import TOLERANCE, Estimate, total_along

_CELLS_AT_ONCE = 2**13  # observations times values, each of which is taken at many latents
_ROWS_AT_ONCE = 2**20  # the same under one component of a mixture; it bounds the memory


class GroupLikelihood:
    """`groups` numbers each observation's group from 0, and `counts` says how often it occurred.

    It needs a model that is recorded, and has one outermost mixture or compound: see `is_open`.

    Example:
        >>> from mixloom.kit import GroupLikelihood, RowLikelihood, Template
        >>> model = Template(lambda p: ml.mixture([ml.poisson(1), ml.poisson(9)], [p, 1 - p]), 1)
        >>> rows = RowLikelihood(model, np.array([0.0, 1.0, 8.0]))
        >>> groups = GroupLikelihood(rows, np.array([0, 0, 1]), np.ones(3))
        >>> groups.memberships(np.array([0.5])).round(3).tolist()
        [[1.0, 0.0], [0.0, 1.0]]
    """

    def __init__(self, rows: RowLikelihood, groups: Array, counts: Array) -> None:
        self._rows, self._groups = rows, Groups.of(groups, counts)
        self._mixing = opened(rows.template)

    @property
    def is_open(self) -> bool:
        return self._mixing is not None

    @property
    def is_truncated(self) -> bool:
        """Whether a truncation of the whole was left out. Only posteriors are then the model's."""
        return self._mixing is not None and self._mixing.is_truncated

    @property
    def components(self) -> list[Template]:
        """The mixture's components. The list is empty if the model is no mixture."""
        return self._mixing.components if isinstance(self._mixing, SharedComponent) else []

    def mixing_depends_on(self, name: int) -> bool:
        """Whether the weights, or the latents' laws, take this one of the template's names."""
        return self._mixing is not None and self._mixing.mixing_depends_on(name)

    def __call__(
        self, values: Array, tolerance: float = TOLERANCE, *, insists: bool = True
    ) -> Estimate:
        """The log probabilities: a row for each row of `values`, and a column for each group."""
        if self.components:
            return total_along(self.by_component(values, tolerance, insists=insists), axis=-1)
        logs, errors = np.empty((2, self._groups.number, len(values)))
        for some in self._groups.in_blocks(_CELLS_AT_ONCE // len(values)):
            cells = Cells(
                values, np.tile(np.arange(len(values)), some.size), some.repeat(len(values)), {}
            )
            found = self._average(cells, Need(tolerance, insists=insists))
            logs[some], errors[some] = found.reshape((some.size, -1))
        return Estimate(logs.T, errors.T)

    def without_spread(self) -> RowLikelihood:
        """The observations' likelihood, with each latent of a compound at its median."""
        if not isinstance(self._mixing, SharedLatents):
            return self._rows
        return self._rows.under(self._mixing.at_medians())

    def cost(self, values: Array) -> float:
        """The work for all the groups at one row of values, in evaluations of a simple formula."""
        if self.components:
            return self._rows.cost(values)
        return self._average.cost(values)

    def by_component(
        self, values: Array, tolerance: float = TOLERANCE, *, insists: bool = True
    ) -> Estimate:
        """The chance of each component and of the group's observations: a last axis more."""
        assert isinstance(self._mixing, SharedComponent)
        groups = self._groups
        logs, errors = np.zeros((2, len(self.components), len(values), groups.number))
        for k, template in enumerate(self.components):
            for block in blocks(len(values), _ROWS_AT_ONCE // groups.order.size):
                found = self._rows.under(template)(values[block], tolerance, insists=insists)
                logs[k, block] = groups.totals(found.log_value)
                if found.error.any():
                    errors[k, block] = groups.totals(found.error)
        log_weights = self._mixing.log_weights(*self._of_first_rows(values))
        return Estimate(np.moveaxis(logs, 0, -1) + log_weights, np.moveaxis(errors, 0, -1))

    def memberships(self, values: Array) -> Array:
        """Each component's posterior chance: a row for each group."""
        [logs] = self.by_component(values[None]).log_value
        return np.asarray(np.exp(logs - log_sum(logs)[:, None]))

    def posteriors(self, values: Array, level: float) -> dict[str, Array]:
        """For each latent, rows of the groups' means, sds, and lower and upper quantiles.

        A mixture has one for each component, which is 1 if the group is from it and 0 otherwise.
        """
        tail = (1 - level) / 2
        if self.components:
            return {
                f"component_{k}": np.array([p, np.sqrt(p * (1 - p)), 1 - p < tail, p > tail])
                for k, p in enumerate(self.memberships(values).T, start=1)
            }
        average = self._average
        some = list(self._groups.in_blocks(_CELLS_AT_ONCE))
        return {
            name: np.hstack([summary_of_latent(average, name, values, each, tail) for each in some])
            for name in average.integrand.latents
        }

    def draw(self, values: Array, generator: "np.random.Generator") -> Array:
        """A new value for each observation."""
        rows, groups = np.arange(self._groups.order.size), self._groups
        operands = [each[0] for each in self._rows.operands(values[None, None], rows[None])]
        if isinstance(self._mixing, SharedComponent):
            weights = np.exp(self._mixing.log_weights(*operands)).T
            draws = [_drawn(law, operands, rows.size, generator) for law in self.components]
            return chosen(generator.random(groups.number)[groups.of_rows], *draws, *weights)
        assert self._mixing is not None
        hierarchy, of_groups = self._mixing, [x[0] for x in self._of_first_rows(values[None])]
        latents = np.zeros((len(hierarchy.latents), groups.number))
        for k, law in enumerate(hierarchy.latents.values()):
            latents[k] = _drawn(law, [*of_groups, *latents], groups.number, generator)
        operands += list(latents[:, groups.of_rows])
        return _drawn(hierarchy.conditional, operands, rows.size, generator)

    @cached_property
    def _average(self) -> LatentAverage:
        assert isinstance(self._mixing, SharedLatents)
        return LatentAverage(Integrand(self._rows, self._mixing, self._groups))

    def _of_first_rows(self, values: Array) -> list[Array]:
        return self._rows.operands(values[:, None], self._groups.first_rows()[None])


def _drawn(
    law: Template, operands: list[Array], size: int, generator: "np.random.Generator"
) -> Array:
    laws = law.at(*operands)
    return laws.draw(np.arange(size) % len(laws), generator)
