"""Table 1 of the paper, for a continuous latent.

The paper finds one margin after another. Here the square root of the divergence is treated as a
length along the latent axis: a survey measures the whole path, which gives the number of bins at
once, and then all margins are moved together until each step has the length sqrt(delta). Where
the divergence is monotone, the result is the paper's. Elsewhere the steps follow the path and not
its chord, so they stay short enough. Last, every bin is checked from within.
"""

from typing import NamedTuple

import numpy as np

from mixloom.distributions.binning.bins import Bins, Distance, check_count
from mixloom.errors import LimitError, ModelError
from mixloom.numerics.arrays import Array
from mixloom.numerics.roots import first_crossing

_SURVEY_STEP = 0.05  # the longest step between surveyed points, unless the path is very long
_MOST_SURVEYED = 200_000
_INSIDE = np.array([0.25, 0.5, 0.75, 1.0])


class _Path(NamedTuple):
    latent: Array
    length: Array
    """The distance travelled up to each latent value."""


def cover(distance: Distance, probes: Array, stop: float, delta: float) -> Bins:
    """Bins from the first of the sorted `probes` until they pass `stop`.

    Probes beyond `stop` say how far the last bin may reach.
    """
    paths = _survey(distance, np.append(probes[probes < stop], stop), delta)
    paths[-1] = _extended(paths[-1], distance, probes[probes > stop], delta)
    parts = [_bins_along(path, distance, min(stop, path.latent[-1]), delta) for path in paths]
    return Bins.joined(parts)


def cover_evenly(distance: Distance, start: float, stop: float, scale: float, delta: float) -> Bins:
    """Section 5.2: if the divergence depends on the shift alone, one half-width serves all bins."""
    shifts = scale * 2.0 ** np.arange(-40, 12, 0.25)

    def either_way(shift: Array) -> Array:
        return np.maximum(
            *(distance(np.full(shift.size, start), start + side * shift) for side in (1, -1))
        )

    def excess(_: Array, shift: Array) -> Array:
        return np.asarray(either_way(shift) - delta * (1 - 1e-9))

    for octave in shifts.reshape(-1, 16):
        if (beyond := ~(excess(octave, octave) < 0)).any():
            upper = octave[beyond][:1]
            break
    else:
        upper = shifts[-1:]
    if np.isinf(excess(upper, upper)[0]):
        raise no_finite_grid()
    half = first_crossing(excess, np.zeros(1), upper, ftol=delta * 1e-10)
    reached = either_way(half)[0]
    if reached > delta:  # by rounding, and at that size the divergence is quadratic in the shift
        half *= (1 - 1e-6) * np.sqrt(delta / reached)
        reached = either_way(half)[0]
    count = np.ceil((stop - start - half[0]) / (2 * half[0])) + 1
    check_count(count, delta)
    if not reached <= delta:
        raise _too_fine(delta)
    edges = start + half * np.arange(-1, 2 * max(count, 1))
    return Bins(
        np.maximum(edges[:-1:2], start), edges[1::2], edges[2::2], np.full(edges.size // 2, reached)
    )


def no_finite_grid() -> ModelError:
    return ModelError(
        "no finite grid exists: the conditional's support moves with the latent, so the "
        "divergence between any two of them is infinite. Use metric: squared_hellinger, or "
        "query the model directly."
    )


def _too_fine(delta: float) -> LimitError:
    return LimitError(f"delta = {delta:g} is finer than floating point can resolve for this model.")


def _survey(distance: Distance, probes: Array, delta: float) -> list[_Path]:
    """Measure the path in steps that are short and straight. A jump starts a new path."""
    left, right = probes[:-1], probes[1:]
    whole = np.sqrt(distance(left, right))
    if np.isinf(whole).sum() > max(whole.size / 2, 1):
        raise no_finite_grid()
    kept: list[tuple[Array, ...]] = [(probes[:1], np.zeros(1), np.zeros(1, bool))]
    while left.size:
        middle = left + (right - left) * 0.4812  # off centre, so that no period can hide
        first, second = np.sqrt(distance(left, middle)), np.sqrt(distance(middle, right))
        arc = first + second
        if np.isnan(arc).any():
            raise ModelError(f"the conditional is undefined near {middle[np.isnan(arc)][0]:.6g}.")
        # Short steps add up to the length; a long one says only that there is at least that much.
        known = sum(part[1].sum() for part in kept) + np.minimum(arc, 1.0).sum()
        check_count(known / (2 * np.sqrt(delta)), delta)
        straight = arc - whole < np.sqrt(delta) / 16 + 0.01 * arc
        done = straight & (arc < max(_SURVEY_STEP, known / _MOST_SURVEYED))
        across_zero = np.sign(left) != np.sign(right)
        too_short = (middle <= left) | (middle >= right)
        stuck = ~done & (too_short | across_zero & (right - left < 1e-18 * np.ptp(probes)))
        kept.append((right[done], arc[done], np.zeros(done.sum(), bool)))
        kept.append((right[stuck], np.zeros(stuck.sum()), np.ones(stuck.sum(), bool)))
        if (again := ~(done | stuck)).sum() > 5 * _MOST_SURVEYED or stuck.sum() > 10_000:
            raise no_finite_grid() if np.isinf(arc).any() else _too_fine(delta)
        left, right = np.append(left[again], middle[again]), np.append(middle[again], right[again])
        whole = np.append(first[again], second[again])
    latent, step, jump = map(np.concatenate, zip(*kept, strict=True))
    order = np.argsort(latent, kind="stable")
    cuts = np.flatnonzero(jump[order])
    pieces = zip(np.split(latent[order], cuts), np.split(step[order], cuts), strict=True)
    return [_Path(latents, np.cumsum(steps)) for latents, steps in pieces]


def _extended(path: _Path, distance: Distance, beyond: Array, delta: float) -> _Path:
    """The path, continued far enough for one more bin, or for as long as it is smooth."""
    latent, length = list(path.latent), list(path.length)
    goal = length[-1] + 3 * np.sqrt(delta)
    ahead = list(beyond[::-1])
    for _ in range(400):
        if not ahead or length[-1] > goal or ahead[-1] <= latent[-1]:
            break
        step = np.sqrt(distance(np.array(latent[-1:]), np.array(ahead[-1:])))[0]
        if step < 4 * _SURVEY_STEP:
            latent.append(ahead.pop())
            length.append(length[-1] + step)
        elif latent[-1] < (middle := latent[-1] / 2 + ahead[-1] / 2) < ahead[-1]:
            ahead.append(middle)
        else:
            break
    return _Path(np.array(latent), np.array(length))


def _bins_along(path: _Path, distance: Distance, stop: float, delta: float) -> Bins:
    target = delta * (1 - 1e-9)
    for _ in range(12):
        chain = _chain(path, distance, np.sqrt(target))
        # The chain runs node, margin, node, ...; its last link may be short.
        chain = np.append(chain, [chain[-1]] * (chain.size % 2))
        count = np.searchsorted(chain[1::2], stop) + 1
        node, upper = chain[::2][:count], chain[1::2][:count]
        lower = np.append(chain[0], upper[:-1])
        worst = _largest_within(Bins(lower, node, upper, node), path.latent, distance)
        if worst.max() <= delta:
            return Bins(lower, node, upper, worst)
        target *= max(delta / worst.max(), 0.5) ** 1.5
    raise _too_fine(delta)


def _chain(path: _Path, distance: Distance, step: float) -> Array:
    """Points from one end of the path to the other, each a length `step` from the last."""
    (latent, length), miss = path, np.inf
    for _ in range(30):
        wanted = np.arange(0.0, length[-1], step)[1:]
        chain = np.concatenate([latent[:1], np.interp(wanted, length, latent), latent[-1:]])
        travelled = np.diff(np.interp(chain, *path))
        link = np.arange(chain.size - 1)  # the even points are nodes
        links = np.sqrt(distance(chain[link + link % 2], chain[link + 1 - link % 2]))
        links = np.maximum(links, 0.9 * travelled)
        previous, miss = miss, np.abs(links[:-1] / step - 1).max(initial=0)
        rounding = previous / 2 < miss < 1e-6
        if (miss < 1e-10 or rounding) and links[-1] <= step:
            break
        latent, length = chain, np.append(0.0, np.cumsum(links))
        check_count(length[-1] / (2 * step), step**2)
    return chain


def _largest_within(bins: Bins, surveyed: Array, distance: Distance) -> Array:
    """Each bin's largest divergence: at its margins, at points between, and where surveyed."""
    fractions = _INSIDE if bins.node.size < 10_000 else _INSIDE[-1:]
    surveyed = surveyed[surveyed <= bins.upper[-1]]
    ends = np.stack([bins.lower, bins.upper])
    inside = (ends[..., None] + (bins.node - ends)[..., None] * (1 - fractions)).ravel()
    owner = np.tile(np.repeat(np.arange(bins.node.size), fractions.size), 2)
    owner = np.append(owner, np.searchsorted(bins.upper, surveyed))
    worst = np.zeros(bins.node.size)
    np.maximum.at(worst, owner, distance(bins.node[owner], np.append(inside, surveyed)))
    return worst
