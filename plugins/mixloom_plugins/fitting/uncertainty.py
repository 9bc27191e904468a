"""The covariance of the estimates at an optimum, and why some of them have none.

1. If the likelihood is smooth, and falls about as a normal one would over a standard error, the
   covariance is the inverse of its curvature.
2. Otherwise, any name is set aside that does as well on its bound or at infinity, or that sits at
   a cliff. It is then either known far better than the others, or of no consequence to them.
3. Along any axis with kinks, the spread of the observations' slopes stands in for the curvature.
4. In a direction that is still not firm, the likelihood is level, or rises without end.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from mixloom.kit import TINY, Array
from mixloom_plugins.fitting.ascent import AS_GOOD
from mixloom_plugins.fitting.information import (
    Axes,
    Measure,
    Measured,
    Surroundings,
    by_curvature,
    by_scores,
    independent_axes,
    shortened,
)

TOWARDS_AN_END = 12.0
"""A move that takes a name as good as onto its bound, in the logarithm of its distance."""

_NO_LOSS = 1e-5  # beside the precision of an optimum
_STEP = 2e-4  # in units, for the curvature
_OTHER_STEPS = (1e-2, 2e-5)  # these suit a noisy likelihood, and a twisted one
_SCORE_STEP = 1e-4
_USUAL_FALL = (0.02, 12.0)  # over one standard error, where a normal likelihood falls by 0.5
_FAR_FROM_NORMAL = 100.0  # such a fall to both sides, which no kink gives
_WELL_INSIDE = 3.0  # in a logarithm: a move that no rounding near the end can spoil
_ON_THE_WAY_OUT = ((_WELL_INSIDE, 10.0), (TOWARDS_AN_END, 1e6), (TOWARDS_AN_END, 1e12))
"""Ever longer moves: in a logarithm, and in multiples of an estimate, which may be near 0."""
_LENGTHS = 4.0 ** np.arange(-20, 24)  # in units: tried along each name, for a fall of a half
_PAST_A_LEVEL_STRETCH = 8.0  # standard errors; one lies between the middle two of some values
_LOPSIDED = 100.0  # at a cliff, the length on one side is so many times that on the other
_SUDDEN = 0.01  # a smooth fall is more than this at a quarter of the length that takes it to a half
_INVOLVED = 1e-3  # a quantity's slope along a level direction, beside that along the names
_FEW_FOR_SCORES = 8  # observations for each name: with fewer, the spread of their slopes is rough


class Summit(NamedTuple):
    """Each array has a number for each coordinate."""

    around: Surroundings
    point: Array
    units: Array
    """A move that changes an observation's log-likelihood by about 1; 0 for a name that is held."""
    is_bounded: Array
    """Whether the coordinate is a logarithm or a logit."""
    reach: Array | float
    """The largest coordinate that the data could call for."""

    @property
    def is_far_out(self) -> Array:
        """Beyond any value that the data could be about."""
        logarithm = TOWARDS_AN_END + abs(np.log(self.reach))
        return np.abs(self.point) > np.where(self.is_bounded, logarithm, 1e3 * self.reach)


class Uncertainty(NamedTuple):
    axes: Axes
    total: float
    units: Array
    running: Array
    """For each coordinate, 1 or -1 if it runs off that way, and otherwise 0."""
    is_at_a_cliff: Array
    is_level: Array
    """Whether it takes part in a direction in which the likelihood does not change."""
    retreats: Array
    """For each name that was set aside, a move to where it starts to matter."""
    is_by_scores: bool = False
    is_nearly_normal: bool = False
    is_bent: bool = False
    """Whether the scores stand in for a curvature that a bent valley has spoilt."""

    @property
    def is_rough(self) -> bool:
        """Whether the errors rest on the slopes of only a few observations."""
        return self.is_by_scores and bool(self.total < _FEW_FOR_SCORES * len(self.axes.moves))

    @property
    def is_pinned(self) -> Array:
        """Whether it is at a cliff, and cannot vary along that."""
        return np.asarray(self.is_at_a_cliff & np.isnan(np.diag(self.covariance_of(lambda x: x))))

    def covariance_of(self, numbers: Callable[[Array], Array]) -> Array:
        """By the delta method. `numbers` takes rows of moves, and gives a row for each."""

        def slopes(moves: Array) -> Array:
            step = shortened(_SCORE_STEP, self.total)
            ends = numbers(step * np.vstack([moves, -moves]))
            return np.asarray((ends[: len(moves)] - ends[len(moves) :]) / (2 * step))

        at_retreats = numbers(np.vstack([np.zeros(self.units.size), self.retreats]))
        if not self.axes.is_firm.any():
            return np.full((at_retreats.shape[1],) * 2, np.nan)
        firm = slopes(self.axes.firm)
        covariance = firm.T @ firm / self.total
        errors = np.sqrt(np.diag(covariance))
        is_sound = (np.abs(at_retreats[1:] - at_retreats[0]) < errors).all(axis=0) & (errors > 0)
        if len(loose := self.axes.moves[~self.axes.is_firm]):
            by_name = np.linalg.norm(slopes(np.diag(self.units)), axis=0)
            lengths = np.linalg.norm(_in_units(loose, self.units), axis=1, keepdims=True)
            is_sound &= (np.abs(slopes(loose / lengths)) <= _INVOLVED * by_name).all(axis=0)
        return np.where(np.outer(is_sound, is_sound), covariance, np.nan)


def uncertainty_at(
    summit: Summit, first: Array, quicker: Callable[[float, Array], Measured] | None = None
) -> Uncertainty:
    """`first` has an axis for each name that is not held. `quicker` stands for `by_curvature`."""
    around, nowhere = summit.around, np.zeros(summit.point.size, bool)
    curvature = quicker or partial(by_curvature, around)
    steps = [shortened(_STEP, around.total), *_OTHER_STEPS]
    measures: list[Measure] = [partial(curvature, step) for step in steps]
    axes = independent_axes(measures[0], first)
    found = Uncertainty(
        axes,
        total=around.total,
        units=summit.units,
        running=np.zeros(nowhere.size),
        is_at_a_cliff=nowhere,
        is_level=nowhere,
        retreats=first[:0],
    )
    if axes.is_firm.all() and _is_usual(_falls(around, axes.firm / np.sqrt(around.total))).all():
        return found._replace(is_nearly_normal=True)
    found, is_aside = _with_names_set_aside(summit, found)
    if is_aside.any() or not axes.is_firm.all():
        rest = np.diag(found.units)[~is_aside & (found.units > 0)]
        axes, is_by_scores = _best_axes(around, measures, rest)
        falls = _falls(around, axes.firm / np.sqrt(around.total)) if is_by_scores else np.zeros(1)
        is_bent = bool(((falls > _FAR_FROM_NORMAL) & (falls < np.inf)).all(axis=0).any())
        found = found._replace(axes=axes, is_by_scores=is_by_scores, is_bent=is_bent)
    return _with_ridges(around, _with_loose_axes(summit, found))


def _with_names_set_aside(summit: Summit, found: Uncertainty) -> tuple[Uncertainty, Array]:
    running, returns = _running_alone(summit)
    if not running.any():  # as in complete separation, they may all do so in proportion
        outwards = summit.point * (summit.units > 0) * ~summit.is_bounded
        running = _running_along(summit, outwards[None])
    is_at_a_cliff, steps_back, units = _cliffs(summit, running == 0)
    is_aside = (running != 0) | is_at_a_cliff
    retreats = np.diag(np.where(is_at_a_cliff, steps_back, returns))[is_aside]
    found = found._replace(running=running, is_at_a_cliff=is_at_a_cliff)
    return found._replace(units=units, retreats=retreats), is_aside


def _with_loose_axes(summit: Summit, found: Uncertainty) -> Uncertainty:
    """Even a firm axis may lead where the likelihood never falls."""
    axes, units = found.axes, found.units
    moves = _PAST_A_LEVEL_STRETCH * axes.moves * axes.is_firm[:, None] / np.sqrt(found.total)
    longest = np.abs(moves * summit.is_bounded).max(axis=1, keepdims=True)
    falls = _falls(summit.around, moves / np.maximum(longest / _WELL_INSIDE, 1))
    axes = axes._replace(is_firm=axes.is_firm & (falls > _NO_LOSS).all(axis=0))
    loose = _in_units(axes.moves[~axes.is_firm], units)
    is_loose = (np.abs(loose) > _INVOLVED * np.linalg.norm(loose, axis=1)[:, None]).any(axis=0)
    running = found.running + _running_together(summit, loose * units, is_loose)
    return found._replace(axes=axes, running=running, is_level=is_loose & (running == 0))


def _with_ridges(around: Surroundings, found: Uncertainty) -> Uncertainty:
    """A cliff that the others can follow is only the end of the floats, on a ridge that goes on."""
    running, retreats = found.running, found.retreats
    for retreat in retreats[retreats[:, found.is_at_a_cliff].any(axis=1)]:
        if (ridge := _ridge_along(around, retreat, found.axes)) is not None:
            is_on_it = np.abs(_in_units(ridge, found.units)) > 1 / np.sqrt(found.total)
            running = np.where(is_on_it, -np.sign(ridge), running)
            retreats = np.vstack([retreats, ridge])
    is_at_a_cliff = found.is_at_a_cliff & (running == 0)
    return found._replace(running=running, retreats=retreats, is_at_a_cliff=is_at_a_cliff)


def _in_units(moves: Array, units: Array) -> Array:
    return np.asarray(moves / np.where(units > 0, units, np.inf))


def _losses(around: Surroundings, moves: Array) -> Array:
    """In the total log-likelihood."""
    means = around.means(np.vstack([np.zeros(moves.shape[1]), moves]))
    return np.asarray((means[0] - means[1:]) * around.total)


def _falls(around: Surroundings, moves: Array) -> Array:
    """The losses to both sides: a row for minus the moves, and a row for them."""
    return _losses(around, np.vstack([-moves, moves])).reshape(2, -1)


def _running_alone(summit: Summit) -> tuple[Array, Array]:
    """The way in which each name does as well without end; and a move back to where it matters."""
    around, point, units, is_bounded, _ = summit
    outwards = np.where(point < 0, -1.0, 1.0) * (units > 0)
    is_free = np.tile(units > 0, (2, 1))  # a row for each side
    ways = np.array([-np.eye(point.size), np.eye(point.size)])
    for stage, (in_a_logarithm, times_the_estimate) in enumerate(_ON_THE_WAY_OUT):
        lengths = np.where(is_bounded, in_a_logarithm, times_the_estimate * np.abs(point))
        losses = np.zeros(is_free.shape)
        losses[is_free] = _losses(around, (ways * lengths)[is_free])
        has_overflowed = (losses == np.inf) & (stage > 0)
        is_free &= (losses < _NO_LOSS) | has_overflowed
    below, above = is_free
    # A range in large or small units may have its end on the other side of 0.
    way = np.where(is_bounded & (below != above), above * 1.0 - below, outwards)
    back = -way * (np.abs(point) + _WELL_INSIDE * is_bounded)
    is_running = np.where(way > 0, above, below)
    is_running[is_running] = _losses(around, np.diag(back)[is_running]) > AS_GOOD
    return way * is_running, back


def _cliffs(summit: Summit, wanted: Array) -> tuple[Array, Array, Array]:
    """Which names are at one; a move away from it; and units that suit the others."""
    around, units = summit.around, summit.units.copy()
    is_at_a_cliff, retreats = np.zeros(units.size, bool), np.zeros(units.size)
    axes = np.diag(units * wanted)
    is_usual = _is_usual(_falls(around, axes / np.sqrt(around.total))).all(axis=0)
    for k in np.flatnonzero(wanted & (units > 0) & ~is_usual):
        sides = np.array([_until_fallen(around, way * axes[k]) for way in (-1, 1)])
        has_fallen = sides > 0.5
        lengths = np.where(has_fallen, _LENGTHS, np.inf).min(axis=1) * units[k]
        short, long = sorted(lengths)
        before = np.column_stack([np.zeros(2), sides[:, :-1]])
        is_a_wall = ((sides == np.inf) & (before < _SUDDEN)).any()
        is_at_a_cliff[k] = is_a_wall or _LOPSIDED * short < long < np.inf
        retreats[k] = (long if long < np.inf else short) * (-1 if lengths[0] > lengths[1] else 1)
        units[k] = short * np.sqrt(around.total) / 2 if short < np.inf else units[k]
    return is_at_a_cliff, retreats, units


def _until_fallen(around: Surroundings, axis: Array) -> Array:
    """The loss at each length. Far past the first fall, the model may be slow to compute."""
    losses = np.full(_LENGTHS.size, np.inf)
    for run in np.split(np.arange(_LENGTHS.size), np.flatnonzero(_LENGTHS > 1)):
        losses[run] = _losses(around, np.outer(_LENGTHS[run], axis))
        if (losses[run] > 0.5).any():
            break
    return losses


def _is_usual(falls: Array) -> Array:
    return np.asarray((falls > _USUAL_FALL[0]) & (falls < _USUAL_FALL[1]))


def _ridge_along(around: Surroundings, retreat: Array, axes: Axes) -> Array | None:
    """A long move along it, if a step of Newton's method makes up for nearly all that is lost."""
    ends = around.means(retreat + _STEP * np.vstack([axes.firm, -axes.firm])).reshape(2, -1)
    followed = retreat + (ends[0] - ends[1]) / (2 * _STEP) @ axes.firm
    if not np.isfinite(followed).all():
        return None
    alone, together = _losses(around, np.array([retreat, followed]))
    return 10 * followed if together < alone / 20 else None


def _best_axes(around: Surroundings, measures: list[Measure], first: Array) -> tuple[Axes, bool]:
    """By curvature wherever that is firm; and whether the scores had to stand in for the rest."""
    tried = []
    for measure in measures:
        tried.append(independent_axes(measure, first))
        if tried[-1].is_firm.all():
            return tried[-1], False
    smooth = max(tried, key=lambda axes: axes.is_firm.sum())
    count, loose = len(smooth.firm), smooth.moves[~smooth.is_firm]
    scored = independent_axes(
        partial(by_scores, around, _SCORE_STEP), np.vstack([smooth.firm, loose])
    )
    if not scored.is_firm[count:].any():
        return smooth, False
    kept = (
        np.concatenate([x[smooth.is_firm], y[count:]]) for x, y in zip(smooth, scored, strict=True)
    )
    return Axes(*kept), True


def _running_together(summit: Summit, loose: Array, is_involved: Array) -> Array:
    """The ways of the names in a loose direction that does as well outwards, and worse inwards."""
    if (summit.is_far_out & is_involved).any():
        return np.asarray(np.sign(summit.point) * is_involved)
    return _running_along(summit, np.vstack([loose, summit.point]) * is_involved)


def _running_along(summit: Summit, moves: Array) -> Array:
    """Each name's way in any of these directions that costs nothing, while its opposite does."""
    # Each move is made just long enough to double some name, or to bring it to 0.
    shares = moves / np.maximum(np.abs(summit.point), summit.is_bounded + TINY)
    longest = np.abs(shares).max(axis=1, keepdims=True)
    moves, shares = np.nan_to_num(moves / longest), np.nan_to_num(shares / longest)
    falls = _falls(summit.around, moves)
    further = _falls(summit.around, _PAST_A_LEVEL_STRETCH * moves)
    # So far out a formula may overflow, and the direction itself is not exact.
    is_free = (falls < AS_GOOD) & ((further < 0.5) | (further == np.inf))
    backwards, forwards = is_free & (falls[::-1] > 0.5)
    return np.asarray(np.sign((forwards * 1.0 - backwards) @ np.sign(shares.round(2))))
