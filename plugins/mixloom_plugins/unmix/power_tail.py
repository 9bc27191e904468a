"""The power tail of a sample's scale: where it starts, its index, and how sure that index is.

A finite mixture has normal tails, so Hamdan and Nolan (2004), section 6, suggest this. Up to a
threshold the scale may have any law, and above it the law is Pareto's. For each threshold and
index, the weights are those of highest likelihood: a kernel estimate says too little so far out.

1. Thresholds are tried in turn from below, until one fits about as well as the higher ones do.
2. The next one up is used. At the first, the body still biases the index by about its standard
   error, since a smaller misfit cannot be detected. A large sample can afford one more.
3. The interval is the profile likelihood's, widened for that choice and for the bias that is left.
4. If a normal or an exponential tail fits about as well, the interval has no upper end.

The step that asked then fits the body's weights again beside the tail, by its own method.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy

from mixloom import Distribution
from mixloom.kit import Array, ModelError, look_up, warn_accuracy
from mixloom_plugins.unmix.kernels.kinds import LEAST_LOG
from mixloom_plugins.unmix.newton import best_weights
from mixloom_plugins.unmix.normal_pareto import NormalPareto

# The sample and the grid of scales.
_FEWEST_VALUES = 30  # off the centre; with fewer, a handful would decide both index and threshold
_BINS_PER_LOG = 24  # distances within 4% of each other count as their geometric mean
_LEAST_SCALE_SHARE = 0.05  # of the distances lie below the least scale, which is not erratic
_FLAT_PARTS = 8  # up to the least scale over this, every density is flat
_SCALES_PER_OCTAVE = 8  # so the grid follows any one normal more closely than a power tail does
_MOST_SCALES = 300  # keeps it quick when the data span hundreds of octaves

# The thresholds.
_FIRST_SHARE = 0.25  # of the distances are below the first, so that it has a body to fit
_LEAST_STEP = 2**0.5  # each is at least this multiple of the last,
_SHARE_KEPT = 0.6  # and has at most this share as many distances beyond it
_LOOK_AHEAD = 3  # each is compared with so many more, and with having no threshold
_CHANCE_GAIN = 3.0  # in log-likelihood, that a higher threshold may have by chance,
_CHANCE_GAIN_PER_LOG = 2.0  # and more for each factor of e that it frees; about twice the mean
_TAIL_ALONE = 3  # times the threshold; beyond it the body has next to no mass
_PLENTY = 1000  # distances out there still give the index to about 3%

# The index.
_TRIAL_INDICES = np.array([0.02, 0.2, 0.6, 1.5, 3, 6, 16])  # a tail lighter than these is normal
_NORMAL_95 = 1.96  # standard errors on each side of a 95% interval
_WIDENING = 1.4  # by simulation, this covers the index of t and stable laws about 95% of the time
_LEAST_LEAD = 0.5  # in log-likelihood over a light tail; under 1 light sample in 100 reaches it

_CLOSE_ENOUGH = 0.002  # to the highest total log-likelihood
_SEARCH_PARTS = 10  # a parameter is found to its least possible standard error over this

# Where the tail is taken as a mixture of many normals.
_TAIL_NORMALS = 2000  # under 1% apart for a Cauchy sample of a million
_BEYOND_LARGEST = 1000  # times the largest distance; a wider normal has no density to speak of


@dataclass(frozen=True)
class PowerTail:
    index: float
    index_se: float
    interval: tuple[float, float]
    """For the index, at 95%."""
    start: float
    """The least scale of the tail."""
    weight: float
    last_scale: float
    """The greatest scale of the body, which is just below `start`."""

    def fields(self) -> dict[str, float]:
        """What a fit shows of it."""
        return {
            "tail_index": self.index,
            "tail_index_se": self.index_se,
            "tail_index_lower": self.interval[0],
            "tail_index_upper": self.interval[1],
            "tail_start": self.start,
            "tail_weight": self.weight,
        }

    def nodes(self, grid: Array) -> Array:
        """The grid's scales in the body, one more so that they reach the tail, and its start."""
        return np.union1d(grid[grid < self.last_scale], [self.last_scale, self.start])

    def components(self, centre: float, nodes: Array) -> list[Distribution]:
        family = NormalPareto().registered_as("normal_pareto")  # a user's plugin may have the name
        body = [look_up("norm")(centre, scale) for scale in nodes[:-1]]
        return [*body, family(self.index, centre, self.start)]

    def as_normals(self, distances: Array) -> tuple[Array, Array]:
        """Scales and their shares, for this sample. The last has all that lies beyond it."""
        edges = np.geomspace(self.start, _BEYOND_LARGEST * distances.max(), _TAIL_NORMALS)
        beyond = (edges / self.start) ** -self.index
        return edges * np.sqrt(edges[1] / edges[0]), -np.diff(beyond, append=0.0)


_NO_TAIL = PowerTail(np.inf, np.inf, (0.0, np.inf), np.inf, 0.0, np.inf)


def check_applies(of: Any, kernel: Any, *, has_errors: bool = False) -> None:
    """`of` is a step's data, after reading."""
    if kernel != "scale":
        raise ModelError("tail is for the kernel scale, and no other.")
    if has_errors:
        raise ModelError("tail cannot be fitted with se. Leave out se to fit the observed values.")
    if not isinstance(of, np.ndarray):
        raise ModelError("tail needs a sample, not a distribution or a table of density values.")


def estimate_tail(distances: Array) -> PowerTail:
    """From the distances to the centre. Its weight is 0 if normals alone fit best."""
    positive = np.sort(distances[distances > 0])
    if positive.size < _FEWEST_VALUES:
        raise ModelError(
            f"tail needs at least {_FEWEST_VALUES} values that are off the centre, "
            f"not {positive.size}."
        )
    unit = float(np.median(positive))
    sample = _Binned(distances / unit, np.quantile(positive, _LEAST_SCALE_SHARE) / unit)
    thresholds = [_Threshold(sample, scale) for scale in _ladder(positive / unit)]
    chosen = _chosen(sample, thresholds)

    index, highest = chosen.best()
    weight = chosen.with_power(index).last_weight
    least, greatest = _TRIAL_INDICES[[0, -1]]
    if not weight or highest <= chosen.with_power(greatest).log_likelihood + _CLOSE_ENOUGH:
        warn_accuracy("The sample shows no power tail, so this fit has none: its tails are normal.")
        return _NO_TAIL
    lower, upper = chosen.end_of_interval(least), chosen.end_of_interval(greatest)
    se = index * np.log(upper / lower) / (2 * _NORMAL_95)
    may_be_light = upper == greatest or highest < chosen.best_light_tail() + _LEAST_LEAD
    if may_be_light:
        warn_accuracy(
            "The sample does not show that its tail is a power: a light one fits about as well. "
            f"With the index {index:.3g}, this fit may be far too heavy beyond the data."
        )
    interval = 0.0 if lower == least else lower, np.inf if may_be_light else upper
    return PowerTail(
        index, float(se), interval, chosen.start * unit, weight, chosen.last_scale * unit
    )


def log_normal_density(x: Array, scale: Array | float) -> Array:
    return np.asarray(-0.5 * (x / scale) ** 2 - np.log(scale * np.sqrt(2 * np.pi)))


def log_tail_density(x: Array, index: float, start: float) -> Array:
    return np.asarray(NormalPareto().logpdf(x / start, np.array(index)) - np.log(start))


def _log_laplace_density(x: Array, scale: float) -> Array:
    return np.asarray(-x / scale - np.log(2 * scale))


class _Binned:
    """Distances in geometric bins, so that the cost hardly depends on their number."""

    def __init__(self, distances: Array, least_scale: float) -> None:
        logs = np.log(np.maximum(distances, least_scale / _FLAT_PARTS))
        bins = ((logs - logs.min()) * _BINS_PER_LOG).astype(int)
        counts, sums = np.bincount(bins), np.bincount(bins, logs)
        self.counts, self.size = counts[counts > 0], distances.size
        self.x = np.exp(sums[counts > 0] / self.counts)
        greatest = 2 * self.x[-1]
        count = min(round(_SCALES_PER_OCTAVE * np.log2(greatest / least_scale)), _MOST_SCALES)
        self.scales = np.geomspace(least_scale, greatest, count)
        self.log_normals = log_normal_density(self.x, self.scales[:, None])
        self.precision = 1 / (_SEARCH_PARTS * np.sqrt(self.size))

    def maximise(self, logs: Array, start: Array | None = None) -> tuple[float, Array]:
        """The highest log-likelihood of any mixture of these rows, and its weights."""
        peaks = logs.max(axis=0)
        likelihoods = np.exp(np.maximum(logs - peaks, LEAST_LOG))
        start = np.full(len(logs), 1 / len(logs)) if start is None else start
        shares = self.counts / self.size
        weights, fitted = best_weights(likelihoods, shares, start, _CLOSE_ENOUGH / self.size)
        return float(self.counts @ (np.log(fitted) + peaks)), weights


class _Fit(NamedTuple):
    log_likelihood: float
    last_weight: float


class _Threshold:
    """Normals of any scale up to a threshold, and one more component for the tail."""

    def __init__(self, sample: _Binned, threshold: float) -> None:
        scales = sample.scales
        last = np.abs(np.log(scales / threshold)).argmin()
        self.last_scale = float(scales[last])
        self.start = self.last_scale * float(np.sqrt(scales[1] / scales[0]))
        self._sample, self._body = sample, sample.log_normals[: last + 1]
        self._weights: Array | None = None  # each fit starts from the last
        self.best = cache(self._best)

    def with_power(self, index: float) -> _Fit:
        return self._with(log_tail_density(self._sample.x, index, self.start))

    def end_of_interval(self, limit: float) -> float:
        """The index between the best and `limit` that fits just well enough, or else `limit`."""
        index, highest = self.best()

        def excess(log_index: float) -> float:
            loss = max(highest - self.with_power(np.exp(log_index)).log_likelihood, 0.0)
            return float(np.sqrt(2 * loss) - _WIDENING * _NORMAL_95)

        if excess(np.log(limit)) <= 0:
            return float(limit)
        ends = np.log(index), np.log(limit)
        return float(np.exp(scipy.optimize.brentq(excess, *ends, xtol=self._sample.precision)))

    def best_light_tail(self) -> float:
        """The highest log-likelihood with a normal or a Laplace law in place of the power tail."""
        x = self._sample.x
        scales = np.geomspace(self.start / 2, 2 * max(x[-1], self.start), _TRIAL_INDICES.size)
        _, normal = self._highest(lambda scale: log_normal_density(x, scale), scales)
        _, laplace = self._highest(lambda scale: _log_laplace_density(x, scale), scales)
        return max(normal, laplace)

    def _best(self) -> tuple[float, float]:
        x = self._sample.x
        return self._highest(lambda index: log_tail_density(x, index, self.start), _TRIAL_INDICES)

    def _highest(self, log_density: Callable[[float], Array], trials: Array) -> tuple[float, float]:
        """The best parameter of a tail, and the log-likelihood there.

        That is flat wherever the tail gets no weight, so the search starts from trial values.
        """

        def loss(log_value: float) -> float:
            return -self._with(log_density(np.exp(log_value))).log_likelihood

        logs = np.log(trials)
        best = int(np.argmin([loss(each) for each in logs]))
        neighbours = logs[max(best - 1, 0)], logs[min(best + 1, logs.size - 1)]
        found = scipy.optimize.minimize_scalar(
            loss, bounds=neighbours, options={"xatol": self._sample.precision}
        )
        return float(np.exp(found.x)), -float(found.fun)

    def _with(self, log_tail: Array) -> _Fit:
        logs = np.vstack([self._body, log_tail])
        log_likelihood, self._weights = self._sample.maximise(logs, self._weights)
        return _Fit(log_likelihood, float(self._weights[-1]))


def _ladder(ordered: Array) -> list[float]:
    """The thresholds. The last is beyond every distance."""
    thresholds = [float(np.quantile(ordered, _FIRST_SHARE))]
    while beyond := ordered.size - int(np.searchsorted(ordered, thresholds[-1], side="right")):
        by_count = ordered[-1 - int(_SHARE_KEPT * beyond)]
        thresholds.append(max(_LEAST_STEP * thresholds[-1], float(by_count)))
    return thresholds


def _chosen(sample: _Binned, thresholds: list[_Threshold]) -> _Threshold:
    first, last = _first_that_fits(sample, thresholds), len(thresholds) - 1
    higher, highest = thresholds[min(first + 1, last)], thresholds[min(first + 2, last)]
    far_out = sample.counts[sample.x > _TAIL_ALONE * highest.start].sum()
    return highest if far_out >= _PLENTY else higher


def _first_that_fits(sample: _Binned, thresholds: list[_Threshold]) -> int:
    without_threshold, _ = sample.maximise(sample.log_normals)

    def is_beaten(low: _Threshold, start: float, log_likelihood: float) -> bool:
        by_chance = _CHANCE_GAIN + _CHANCE_GAIN_PER_LOG * np.log(start / low.start)
        return bool(log_likelihood - low.best()[1] > by_chance)

    for place, low in enumerate(thresholds):
        higher = thresholds[place + 1 : place + 1 + _LOOK_AHEAD]
        if not is_beaten(low, sample.x[-1], without_threshold) and not any(
            is_beaten(low, high.start, high.best()[1]) for high in higher
        ):
            return place
    return len(thresholds) - 1
