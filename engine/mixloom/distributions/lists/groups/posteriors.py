"""The posterior of one latent in each group: its mean, its sd and two quantiles.

Its density is tabulated, with the other latents averaged out. The table's total must come to the
group's likelihood, which is found in another way and so checks it. In `cells`, each
group is paired with the model's parameters, and `whole` is that log-likelihood.
"""

from typing import NamedTuple

import numpy as np
import scipy

from mixloom.distributions.lists.bulk.averages import heaviest_atoms
from mixloom.distributions.lists.bulk.base import Need
from mixloom.distributions.lists.groups.averages import LatentAverage
from mixloom.distributions.lists.groups.integrand import Cells
from mixloom.distributions.lists.law_list import as_bulk
from mixloom.errors import warn_accuracy
from mixloom.numerics.arrays import TINY, Array

_NEED = Need(1e-6, insists=False)  # a hundredth of the next
_ACCURATE = 1e-4  # a table whose total is further off gives a warning
_REACH = 6.5  # in the table's coordinate: a distance from an end is then down to 1e-144
_FIRST_STEPS = 32  # of each look, which narrows the window by up to half as many times
_MOST_LOOKS = 12  # by then, it is a few floats wide
_DEPTH = 22.0  # a window keeps what is above exp(-22) of the highest density
_STEP_COUNTS = (128, 512, 2048)  # of the table, until its total is right
_ATOM_COUNTS = 2 ** np.arange(5, 16, 2)  # the same for its atoms


class _Line(NamedTuple):
    """A double exponential map from the line to each group's range. The fields are columns."""

    lower: Array
    upper: Array
    centre: Array
    spread: Array

    def places(self, t: Array) -> tuple[Array, Array]:
        """The latent at each t, and the logarithm of the map's slope there."""
        lower, upper, centre, spread = self
        y, end = np.sinh(t), np.where(np.isfinite(lower), lower, upper)
        rising, inwards = scipy.special.expit(y), np.where(np.isfinite(lower), 1, -1)
        distance = np.abs(centre - end) * np.exp(inwards * y)
        kinds = [np.isfinite(lower) & np.isfinite(upper), np.isfinite(end), np.isinf(end)]
        places = [lower + (upper - lower) * rising, end + inwards * distance, centre + spread * y]
        slopes = [(upper - lower) * rising * scipy.special.expit(-y), distance, spread]
        return np.select(kinds, places), np.log(np.select(kinds, slopes) * np.cosh(t))


def summary_of_latent(
    average: LatentAverage, name: str, values: Array, groups: Array, tail: float
) -> Array:
    """Rows of the means, the sds, and the quantiles that leave `tail` below and above."""
    cells = Cells(values[None], np.zeros(groups.size, np.intp), groups, {})
    whole = average(cells, _NEED._replace(insists=True)).log_value
    laws, found = average.integrand.law_of(name, cells), np.full((4, groups.size), np.nan)
    errors, live = np.full(groups.size, np.inf), np.arange(groups.size)
    for effort in range(len(_STEP_COUNTS if laws.has_density else _ATOM_COUNTS)):
        pending, parts = cells.take(live), []
        if laws.has_atoms:
            parts.append(_of_atoms(average, name, pending, whole[live], _ATOM_COUNTS[effort]))
        if laws.has_density:
            parts.append(_of_density(average, name, pending, whole[live], _STEP_COUNTS[effort]))
        errors[live] = np.abs(sum(part.masses.sum(axis=1) for part in parts) - 1)
        found[:, live] = _summary(parts, tail)
        if not (live := live[~(errors[live] < 10 * _NEED.tolerance)]).size:
            break
    if not (worst := errors.max()) < _ACCURATE:
        warn_accuracy(f"The posterior of {name} reached a relative error of only {worst:.1e}.")
    return found


class _Masses(NamedTuple):
    """Each field has a row for each group."""

    places: Array
    masses: Array
    fine_places: Array
    fine_masses: Array
    """For quantiles: the mass between each of these places and the one before it."""


def _of_atoms(average: LatentAverage, name: str, cells: Cells, whole: Array, count: int) -> _Masses:
    laws = as_bulk(average.integrand.law_of(name, cells))
    places, priors, _ = heaviest_atoms(laws, whole.size, count, _NEED)
    logs = average.at_each(cells, name, "pmf", places, _NEED).log_value
    masses = np.nan_to_num(np.exp(logs - whole[:, None])) * (priors.log_value > -np.inf)
    # Each atom is a step: no mass up to it, and then all of its own.
    steps = np.stack([0 * masses, masses], axis=-1).reshape(whole.size, -1)
    return _Masses(places, masses, places.repeat(2, axis=1), steps)


def _of_density(
    average: LatentAverage, name: str, cells: Cells, whole: Array, steps: int
) -> _Masses:
    """The density's masses, by the trapezoidal rule on a window that has closed in on them."""
    line, rows = _line_for(average, name, cells), np.arange(whole.size)

    def tabulated(ends: Array, count: int) -> tuple[Array, Array, Array]:
        t = np.linspace(ends[0], ends[1], count + 1, axis=1)
        places, log_slopes = line.places(t)
        logs = average.at_each(cells, name, "pdf", places, _NEED).log_value + log_slopes
        return t, places, np.where(logs < np.inf, logs - whole[:, None], -np.inf)

    window = np.outer([-_REACH, _REACH], np.ones(whole.size))
    for _ in range(_MOST_LOOKS):
        t, _, logs = tabulated(window, _FIRST_STEPS)
        matters = logs > logs.max(axis=1, keepdims=True) - _DEPTH
        first, last = matters.argmax(axis=1) - 1, _FIRST_STEPS + 1 - matters[:, ::-1].argmax(axis=1)
        window = t[rows, np.clip([first, last], 0, _FIRST_STEPS)]
        if (last - first > _FIRST_STEPS / 3).all():
            break
    t, places, logs = tabulated(window, steps)
    masses = np.exp(logs) * (t[:, 1:2] - t[:, :1])
    below = scipy.interpolate.CubicSpline(np.arange(steps + 1), masses, axis=1).antiderivative()
    fine = np.linspace(0, steps, max(steps, _STEP_COUNTS[-1]) + 1)
    fine_places, _ = line.places(np.linspace(window[0], window[1], fine.size, axis=1))
    return _Masses(places, masses, fine_places, np.diff(below(fine), prepend=0.0).clip(0))


def _line_for(average: LatentAverage, name: str, cells: Cells) -> _Line:
    """The map onto the latent's prior range. An end that moves with another latent is dropped."""
    one, other = (average.integrand.law_of(name, cells, score).outlines() for score in (0.0, 1.0))
    lower = np.where(one.lower == other.lower, one.lower, -np.inf)
    upper = np.where(one.upper == other.upper, one.upper, np.inf)
    return _Line(*(each[:, None] for each in (lower, upper, one.centre, one.spread)))


def _summary(parts: list[_Masses], tail: float) -> Array:
    places, masses, fine_places, fine_masses = map(np.hstack, zip(*parts, strict=True))
    mean = np.average(places, axis=1, weights=masses + TINY)
    sd = np.sqrt(np.average((places - mean[:, None]) ** 2, axis=1, weights=masses + TINY))
    order = np.argsort(fine_places, axis=1, kind="stable")
    rising, steps = (np.take_along_axis(each, order, axis=1) for each in (fine_places, fine_masses))
    ends = [
        np.interp(np.array([tail, 1 - tail]) * below[-1], below, x)
        for below, x in zip(steps.cumsum(axis=1), rising, strict=True)
    ]
    return np.vstack([mean, sd, np.transpose(ends)])
