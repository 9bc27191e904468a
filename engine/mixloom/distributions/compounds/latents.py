"""Two or three latents, each with a law that may depend on the others."""

import graphlib
import inspect
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np
import scipy

from mixloom.distributions.basic.components import Components, Stack
from mixloom.distributions.compounds.conditional import Conditional
from mixloom.distributions.core.base import Distribution
from mixloom.errors import LimitError, ModelError
from mixloom.numerics.arrays import TINY, Array, at_distinct
from mixloom.numerics.work import charge

MAX_LATENTS = 3  # a mesh over more would be too large
_MOST_NODES = 3_000_000  # about 100 MB, and a second for each point
_NODE_WORK = 10  # of laying out one node of a mesh
_ATOM_TAIL = 1e-16  # a cdf cannot tell the atoms beyond apart
# Three ordinary values of each latent, at which the laws are first built.
_TRIAL_SCORES = np.array([[-0.4, 0.1, 0.3], [0.0, -0.3, 0.2], [0.5, 0.4, -0.1]])

Law = Distribution | Callable[..., Any]
"""A function takes the latents that it depends on, as its `variables` or its parameters."""


class Latents:
    """Their joint law, as a map from independent standard normal scores. Columns follow `names`.

    Example:
        >>> latents = ml.compound("norm(m)", m="norm(u, 2)", u="norm(5)").latents
        >>> latents.values(np.array([[1.0, 0.0]])).round(9).tolist()
        [[7.0, 5.0]]
    """

    def __init__(self, laws: Mapping[str, Law]) -> None:
        if len(laws) > MAX_LATENTS:
            raise LimitError(f"a compound may have at most {MAX_LATENTS} latents, not {len(laws)}.")
        self.laws, self.names = dict(laws), list(laws)
        self.parents = {name: parents_of(law) for name, law in laws.items()}
        try:
            self.order = list(graphlib.TopologicalSorter(self.parents).static_order())
        except graphlib.CycleError as error:
            raise ModelError(
                f"the latents depend on one another in a cycle: {' -> '.join(error.args[1])}."
            ) from None
        if unknown := set(self.order) - set(laws):
            raise ModelError(f"a latent's law depends on {unknown.pop()!r}, which is no latent.")
        self._given: dict[str, Conditional] = {}
        self.trial = np.zeros((3, len(laws)))
        for name in self.order:
            if not isinstance(law := laws[name], Distribution):
                self._given[name] = Conditional(
                    law, ", ".join(self.parents[name]), self._of_parents(name, self.trial)
                )
            column = self.names.index(name)
            self.trial[:, column] = self._quantiles(name, self.trial, _TRIAL_SCORES[:, column])
        self.steps = cache(self._steps)

    def values(self, scores: Array) -> Array:
        """The latents for each row of scores: each is its law's quantile, given its parents."""
        values = np.empty(scores.shape)
        for name in self.order:
            column = self.names.index(name)
            values[:, column] = self._quantiles(name, values, scores[:, column])
        return values

    def mesh(self, step: float, radius: float) -> tuple[Array, Array, Array] | None:
        """The trapezoidal rule in the scores, within a ball: values, log weights and distances out.

        A discrete latent has its atoms instead. None if the mesh would be too large.
        """
        # Each latent in turn multiplies the nodes so far by its own.
        values, logs, squares = np.zeros((1, len(self.names))), np.zeros(1), np.zeros(1)
        for name in self.order:
            column, laws = self.names.index(name), self._laws(name, values)
            if laws.has_density:
                scores = step * np.arange(-np.floor(radius / step), np.floor(radius / step) + 1)
                if logs.size * scores.size > 2 * _MOST_NODES:
                    return None
                rows, at = np.nonzero(squares[:, None] + scores**2 <= radius**2)
                values, new_squares = values[rows], scores[at] ** 2
                values[:, column] = self._quantiles(name, values, scores[at])
                masses = np.log(step / np.sqrt(2 * np.pi)) - new_squares / 2
            else:
                tail = max(np.exp(-(radius**2) / 2), TINY)
                found = [(row, law, law.list_atoms(tail)) for row, law in enumerate(laws.members())]
                rows = np.concatenate([np.full(atoms.size, row) for row, _, atoms in found])
                values = values[rows]
                masses = np.concatenate([law.logpmf(atoms) for _, law, atoms in found])
                values[:, column] = np.concatenate([atoms for _, _, atoms in found])
                new_squares = np.concatenate(
                    [_squared_scores(law, atoms) for _, law, atoms in found]
                )
            logs, squares = logs[rows] + masses, squares[rows] + new_squares
            if logs.size > _MOST_NODES:
                return None
            charge(_NODE_WORK * logs.size)
        return values, logs, np.sqrt(squares)

    def _steps(self) -> list[Array | None]:
        """For each discrete latent, the scores at which its value changes."""
        steps: list[Array | None] = []
        for name, law in self.laws.items():
            laws = self._laws(name, self.trial)
            if laws.has_atoms and (laws.has_density or not isinstance(law, Distribution)):
                raise ModelError(
                    f"{name} must be continuous, or else discrete and independent of the others."
                )
            if laws.has_atoms and isinstance(law, Distribution):
                steps.append(scipy.special.ndtri(np.append(0, law.cdf(law.list_atoms(_ATOM_TAIL)))))
            else:
                steps.append(None)
        return steps

    def limits(self, name: str) -> tuple[float, float]:
        """Bounds on the latent's values. They may be wider than its support."""
        law = self.laws[name]
        return law.support() if isinstance(law, Distribution) else (-np.inf, np.inf)

    def _of_parents(self, name: str, values: Array) -> Array:
        return values[:, [self.names.index(parent) for parent in self.parents[name]]]

    def _laws(self, name: str, values: Array) -> Components:
        """The latent's law at each row of values."""
        if isinstance(law := self.laws[name], Distribution):
            return Stack([law], np.zeros(len(values), int))
        return self._given[name].at(self._of_parents(name, values))

    def check(self, values: Array) -> None:
        """Raise an error that names the first latent whose law does not exist at these values."""
        for name in self.order:
            if name in self._given:
                self._given[name].law(self._of_parents(name, values[None])[0])

    def _quantiles(self, name: str, values: Array, scores: Array) -> Array:
        """The latent at these scores, given its parents' `values`, each by the smaller tail."""
        result = np.full(scores.size, np.nan)
        for side, above in ((scores <= 0, False), (scores > 0, True)):
            tails = scipy.special.ndtr(-np.abs(scores[side]))
            if isinstance(law := self.laws[name], Distribution):
                result[side] = at_distinct(law.isf if above else law.ppf, tails)
            elif side.any():
                laws, rows = self._laws(name, values[side]), np.flatnonzero(side)
                valid = np.flatnonzero(laws.valid())
                result[rows[valid]] = laws.take(valid).quantile(tails[valid], above)
        return result


def parents_of(law: Law) -> list[str]:
    if isinstance(law, Distribution):
        return []
    return list(getattr(law, "variables", None) or inspect.signature(law).parameters)


def _squared_scores(law: Distribution, atoms: Array) -> Array:
    """How far out each atom lies. A bounded law's ends leave nothing out, so they count as 0."""
    lower, upper = law.support()
    tails = np.minimum(
        np.where(atoms[0] > lower, law.cdf(atoms), 1), np.where(atoms[-1] < upper, law.sf(atoms), 1)
    )
    return np.asarray(scipy.special.ndtri(np.clip(tails, TINY, 0.5)) ** 2)
