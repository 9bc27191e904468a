"""Bins for a continuous latent: the grid of Röver and Friede (2017), table 1.

They find one margin after another. Here the square root of the divergence is treated as arc length
along the path that the conditional takes as the latent grows. A survey measures the whole path,
which gives the number of bins at once. Then all nodes and margins are moved together, until each
is sqrt(delta) from the last. Where the divergence is monotone, the result is theirs. Elsewhere the
steps follow the arc and not its chord, so they stay short enough.

Last, each bin's divergence is evaluated at its margins, at points between and at every surveyed
point, and the grid is refined until none exceeds delta. That proves the bound if the divergence
grows steadily away from each node. A peak that falls between all those points is not seen.
"""

from typing import NamedTuple

import numpy as np

from mixloom.distributions.binning.bins import Bins, Distance, check_count
from mixloom.errors import LimitError, ModelError
from mixloom.numerics.arrays import Array
from mixloom.numerics.roots import first_crossing

_AIM = 1 - 1e-9  # times delta: a little short of it, so that rounding does not cross it

# The survey of the path.
_SURVEY_STEP = 0.05  # the longest step: half the distance from node to margin at delta = 0.01
_MOST_SURVEYED = 200_000  # a path that would need more steps gets longer ones, to save memory
_MOST_PENDING = 5 * _MOST_SURVEYED  # with more steps left to split, the survey is not converging
_MOST_JUMPS = 10_000  # more than this are taken for rounding noise, or for a moving support
_SPLIT_AT = 0.4812  # off centre, so that a periodic conditional cannot hide between the points
_LONGEST_TRUSTED = 1.0  # the root of a larger divergence can far overstate the arc length
_BENDS_PER_STEP = 16  # a straight step's arc exceeds its chord by under sqrt(delta) over this,
_RELATIVE_BEND = 0.01  # plus this share of the arc, as even a smooth path's lengths do not add up
_SHORTEST_AT_ZERO = 1e-18  # of the range; floats are so dense at 0 that splitting would go on

# Its extension past the last value that must be covered.
_EXTENSION = 3  # times sqrt(delta): a whole bin is 2, and the rest is to spare
_EXTENSION_STEP = 4 * _SURVEY_STEP  # coarser, since it serves only the last bin
_MOST_EXTENSION_ROUNDS = 400  # stopping early only makes the last bin shorter

# Spacing the nodes and margins.
_MOST_SPACING_ROUNDS = 30  # the bins are checked afterwards, converged or not
_SPACING_TOLERANCE = 1e-10  # relative; inside the room that _AIM leaves
_SPACING_NOISE = 1e-6  # a smaller error that no longer halves in a round is put down to rounding
_LEAST_CHORD = 0.9  # of the arc; where the path turns back, a short chord hides a long step

# Checking the bins.
_CHECKED_FRACTIONS = np.array([0.25, 0.5, 0.75, 1.0])  # of the way from a node to each margin
_MANY_BINS = 10_000  # from here on, only margins and surveyed points are checked, to save time
_MOST_REFINEMENTS = 12  # a grid that fails so often is taken to be limited by rounding
_LEAST_RATIO = 0.5  # of delta to the worst divergence, so that one bad bin cannot swell the grid
_OVERCORRECTION = 1.5  # a power of that ratio above 1, so that the next grid lands inside delta

# A latent that only shifts the conditional.
_TRIAL_SHIFTS = 2.0 ** np.arange(-40, 12, 0.25)  # in scales; wide, to bracket any half-width
_SHIFTS_AT_ONCE = 16  # smallest first, to spare the quadratures for those far too large
_SHIFT_TOLERANCE = 1e-10  # times delta; inside the room that _AIM leaves
_BACK_OFF = 1 - 1e-6  # keeps a corrected half-width clear of the rounding that spoilt the first


class _Path(NamedTuple):
    latent: Array
    length: Array
    """The arc length up to each latent value."""


class _Steps(NamedTuple):
    """Surveyed steps: the latent value at which each ends, its length, and whether it jumps."""

    end: Array
    length: Array
    is_jump: Array

    @classmethod
    def smooth(cls, end: Array, length: Array) -> "_Steps":
        return cls(end, length, np.zeros(end.size, bool))

    @classmethod
    def jumps(cls, end: Array) -> "_Steps":
        return cls(end, np.zeros(end.size), np.ones(end.size, bool))


def cover(distance: Distance, probes: Array, stop: float, delta: float) -> Bins:
    """Bins from the first of the sorted `probes` until they pass `stop`.

    Probes beyond `stop` say how far the last bin may reach.
    """
    paths = _survey(distance, np.append(probes[probes < stop], stop), delta)
    paths[-1] = _extended(paths[-1], distance, probes[probes > stop], delta)
    parts = [_bins_along(path, distance, min(stop, path.latent[-1]), delta) for path in paths]
    return Bins.joined(parts)


def cover_evenly(distance: Distance, start: float, stop: float, scale: float, delta: float) -> Bins:
    """If the divergence depends on the shift alone, one half-width serves all bins.

    See Röver and Friede (2017), section 5.2. The nodes are two half-widths apart, as their table 1
    and their example have it, though step 3 of that section says one.
    """
    half_width, reached = _half_width(distance, start, scale, delta)
    count = np.ceil((stop - start - half_width) / (2 * half_width)) + 1
    check_count(count)
    if not reached <= delta:
        raise _too_fine(delta)
    points = start + half_width * np.arange(-1, 2 * max(count, 1))
    margins, nodes = points[::2], points[1::2]
    return Bins(np.maximum(margins[:-1], start), nodes, margins[1:], np.full(nodes.size, reached))


def _half_width(
    distance: Distance, start: float, scale: float, delta: float
) -> tuple[float, float]:
    """The shift at which the divergence comes up to delta, and the divergence there."""

    def either_way(shift: Array) -> Array:
        node = np.full(shift.size, start)
        return np.maximum(distance(node, start + shift), distance(node, start - shift))

    def excess(_: Array, shift: Array) -> Array:
        return np.asarray(either_way(shift) - delta * _AIM)

    shifts = scale * _TRIAL_SHIFTS
    upper = shifts[-1:]
    for block in shifts.reshape(-1, _SHIFTS_AT_ONCE):
        too_far = ~(excess(block, block) < 0)
        if too_far.any():
            upper = block[too_far][:1]
            break
    if np.isinf(excess(upper, upper)[0]):
        raise no_finite_grid()
    shift = first_crossing(excess, np.zeros(1), upper, ftol=delta * _SHIFT_TOLERANCE)
    reached = either_way(shift)[0]
    if reached > delta:  # by rounding, and at that size the divergence is quadratic in the shift
        shift *= _BACK_OFF * np.sqrt(delta / reached)
        reached = either_way(shift)[0]
    return shift[0], reached


def no_finite_grid() -> ModelError:
    return ModelError(
        "no finite grid exists: the conditional's support moves with the latent, so the "
        "divergence between any two of them is infinite. Use metric: squared_hellinger, or "
        "query the model directly."
    )


def _too_fine(delta: float) -> LimitError:
    return LimitError(f"delta = {delta:g} is finer than floating point can resolve for this model.")


def _survey(distance: Distance, probes: Array, delta: float) -> list[_Path]:
    """Measure the path, splitting its steps until each is short and straight, or is a jump."""
    left, right = probes[:-1], probes[1:]
    chord = np.sqrt(distance(left, right))
    if np.isinf(chord).sum() > max(chord.size / 2, 1):
        raise no_finite_grid()
    shortest_at_zero = _SHORTEST_AT_ZERO * np.ptp(probes)
    measured = [_Steps.smooth(probes[:1], np.zeros(1))]
    while left.size:
        middle = left + (right - left) * _SPLIT_AT
        first, second = np.sqrt(distance(left, middle)), np.sqrt(distance(middle, right))
        arc = first + second
        if np.isnan(arc).any():
            raise ModelError(f"the conditional is undefined near {middle[np.isnan(arc)][0]:.6g}.")
        settled_length = sum(steps.length.sum() for steps in measured)
        least_length = settled_length + np.minimum(arc, _LONGEST_TRUSTED).sum()
        check_count(least_length / (2 * np.sqrt(delta)))

        straight = arc - chord < np.sqrt(delta) / _BENDS_PER_STEP + _RELATIVE_BEND * arc
        short = arc < max(_SURVEY_STEP, least_length / _MOST_SURVEYED)
        done = straight & short
        no_float_between = (middle <= left) | (middle >= right)
        at_zero = (np.sign(left) != np.sign(right)) & (right - left < shortest_at_zero)
        jump = ~done & (no_float_between | at_zero)
        measured += [_Steps.smooth(right[done], arc[done]), _Steps.jumps(right[jump])]

        pending = ~(done | jump)
        if pending.sum() > _MOST_PENDING or jump.sum() > _MOST_JUMPS:
            raise no_finite_grid() if np.isinf(arc).any() else _too_fine(delta)
        left = np.append(left[pending], middle[pending])
        right = np.append(middle[pending], right[pending])
        chord = np.append(first[pending], second[pending])
    return _split_at_jumps(measured)


def _split_at_jumps(measured: list[_Steps]) -> list[_Path]:
    steps = _Steps(*(np.concatenate(column) for column in zip(*measured, strict=True)))
    order = np.argsort(steps.end, kind="stable")
    pieces = np.split(order, np.flatnonzero(steps.is_jump[order]))
    return [_Path(steps.end[rows], np.cumsum(steps.length[rows])) for rows in pieces]


def _extended(path: _Path, distance: Distance, beyond: Array, delta: float) -> _Path:
    """The path, continued far enough for one more bin, or for as long as it is smooth."""
    latent, length = list(path.latent), list(path.length)
    goal = length[-1] + _EXTENSION * np.sqrt(delta)
    ahead = list(beyond[::-1])  # a stack, with the nearest on top
    for _ in range(_MOST_EXTENSION_ROUNDS):
        if not ahead or length[-1] > goal or ahead[-1] <= latent[-1]:
            break
        here, there = latent[-1], ahead[-1]
        step = np.sqrt(distance(np.array([here]), np.array([there])))[0]
        middle = here / 2 + there / 2
        if step < _EXTENSION_STEP:
            latent.append(ahead.pop())
            length.append(length[-1] + step)
        elif here < middle < there:
            ahead.append(middle)
        else:
            break
    return _Path(np.array(latent), np.array(length))


def _bins_along(path: _Path, distance: Distance, stop: float, delta: float) -> Bins:
    """Bins up to `stop`, made narrower until all pass the check."""
    target = delta * _AIM
    for _ in range(_MOST_REFINEMENTS):
        points = _evenly_spaced(path, distance, np.sqrt(target))
        if points.size % 2:  # the path ends on a node, which is then its own upper margin
            points = np.append(points, points[-1])
        nodes, margins = points[::2], points[1::2]
        count = np.searchsorted(margins, stop) + 1
        node, upper = nodes[:count], margins[:count]
        lower = np.append(points[0], upper[:-1])
        worst = _largest_within(lower, node, upper, path.latent, distance)
        if worst.max() <= delta:
            return Bins(lower, node, upper, worst)
        target *= max(delta / worst.max(), _LEAST_RATIO) ** _OVERCORRECTION
    raise _too_fine(delta)


def _evenly_spaced(path: _Path, distance: Distance, step: float) -> Array:
    """Node, margin, node, ... along the whole path, `step` apart. The last step may be short."""
    latent, length = path
    error = np.inf
    for _ in range(_MOST_SPACING_ROUNDS):
        wanted = np.arange(0.0, length[-1], step)[1:]
        points = np.concatenate([latent[:1], np.interp(wanted, length, latent), latent[-1:]])
        arcs = np.diff(np.interp(points, path.latent, path.length))
        steps = np.maximum(_chords(points, distance), _LEAST_CHORD * arcs)
        previous_error = error
        error = np.abs(steps[:-1] / step - 1).max(initial=0)
        stalled = previous_error / 2 < error < _SPACING_NOISE
        if (error < _SPACING_TOLERANCE or stalled) and steps[-1] <= step:
            break
        latent, length = points, np.append(0.0, np.cumsum(steps))
        check_count(length[-1] / (2 * step))
    return points


def _chords(points: Array, distance: Distance) -> Array:
    """Between neighbours in node, margin, node, ...; from the node, as a divergence is directed."""
    left, right = points[:-1], points[1:]
    node_on_left = np.arange(left.size) % 2 == 0
    nodes = np.where(node_on_left, left, right)
    margins = np.where(node_on_left, right, left)
    return np.sqrt(distance(nodes, margins))


def _largest_within(
    lower: Array, node: Array, upper: Array, surveyed: Array, distance: Distance
) -> Array:
    """Each bin's largest divergence: at its margins, at points between, and where surveyed."""
    fractions = _CHECKED_FRACTIONS if node.size < _MANY_BINS else _CHECKED_FRACTIONS[-1:]
    points, bin_numbers = [], []
    for margin in (lower, upper):
        between = margin[:, None] + (node - margin)[:, None] * (1 - fractions)
        points.append(between.ravel())
        bin_numbers.append(np.repeat(np.arange(node.size), fractions.size))
    surveyed = surveyed[surveyed <= upper[-1]]
    points.append(surveyed)
    bin_numbers.append(np.searchsorted(upper, surveyed))

    bin_of_point = np.concatenate(bin_numbers)
    worst = np.zeros(node.size)
    np.maximum.at(worst, bin_of_point, distance(node[bin_of_point], np.concatenate(points)))
    return worst
