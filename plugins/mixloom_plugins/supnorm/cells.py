"""The latents' range, cut into cells. Each cell becomes one component, at the cell's mean.

A cell is a box in the latents' normal scores, which are independent, so masses multiply. It starts
as the whole range, and the cells with the largest errors are halved again and again. That needs
about 6% more cells than the best spacing does, and no knowledge of the model.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mixloom.kit import Array, Components, Conditional, Latents, ModelError, work_done
from mixloom_plugins.supnorm.axes import Axis

DOUBT = 2  # a jump between two points can put a rule 1.5 times further off than its check shows
_TIE_POWER = 0.25  # of a cell's width: between two axes that matter equally, the longer is cut
_LEAST_ERROR = 1e-300  # so that the width also decides between axes that do not matter at all


class Rule(NamedTuple):
    """Points in many cells, for averages over each."""

    cell: Array
    """The number of each point's cell, in rising order."""
    latents: Array
    """A row for each point."""
    weights: Array
    """Those of a cell add up to its mass."""
    check: Array
    """The weights of a cruder rule, whose difference from these shows their error."""

    def total(self, values: Array | float) -> Array:
        """The integral over each cell."""
        return np.bincount(self.cell, self.weights * values)

    def doubt(self, values: Array) -> Array:
        """The estimated error of `total` in each cell."""
        return DOUBT * np.abs(np.bincount(self.cell, (self.weights - self.check) * values))

    @property
    def starts(self) -> Array:
        return np.flatnonzero(np.diff(self.cell, prepend=-1))


Errors = Callable[[Rule, Components, Components], Array]
"""Each cell's error in the density, from the conditionals at a rule's points and at the nodes."""


class Cells(NamedTuple):
    """A row for each cell: its corners in scores, its component's latents, its mass and error."""

    lower: Array
    upper: Array
    node: Array
    mass: Array
    error: Array


class Partition:
    """The `cells` so far, which `halve` refines. `axes` has a rule for each latent."""

    def __init__(
        self, conditional: Conditional, latents: Latents, axes: list[Axis], errors: Errors
    ) -> None:
        self._conditional, self._latents = conditional, latents
        self._axes, self._errors = axes, errors
        self._started = work_done()
        lower, upper = np.array([axis.ends for axis in axes]).T
        self.cells = self._measured(lower[None], upper[None])

    def __len__(self) -> int:
        return self.cells.mass.size

    @property
    def work(self) -> float:
        return work_done() - self._started

    def halve(self, chosen: Array) -> bool:
        """Cut these cells in two. False if none of them can be cut any more."""
        lower, upper = self.cells.lower[chosen], self.cells.upper[chosen]
        cuts = np.column_stack(
            [axis.cuts(lower[:, k], upper[:, k]) for k, axis in enumerate(self._axes)]
        )
        can_cut = (cuts > lower) & (cuts < upper)
        if not (rows := np.flatnonzero(can_cut.any(axis=1))).size:
            return False
        lower, upper, cuts = lower[rows], upper[rows], cuts[rows]
        best = np.where(can_cut[rows], self._worth_of_axes(lower, upper), -1.0).argmax(axis=1)
        is_cut = np.arange(len(self._axes)) == best[:, None]
        halves = self._measured(
            np.vstack([lower, np.where(is_cut, cuts, lower)]),
            np.vstack([np.where(is_cut, cuts, upper), upper]),
        )
        self.cells = Cells(
            *(
                np.concatenate([np.delete(old, chosen[rows], axis=0), new])
                for old, new in zip(self.cells, halves, strict=True)
            )
        )
        return True

    def whole_rule(self) -> tuple[Rule, Components]:
        """The points of all the cells, and the conditionals there."""
        return self._where_laws_exist(self._rule(self.cells.lower, self.cells.upper, None))

    def _worth_of_axes(self, lower: Array, upper: Array) -> Array:
        """A column for each axis: the error that is left if only that latent varies."""
        if len(self._axes) == 1:
            return np.ones(lower.shape)
        errors = [self._measured(lower, upper, along=k).error for k in range(len(self._axes))]
        return np.asarray((np.column_stack(errors) + _LEAST_ERROR) * (upper - lower) ** _TIE_POWER)

    def _measured(self, lower: Array, upper: Array, along: int | None = None) -> Cells:
        rule, laws = self._where_laws_exist(self._rule(lower, upper, along))
        nodes, at_nodes = self._nodes(rule)
        errors = np.nan_to_num(self._errors(rule, laws, at_nodes), nan=np.inf, posinf=np.inf)
        return Cells(lower, upper, nodes, rule.total(1.0), errors)

    def _rule(self, lower: Array, upper: Array, along: int | None) -> Rule:
        """The product of the axes' rules. With `along`, every other axis has only its middle."""
        cell, scores = np.arange(len(lower)), np.empty((len(lower), 0))
        weights, check = np.ones(cell.size), np.ones(cell.size)
        for k, axis in enumerate(self._axes):
            on_axis = axis.rule if along in (None, k) else axis.middles
            points = on_axis(lower[cell, k], upper[cell, k])
            cell, scores = (
                cell[points.owner],
                np.column_stack([scores[points.owner], points.scores]),
            )
            weights, check = (
                weights[points.owner] * points.weights,
                check[points.owner] * points.check,
            )
        return Rule(cell, self._latents.values(scores), weights, check)

    def _where_laws_exist(self, rule: Rule) -> tuple[Rule, Components]:
        """A conditional may fail at a single latent, as norm(m, abs(z)) does at 0."""
        laws = self._conditional.together(as_argument(rule.latents))
        if (valid := laws.valid()).all():
            return rule, laws
        if not (shares := rule.total(valid) / rule.total(1.0)).all():
            self._conditional.law(rule.latents[rule.starts[shares.argmin()]])  # raises the cause
            raise ModelError("the conditional is undefined for some likely values of the latents.")
        kept = np.flatnonzero(valid)
        cell = rule.cell[kept]
        weights = rule.weights[kept] / shares[cell]
        return Rule(cell, rule.latents[kept], weights, rule.check[kept]), laws.take(kept)

    def _nodes(self, rule: Rule) -> tuple[Array, Components]:
        """Each cell's mean; or the point nearest to it, if the mean may be no possible latent."""
        least = np.minimum.reduceat(rule.latents, rule.starts)
        greatest = np.maximum.reduceat(rule.latents, rule.starts)
        totals = np.column_stack([rule.total(values) for values in rule.latents.T])
        means = np.clip(totals / rule.total(1.0)[:, None], least, greatest)
        is_usable = np.zeros(len(means), bool)
        # A Python function that cannot be seen into may use a discrete latent as an index.
        if self._conditional.structure.is_known or not any(x.has_atoms for x in self._axes):
            laws = self._conditional.together(as_argument(means))
            if (is_usable := laws.valid()).all():
                return means, laws
        offsets = (rule.latents - means[rule.cell]) / (greatest - least)[rule.cell]
        nearest = np.lexsort((np.nansum(offsets**2, axis=1), rule.cell))[rule.starts]
        nodes = np.where(is_usable[:, None], means, rule.latents[nearest])
        return nodes, self._conditional.together(as_argument(nodes))


def as_argument(latents: Array) -> Array:
    """A conditional takes a single latent's values as a flat list."""
    return latents[:, 0] if latents.shape[1] == 1 else latents
