"""A proven bound on the gap, for a family that states `derivative_bounds`.

The *gap* is the largest difference between the model's density and the finite mixture's. A *cell*
is a box of the latents, whose conditionals are all replaced by that at its *node*.

Within a cell, let d be the change of the parameters from those at the node. By Taylor's theorem
the cell adds to the gap, at any x, at most each of

    0. the integral of the conditional's peak, or the cell's mass times the peak at the node;
    1. the integral of |d| times the first derivative, which is Hamdan and Nolan's argument;
    2. |the integral of d| times the first derivative, plus half the integral of d**2 times the
       second. The node is the cell's mean, so little or nothing is left of the first term.

The least of the three counts. The integrals are taken by a rule, whose error is added. A rule could
miss a narrow bump, so the formula must show that each parameter is monotone in each latent.
"""

from itertools import combinations_with_replacement
from typing import Any, cast

import numpy as np

from mixloom import Distribution
from mixloom.kit import Array, Batch, Components, Conditional, Latents
from mixloom_plugins.supnorm.cells import Rule, as_argument

_PLACING = ("loc", "scale")


class Taylor:
    """That bound, for a family in which the parameters `moved` depend on the latents."""

    def __init__(self, moved: list[str]) -> None:
        self.moved = moved

    @classmethod
    def if_provable(cls, conditional: Conditional, latents: Latents) -> "Taylor | None":
        """The bound for this model; None if a derivative has no bound, or a bump could hide."""
        laws, priors = conditional.at(as_argument(latents.trial)), latents.laws.values()
        if not (isinstance(laws, Batch) and all(isinstance(x, Distribution) for x in priors)):
            return None
        if (moved := moved_parameters(conditional, latents)) is None:
            return None
        stated = laws.family.derivative_bounds(*(shape[:1] for shape in laws.theta)) or {}
        if not {(), *((name,) for name in moved)} <= stated.keys():
            return None
        is_summed = not any(cast(Distribution, law).has_density for law in priors)
        limits = [latents.limits(name) for name in latents.names]
        is_steady = is_summed or conditional.structure.is_monotone_in_each(limits)
        return cls(moved) if is_steady else None

    def peaks(self, laws: Components) -> Array:
        """A bound on each law's density."""
        batch = cast(Batch, laws)
        return np.broadcast_to(self._stated(batch)[()] / batch.scale, len(batch))

    def errors(self, rule: Rule, laws: Components, at_nodes: Components) -> Array:
        """What each cell adds to the gap, from the laws at the rule's points and at the nodes."""

        def integral(values: Array) -> Array:
            return np.asarray(np.abs(rule.total(values)) + rule.doubt(values))

        there, here = cast(Batch, laws), cast(Batch, at_nodes.take(rule.cell))
        at_point, at_node = self._stated(there), self._stated(here)
        ours, theirs = _columns(here), _columns(there)
        change = {name: theirs[name] - ours[name] for name in self.moved}

        def term(names: tuple[str, ...], scale: Array) -> Array:
            """The changes of these parameters, times the derivative by them on the way."""
            bound = np.maximum(at_point.get(names, np.inf), at_node.get(names, np.inf))
            sizes = [np.abs(change[x]) / (scale if x in _PLACING else 1.0) for x in names]
            product = np.prod(sizes, axis=0)
            return np.where(product == 0, 0.0, product * bound / scale)

        peak_at_node = rule.total(self.peaks(here))
        zeroth = np.maximum(integral(self.peaks(there)), peak_at_node)
        # Taylor's remainders average a power of 1 / scale along the way. These scales give that
        # average exactly for the powers 2 and 3, and by Hölder's inequality bound it for the lower.
        scale = np.sqrt(here.scale) * np.sqrt(there.scale)
        first = integral(sum(term((name,), scale) for name in self.moved) + np.zeros(len(there)))
        scale = np.cbrt(here.scale) ** 2 * np.cbrt(there.scale)
        second = np.zeros(len(at_nodes))
        for name in self.moved:
            slope = at_node[name,] / here.scale ** (1 + (name in _PLACING))
            second += integral(slope * change[name])
        for pair in combinations_with_replacement(self.moved, 2):
            second += integral(term(pair, scale)) / (2 if pair[0] == pair[1] else 1)
        return np.asarray(np.fmin(zeroth, np.fmin(first, second)))

    def reweighting(self, laws: Components, old: Array, new: Array) -> float:
        """A bound on the gap between two mixtures of the same laws."""
        batch, peaks, change = cast(Batch, laws), self.peaks(laws), new - old
        bound = float(max(peaks @ change.clip(0), peaks @ (-change).clip(0)))
        if self.moved != ["scale"]:
            return bound
        order = np.argsort(precisions := np.broadcast_to(1 / batch.scale, old.shape))
        distance = np.abs(np.cumsum(change[order])[:-1]) @ np.diff(precisions[order])
        return min(bound, float(np.squeeze(self._stated(batch)["scale",]) * distance))

    def _stated(self, laws: Batch) -> dict[tuple[str, ...], Any]:
        """The family's bounds at loc 0 and scale 1, keyed by the sorted names of the derivative."""
        pairs = zip(laws.family.shapes, laws.theta, strict=True)
        shapes = (values if name in self.moved else values[:1] for name, values in pairs)
        stated = laws.family.derivative_bounds(*shapes)
        return {tuple(sorted(names)): bound for names, bound in stated.items()}


def moved_parameters(conditional: Conditional, latents: Latents) -> list[str] | None:
    """The parameters that the latents enter; None unless the formula shows their family."""
    entered: set[str] = set()
    for place, name in enumerate(latents.names):
        if (names := conditional.structure.moved_by(place, latents.limits(name))) is None:
            return None
        entered.update(names)
    return sorted(entered)


def _columns(laws: Batch) -> dict[str, Array]:
    return dict(zip(laws.family.parameters, laws.columns(), strict=True))
