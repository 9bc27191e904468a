"""One latent, in its normal score: where to cut a stretch of it, and how to average over one."""

from typing import Any, NamedTuple

import numpy as np
import scipy

from mixloom import Distribution
from mixloom.kit import Array

# Clenshaw and Curtis's rule, checked by Simpson's. Both have the ends of the stretch among their
# points, so a jump in the latent cannot hide beside one.
_INSIDE = 1e-9  # of the stretch: its ends are moved in, to be on its own side of a known jump
_PLACES = ((1 - np.cos(np.pi * np.arange(5) / 4)) / 2).clip(_INSIDE, 1 - _INSIDE)
_SMOOTH_RULE = _PLACES, np.array([1, 8, 12, 8, 1]) / 30, np.array([1, 0, 4, 0, 1]) / 6
_ATOM_RULE = np.array([0.5]), np.ones(1), np.ones(1)

# The rule holds only where the scores' density varies little. So stretches are cut at these scores,
# between which it falls by a factor of exp(4) at most.
_RUNGS = np.append([0.0, 1.4], np.sqrt(8 * np.arange(1, 170)))
_LADDER = np.union1d(-_RUNGS, _RUNGS)

_ATOM_REACH = 7.0  # all atoms within this score are summed, which leaves out a mass of 1e-12
_HEAVY_SCORES = np.linspace(-6, 6, 500)  # their quantiles meet every atom with a mass over 1%
_ROUNDING = 1e-15  # of a difference between two probabilities
_SAME_SCORE = 1e-13  # the top of one atom and the bottom of the next agree so well


class Points(NamedTuple):
    owner: Array
    """The stretch that each is in."""
    scores: Array
    weights: Array
    check: Array
    """The weights of a cruder rule."""


class Axis:
    """The scores stop at `ends`, and the mass beyond an end is put on it.

    `law` is the latent's, or a function if that depends on other latents. Of more than
    `most_atoms`, only the heavy ones are known.
    """

    def __init__(self, law: Any, ends: tuple[float, float], most_atoms: int) -> None:
        self.ends = ends
        self.has_atoms, self.knows_its_atoms, self.is_summed = False, True, False
        steps = [_LADDER]
        if isinstance(law, Distribution) and law.has_density:
            steps.append(_as_scores(law, law.outline.kinks))
        if isinstance(law, Distribution) and law.has_atoms:
            wider = min(ends[0], -_ATOM_REACH), max(ends[1], _ATOM_REACH)
            atoms, self.knows_its_atoms = _atoms_within(law, max(-wider[0], wider[1]), most_atoms)
            self.has_atoms, self.is_summed = True, self.knows_its_atoms and not law.has_density
            if self.is_summed:
                self.ends, steps = wider, [_as_scores(law, atoms)]
            else:
                steps += [_as_scores(law, atoms), _as_scores(law, atoms, before=True)]
        found = np.sort(np.concatenate(steps))
        found = found[(found > self.ends[0]) & (found < self.ends[1] - _SAME_SCORE)]
        self.steps = found[np.diff(found, prepend=self.ends[0]) > _SAME_SCORE]
        """The scores at which the latent is known to jump or bend, and the ladder."""

    def cuts(self, lower: Array, upper: Array) -> Array:
        """At the step nearest to each middle, or else at the middle. NaN for a single atom."""
        middle, steps = (lower + upper) / 2, np.concatenate([[-np.inf], self.steps, [np.inf]])
        after = np.searchsorted(steps, middle)
        left, right = steps[after - 1], steps[after]
        nearest = np.where(middle - left < right - middle, left, right)
        is_inside = (nearest > lower) & (nearest < upper)
        return np.where(is_inside, nearest, np.nan if self.is_summed else middle)

    def rule(self, lower: Array, upper: Array) -> Points:
        """A rule on each piece between the steps."""
        owner, lower, upper = self._pieces(lower, upper)
        places, *both_weights = _ATOM_RULE if self.is_summed else _SMOOTH_RULE
        scores = lower[:, None] + (upper - lower)[:, None] * places
        logs = -(scores**2) / 2
        heights = np.exp(logs - logs.max(axis=1, keepdims=True))
        beyond = np.zeros(scores.shape)
        beyond[:, 0] += np.where(lower == self.ends[0], scipy.special.ndtr(lower), 0.0)
        beyond[:, -1] += np.where(upper == self.ends[1], scipy.special.ndtr(-upper), 0.0)
        masses = _masses(lower, upper)[:, None]
        weights, check = (
            (masses * heights * each / (heights @ each)[:, None] + beyond).ravel()
            for each in both_weights
        )
        return Points(np.repeat(owner, places.size), scores.ravel(), weights, check)

    def middles(self, lower: Array, upper: Array) -> Points:
        """A rule of one point for each stretch, with the weight 1."""
        ones = np.ones(lower.size)
        return Points(np.arange(lower.size), (lower + upper) / 2, ones, ones)

    def _pieces(self, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
        """The stretch that each piece is from, and its ends."""
        first = np.searchsorted(self.steps, lower, side="right")
        counts = np.searchsorted(self.steps, upper) - first + 1
        owner = np.repeat(np.arange(lower.size), counts)
        place = np.arange(owner.size) + (first - (np.cumsum(counts) - counts))[owner]
        edges = np.concatenate([[-np.inf], self.steps, [np.inf]])
        starts, stops = edges[place], edges[place + 1]
        return owner, np.maximum(starts, lower[owner]), np.minimum(stops, upper[owner])


def _atoms_within(law: Distribution, reach: float, most: int) -> tuple[Array, bool]:
    """The atoms within the score `reach`, or only the heavy ones; and whether they are all."""
    tail = float(scipy.special.ndtr(-reach))
    if (atoms := law.list_atoms(tail)).size <= most:
        missing = max(law.cdf(atoms[0]) - law.pmf(atoms[0]), law.sf(atoms[-1]))
        if law.has_density or missing <= max(tail, _ROUNDING):
            return atoms, True
    values = np.unique(law.ppf(scipy.special.ndtr(_HEAVY_SCORES)))
    return values[law.pmf(values) > 0], False


def _as_scores(law: Distribution, values: Array, *, before: bool = False) -> Array:
    """The normal scores just after each value, or just before, each from its nearer tail."""
    masses = law.pmf(values) if before else 0.0
    below, above = law.cdf(values) - masses, law.sf(values) + masses
    return np.where(below < above, scipy.special.ndtri(below), -scipy.special.ndtri(above))


def _masses(lower: Array, upper: Array) -> Array:
    side = np.where(lower + upper > 0, -1.0, 1.0)
    return np.asarray(np.abs(scipy.special.ndtr(side * upper) - scipy.special.ndtr(side * lower)))
