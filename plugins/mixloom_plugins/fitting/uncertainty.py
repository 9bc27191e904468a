"""The covariance of the estimates at an optimum, and why some of them have none.

1. If the likelihood is smooth, and falls about as a normal one would over a standard error, the
   covariance is the inverse of its curvature.
2. Otherwise, any name is set aside that does as well on its bound or at infinity, or that sits at
   a cliff. It is then either known far better than the others, or of no consequence to them.
3. Along any axis with kinks, the spread of the observations' slopes stands in for the curvature.
4. In a direction that is still not firm, the likelihood is level, or rises without end.

A *name* is a parameter. At a *cliff*, the likelihood falls far more steeply to one side. An *axis*
is a move of several names: *firm* if its information could be measured, and otherwise *loose*.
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

# Steps of the differences, in units.
_STEP = 2e-4  # for the curvature: about the fourth root of rounding
_OTHER_STEPS = (1e-2, 2e-5)  # these suit a noisy likelihood, and a twisted one
_SCORE_STEP = 1e-4  # for a slope

# Falls in the total log-likelihood. A normal one falls by 0.5 over one standard error.
_NORMAL_FALL = 0.5
_USUAL_FALL = (0.02, 12.0)  # that error is then right to a factor of 5
_FAR_FROM_NORMAL = 100.0  # such a fall to both sides, which no kink gives
_NO_LOSS = 1e-5  # beside the precision of an optimum
_SUDDEN = 0.01  # a smooth fall is more than this at a quarter of the length that takes it to a half

# Moves that show where a name leads.
_WELL_INSIDE = 3.0  # in a logarithm: a move that no rounding near the end can spoil
_ON_THE_WAY_OUT = ((_WELL_INSIDE, 10.0), (TOWARDS_AN_END, 1e6), (TOWARDS_AN_END, 1e12))
"""Ever longer moves: in a logarithm, and in multiples of an estimate, which may be near 0."""
_LENGTHS = 4.0 ** np.arange(-20, 24)  # in units: tried along each name, for a fall of a half
_PAST_A_LEVEL_STRETCH = 8.0  # standard errors; one lies between the middle two of some values

_LOPSIDED = 100.0  # at a cliff, the length on one side is so many times that on the other
_INVOLVED = 1e-3  # a quantity's slope along a level direction, beside that along the names
_FEW_FOR_SCORES = 8  # observations for each name: with fewer, the spread of their slopes is rough


class Summit(NamedTuple):
    """An optimum. Each array has a number for each name."""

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
    """Of the names that were not set aside."""
    total: float
    """The number of observations."""
    units: Array
    running: Array
    """For each coordinate, 1 or -1 if it runs off that way, and otherwise 0."""
    is_at_a_cliff: Array
    is_level: Array
    """Whether it takes part in a direction in which the likelihood does not change."""
    retreats: Array
    """For each name that was set aside, a move to where it starts to matter."""
    is_nearly_normal: bool = False
    """Whether step 1 was enough."""
    is_by_scores: bool = False
    """Whether step 3 was needed."""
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
        """By the delta method. `numbers` takes rows of moves, and gives a row for each.

        A number gets NaN if a retreat changes it by its standard error, or a loose axis at all.
        """

        def slopes(moves: Array) -> Array:
            step = shortened(_SCORE_STEP, self.total)
            after, before = np.split(numbers(step * np.vstack([moves, -moves])), 2)
            return np.asarray((after - before) / (2 * step))

        at_retreats = numbers(np.vstack([np.zeros(self.units.size), self.retreats]))
        if not self.axes.is_firm.any():
            return np.full((at_retreats.shape[1],) * 2, np.nan)
        firm = slopes(self.axes.firm)
        covariance = firm.T @ firm / self.total
        errors = np.sqrt(np.diag(covariance))
        is_sound = (np.abs(at_retreats[1:] - at_retreats[0]) < errors).all(axis=0) & (errors > 0)
        if len(loose := self.axes.loose):
            by_name = np.linalg.norm(slopes(np.diag(self.units)), axis=0)
            lengths = np.linalg.norm(self.in_units(loose), axis=1, keepdims=True)
            is_sound &= (np.abs(slopes(loose / lengths)) <= _INVOLVED * by_name).all(axis=0)
        return np.where(np.outer(is_sound, is_sound), covariance, np.nan)

    def in_units(self, moves: Array) -> Array:
        return np.asarray(moves / np.where(self.units > 0, self.units, np.inf))


def uncertainty_at(
    summit: Summit, first: Array, quicker: Callable[[float, Array], Measured] | None = None
) -> Uncertainty:
    """`first` has an axis for each name that is not held. `quicker` stands for `by_curvature`."""
    around, nowhere = summit.around, np.zeros(summit.point.size, bool)
    curvature = quicker or partial(by_curvature, around)
    steps = [shortened(_STEP, around.total), *_OTHER_STEPS]
    measures: list[Measure] = [partial(curvature, step) for step in steps]
    # Step 1.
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
    if axes.is_firm.all() and _is_usual(around, axes.firm).all():
        return found._replace(is_nearly_normal=True)
    # Step 2.
    found = _with_names_set_aside(summit, found)
    # Step 3.
    if len(found.retreats) or not axes.is_firm.all():
        found = _with_the_rest_measured(around, measures, found)
    # Step 4.
    return _with_ridges(around, _with_loose_axes(summit, found))


def _is_usual(around: Surroundings, axes: Array) -> Array:
    """Whether the likelihood falls to both sides as it should, if each has an information of 1."""
    falls = around.falls(axes / np.sqrt(around.total))
    return np.asarray(((falls > _USUAL_FALL[0]) & (falls < _USUAL_FALL[1])).all(axis=0))


def _with_names_set_aside(summit: Summit, found: Uncertainty) -> Uncertainty:
    running, retreats = _running_alone(summit)
    if not running.any():  # as in complete separation, they may all do so in proportion
        outwards = summit.point * (summit.units > 0) * ~summit.is_bounded
        running = _running_along(summit, outwards[None])
    units, is_at_a_cliff = summit.units.copy(), np.zeros(running.size, bool)
    axes = np.diag(units * (running == 0))
    for k in np.flatnonzero(axes.any(axis=1) & ~_is_usual(summit.around, axes)):
        is_at_a_cliff[k], (below, above) = _sides(summit.around, axes[k])
        short, long = units[k] * np.sort([below, above])
        if is_at_a_cliff[k]:  # it retreats to the gentle side
            retreats[k] = (long if long < np.inf else short) * (-1 if below > above else 1)
        if short < np.inf:  # its unit did not suit it
            units[k] = short * np.sqrt(found.total) / 2
    return found._replace(
        units=units,
        running=running,
        is_at_a_cliff=is_at_a_cliff,
        retreats=np.diag(retreats)[(running != 0) | is_at_a_cliff],
    )


def _running_alone(summit: Summit) -> tuple[Array, Array]:
    """The way in which each name does as well without end; and a move back to where it matters."""
    around, point, units, is_bounded, _ = summit
    # 1. To which side can each go ever further without a loss? Far out, a formula may overflow.
    is_free = np.tile(units > 0, (2, 1))  # a row for each side
    ways = np.array([-np.eye(point.size), np.eye(point.size)])
    for stage, (in_a_logarithm, times_the_estimate) in enumerate(_ON_THE_WAY_OUT):
        lengths = np.where(is_bounded, in_a_logarithm, times_the_estimate * np.abs(point))
        losses = around.losses((ways * lengths)[is_free])
        is_free[is_free.copy()] = (losses < _NO_LOSS) | ((losses == np.inf) & (stage > 0))
    below, above = is_free
    # 2. It runs away from 0. But a range in large or small units may end on the other side of that.
    outwards = np.where(point < 0, -1.0, 1.0) * (units > 0)
    way = np.where(is_bounded & (below != above), above * 1.0 - below, outwards)
    # 3. If it loses nothing on the way back either, it is only level.
    back = -way * (np.abs(point) + _WELL_INSIDE * is_bounded)
    is_running = np.where(way > 0, above, below)
    is_running[is_running] = around.losses(np.diag(back)[is_running]) > AS_GOOD
    return way * is_running, back


def _running_along(summit: Summit, moves: Array) -> Array:
    """Each name's way in any of these directions that costs nothing, while its opposite does."""
    # Each move is made just long enough to double some name, or to bring it to 0.
    shares = moves / np.maximum(np.abs(summit.point), summit.is_bounded + TINY)
    longest = np.abs(shares).max(axis=1, keepdims=True)
    moves, shares = np.nan_to_num(moves / longest), np.nan_to_num(shares / longest)
    falls, further = (summit.around.falls(x * moves) for x in (1, _PAST_A_LEVEL_STRETCH))
    # So far out a formula may overflow, and the direction itself is not exact.
    is_free = (falls < AS_GOOD) & ((further < _NORMAL_FALL) | (further == np.inf))
    backwards, forwards = is_free & (falls[::-1] > _NORMAL_FALL)
    return np.asarray(np.sign((forwards * 1.0 - backwards) @ np.sign(shares.round(2))))


def _sides(around: Surroundings, axis: Array) -> tuple[bool, Array]:
    """Whether there is a cliff along it; and to each side, the length for a fall of a half."""
    losses = np.full((2, _LENGTHS.size), np.inf)
    for own, way in zip(losses, (-1, 1), strict=True):
        # Long moves go one at a time: far past the first fall, the model may be slow to compute.
        for run in np.split(np.arange(_LENGTHS.size), np.flatnonzero(_LENGTHS > 1)):
            own[run] = around.losses(np.outer(_LENGTHS[run], way * axis))
            if (own[run] > _NORMAL_FALL).any():
                break
    lengths = np.where(losses > _NORMAL_FALL, _LENGTHS, np.inf).min(axis=1)
    before = np.column_stack([np.zeros(2), losses[:, :-1]])
    is_a_wall = ((losses == np.inf) & (before < _SUDDEN)).any()
    return bool(is_a_wall or _LOPSIDED * lengths.min() < lengths.max() < np.inf), lengths


def _with_the_rest_measured(
    around: Surroundings, measures: list[Measure], found: Uncertainty
) -> Uncertainty:
    """By curvature wherever some step finds that firm, and elsewhere by the scores."""
    is_left = (found.units > 0) & (found.running == 0) & ~found.is_at_a_cliff
    tried = []
    for measure in measures:
        tried.append(independent_axes(measure, np.diag(found.units)[is_left]))
        if tried[-1].is_firm.all():
            return found._replace(axes=tried[-1])
    smooth = max(tried, key=lambda axes: axes.is_firm.sum())
    measure, count = partial(by_scores, around, _SCORE_STEP), len(smooth.firm)
    scored = independent_axes(measure, np.vstack([smooth.firm, smooth.loose]))
    if not scored.is_firm[count:].any():
        return found._replace(axes=smooth)
    axes = Axes(
        np.vstack([smooth.firm, scored.moves[count:]]),
        np.append(np.ones(count, bool), scored.is_firm[count:]),
        np.append(smooth.slopes[smooth.is_firm], scored.slopes[count:]),
    )
    falls = around.falls(axes.firm / np.sqrt(around.total))
    is_bent = ((falls > _FAR_FROM_NORMAL) & (falls < np.inf)).all(axis=0).any()
    return found._replace(axes=axes, is_by_scores=True, is_bent=bool(is_bent))


def _with_loose_axes(summit: Summit, found: Uncertainty) -> Uncertainty:
    """The names in a loose axis run off together, if it does as well outwards and worse inwards."""
    # Even a firm axis may lead where the likelihood never falls.
    axes = found.axes
    moves = _PAST_A_LEVEL_STRETCH * axes.moves * axes.is_firm[:, None] / np.sqrt(found.total)
    longest = np.abs(moves * summit.is_bounded).max(axis=1, keepdims=True)
    falls = summit.around.falls(moves / np.maximum(longest / _WELL_INSIDE, 1))
    axes = axes._replace(is_firm=axes.is_firm & (falls > _NO_LOSS).all(axis=0))

    loose = found.in_units(axes.loose)
    is_involved = (np.abs(loose) > _INVOLVED * np.linalg.norm(loose, axis=1)[:, None]).any(axis=0)
    if (summit.is_far_out & is_involved).any():
        together = np.sign(summit.point) * is_involved
    else:
        together = _running_along(summit, np.vstack([axes.loose, summit.point]) * is_involved)
    running = found.running + together
    return found._replace(axes=axes, running=running, is_level=is_involved & (running == 0))


def _with_ridges(around: Surroundings, found: Uncertainty) -> Uncertainty:
    """A cliff that the others can follow is only the end of the floats, on a ridge that goes on."""
    running, retreats = found.running, found.retreats
    for retreat in retreats[retreats[:, found.is_at_a_cliff].any(axis=1)]:
        if (ridge := _ridge_along(around, retreat, found.axes.firm)) is not None:
            is_on_it = np.abs(found.in_units(ridge)) > 1 / np.sqrt(found.total)
            running = np.where(is_on_it, -np.sign(ridge), running)
            retreats = np.vstack([retreats, ridge])
    is_at_a_cliff = found.is_at_a_cliff & (running == 0)
    return found._replace(running=running, retreats=retreats, is_at_a_cliff=is_at_a_cliff)


def _ridge_along(around: Surroundings, retreat: Array, firm: Array) -> Array | None:
    """A long move along it, if a step of Newton's method makes up for nearly all that is lost."""
    after, before = np.split(around.means(retreat + _STEP * np.vstack([firm, -firm])), 2)
    followed = retreat + (after - before) / (2 * _STEP) @ firm
    if not np.isfinite(followed).all():
        return None
    alone, together = around.losses(np.array([retreat, followed]))
    return 10 * followed if together < alone / 20 else None
