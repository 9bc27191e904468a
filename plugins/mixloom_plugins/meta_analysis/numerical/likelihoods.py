"""What each study says about its own effect theta, and about mu and tau once theta is averaged out.

For counts, that average is the trapezoidal rule about the integrand's mode. The integrand is
log-concave and analytic, so the rule converges geometrically (Trefethen and Weideman, 2014).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy

from mixloom import storable
from mixloom.kit import Array, look_up

LEAST_TAU = 1e-100
"""Stands for 0; its square is still a float."""
LOG_ROOT_TWO_PI = np.log(2 * np.pi) / 2

# The trapezoidal rule's step. Either limit alone gives an error of about 1e-11.
_STEP_IN_WIDTHS = 0.88  # of the integrand
_LONGEST_STEP = 0.36  # beside the scale of exp(theta)
_NEGLIGIBLE = 1e-11  # the rule goes on outwards until its terms are as small as that error
_FIRST_NODES = 8  # on each side of the mode: enough if the integrand is normal
_MORE_NODES = 4  # the fewest that are added at a time, since each round has its overhead
_MOST_ROUNDS = 400  # of the search for a mode, and of nodes: enough for the largest tau

# For a study without events, whose likelihood is a step.
_WIDE_TAUS = 2.0, 3e3  # where the second and the third method take over
_SURE_SDS = 7.5  # in tau: theta is all but surely below the mean plus so many
_LOG_RARE = -30.0  # if it expects so few events even there, none is certain

_LARGEST_EXPONENT = 600.0  # its exponential, times any count, is a float


@storable("meta_estimates")
@dataclass(frozen=True, eq=False)
class Estimates:
    """Each y is normal about its study's effect theta. `Counts` has the same members."""

    y: Array
    se: Array

    @property
    def is_informative(self) -> Array:
        """Whether each study bounds its effect on both sides."""
        return np.ones(self.y.size, bool)

    def log_given(self, study: Array, theta: Array) -> Array:
        """The likelihood of each study's own effect."""
        return self.log_marginal(study, theta, np.zeros(1))

    def log_marginal(self, study: Array, mu: Array, tau: Array) -> Array:
        """Its average over theta ~ N(mu, tau**2)."""
        sd = np.hypot(self.se[study], tau)
        return np.asarray(-(((self.y[study] - mu) / sd) ** 2) / 2 - np.log(sd) - LOG_ROOT_TWO_PI)


class _Curves(NamedTuple):
    """Log-likelihoods, less their value at d = 0, in the distance d from a rough estimate."""

    events: Array
    size: Array
    """The trials; or for a rate, the events expected at d = 0."""
    chance: Array | None
    """Of an event at d = 0. A rate has none."""

    def take(self, rows: Array | slice) -> "_Curves":
        chance = None if self.chance is None else self.chance[rows]
        return _Curves(self.events[rows], self.size[rows], chance)

    def logs(self, d: Array) -> Array:
        capped = np.minimum(d, _LARGEST_EXPONENT)
        rise = np.expm1(capped)
        if self.chance is not None:
            rise *= self.chance
            np.log1p(rise, out=rise)
        rise += d - capped
        rise *= -self.size
        rise += self.events * d
        return np.asarray(rise)

    def slope_and_bend(self, d: Array) -> tuple[Array, Array]:
        growth = np.exp(np.minimum(d, _LARGEST_EXPONENT))
        if self.chance is None:
            return self.events - self.size * growth, self.size * growth
        p = self.chance * growth / (1 + self.chance * (growth - 1))
        return self.events - self.size * p, self.size * p * (1 - p)


@storable("meta_counts")
@dataclass(frozen=True, eq=False)
class Counts:
    """Binomial with the chance expit(theta), or Poisson with the mean size * exp(theta)."""

    events: Array
    size: Array
    is_binomial: bool

    @cached_property
    def _sign(self) -> Array:
        """A study in which most had the event is mirrored, so that its rarer outcome is counted."""
        return np.where(self.is_binomial & (2 * self.events > self.size), -1.0, 1.0)

    @cached_property
    def _curves(self) -> _Curves:
        rare = np.where(self._sign < 0, self.size - self.events, self.events)
        padded = rare + 0.5 * (rare == 0)
        if not self.is_binomial:
            return _Curves(rare, padded, None)
        return _Curves(rare, self.size, padded / (self.size + (rare == 0)))

    @cached_property
    def y(self) -> Array:
        """With `se`, the usual rough estimates. They guide the quadrature, and are plotted."""
        _, size, chance = self._curves
        rough = np.log(size / self.size) if chance is None else scipy.special.logit(chance)
        return np.asarray(self._sign * rough)

    @cached_property
    def se(self) -> Array:
        rare, size, chance = self._curves
        information = size if chance is None else (size + (rare == 0)) * chance * (1 - chance)
        return np.asarray(information**-0.5)

    @property
    def is_informative(self) -> Array:
        return np.asarray(self._curves.events > 0)

    @cached_property
    def _levels(self) -> Array:
        """The log-likelihoods at d = 0."""
        rare, size, chance = self._curves
        laws = look_up("poisson")(size) if chance is None else look_up("binom")(size, chance)
        return np.asarray(laws.evaluate("pmf", rare[:, None])[:, 0])

    def log_given(self, study: Array, theta: Array) -> Array:
        d = self._sign[study] * (theta - self.y[study])
        return np.asarray(self._levels[study] + self._curves.take(study).logs(d))

    def log_marginal(self, study: Array, mu: Array, tau: Array) -> Array:
        shape = np.broadcast(study, mu, tau).shape
        study, mu, tau = (each.ravel() for each in np.broadcast_arrays(study, mu, tau))
        curves, mean = self._curves.take(study), self._sign[study] * (mu - self.y[study])
        tau, logs = np.maximum(tau, LEAST_TAU), -self._levels[study]
        has_none = curves.events == 0
        is_open = ~has_none | (mean + _SURE_SDS * tau > _LOG_RARE)  # or else 0 is certain
        methods = np.where(has_none, np.searchsorted(_WIDE_TAUS, tau), 0)
        for method, average in enumerate((_directly, _by_parts, _as_a_normal_step)):
            rows = is_open & (methods == method)
            if rows.any():
                logs[rows] = average(curves.take(rows), mean[rows], tau[rows])
        return np.asarray((logs + self._levels[study]).reshape(shape))


Data: TypeAlias = Estimates | Counts


def _directly(curves: _Curves, mean: Array, tau: Array) -> Array:
    """The log of the likelihood's average over d ~ N(mean, tau**2), as are the next two."""
    mode, shift = _mode(curves, mean, tau)
    step = _step(curves.slope_and_bend(mode)[1] + tau**-2)

    def log_f(rows: Array | slice, steps: Array) -> Array:
        offset = steps * step[rows]
        logs = curves.take(rows).logs(mode[rows] + offset)
        offset += shift[rows]
        offset /= tau[rows]
        logs -= offset * offset / 2
        return logs

    return np.asarray(_trapezoid(log_f) + np.log(step / tau) - LOG_ROOT_TWO_PI)


def _by_parts(curves: _Curves, mean: Array, tau: Array) -> Array:
    """That average for a study with no events, integrated by parts.

    Its likelihood is a step, whose slope is a peak that is narrower than tau.
    """
    centre = np.maximum(_mode(curves, mean, tau)[0], 0.0)
    step = _step(curves.slope_and_bend(centre)[1] + 1)

    def log_f(rows: Array | slice, steps: Array) -> Array:
        d, chosen = centre[rows] + steps * step[rows], curves.take(rows)
        below = scipy.special.log_ndtr((d - mean[rows]) / tau[rows])
        return np.asarray(chosen.logs(d) + np.log(-chosen.slope_and_bend(d)[0]) + below)

    return np.asarray(_trapezoid(log_f) + np.log(step))


def _as_a_normal_step(curves: _Curves, mean: Array, tau: Array) -> Array:
    """Beside a vast tau, only that peak's mean and variance matter. The error is 1 / tau**3."""
    special, level = scipy.special, curves.logs(np.full(mean.size, -_LARGEST_EXPONENT))
    place = special.digamma(1) - np.log(curves.size)
    variance = np.asarray(special.polygamma(1, 1))
    if curves.chance is not None:
        place = special.digamma(1) - special.digamma(curves.size) - special.logit(curves.chance)
        variance = variance + special.polygamma(1, curves.size)
    return np.asarray(level + special.log_ndtr((place - mean) / np.sqrt(tau**2 + variance)))


def _step(bend: Array) -> Array:
    """The trapezoidal rule's step, for a log integrand of this curvature."""
    return np.asarray((bend / _STEP_IN_WIDTHS**2 + _LONGEST_STEP**-2) ** -0.5)


def _mode(curves: _Curves, mean: Array, tau: Array) -> tuple[Array, Array]:
    """The integrand's rough mode, by Newton's method in a bracket; and its shift from the mean."""
    variance = tau * tau
    lower, upper = np.minimum(0.0, -mean), np.maximum(0.0, -mean)
    lower -= (curves.events == 0) * (2 + 2 * np.log1p(tau) + np.log1p(np.abs(mean)))
    pull = curves.slope_and_bend(np.zeros(1))[1] * variance
    shift, rows = -mean * pull / (1 + pull), np.arange(mean.size)
    for round_ in range(_MOST_ROUNDS):
        at, tau2 = shift[rows], variance[rows]
        slope, bend = curves.take(rows).slope_and_bend(mean[rows] + at)
        change = (slope * tau2 - at) / (bend * tau2 + 1)
        is_far = change**2 * (bend + 1 / tau2 + 1) > 0.25
        rows, at, change = rows[is_far], at[is_far], change[is_far]
        if not rows.size:
            break
        lower[rows], upper[rows] = np.where(change > 0, [at, upper[rows]], [lower[rows], at])
        # Every third round halves the bracket, in case Newton's steps creep.
        is_sound = (at + change > lower[rows]) & (at + change < upper[rows]) & (round_ % 3 < 2)
        shift[rows] = np.where(is_sound, at + change, (lower[rows] + upper[rows]) / 2)
    return mean + shift, shift


def _trapezoid(log_f: Callable[[Array | slice, Array], Array]) -> Array:
    """The log of the sum over whole steps, outwards until the terms are negligible."""
    logs = log_f(slice(None), np.arange(-_FIRST_NODES, _FIRST_NODES + 1.0)[:, None])
    level = logs.max(axis=0)
    logs -= level
    terms = np.exp(logs, out=logs)
    total = terms.sum(axis=0)
    for side, last in ((-1.0, terms[0]), (1.0, terms[-1])):
        rows, reach = np.flatnonzero(last > _NEGLIGIBLE), _FIRST_NODES
        while rows.size and reach < _MOST_ROUNDS:
            count = max(_MORE_NODES, reach // 3)
            more = np.exp(log_f(rows, side * (reach + 1 + np.arange(count))[:, None]) - level[rows])
            total[rows] += more.sum(axis=0)
            rows, reach = rows[more[-1] > _NEGLIGIBLE], reach + count
    return np.asarray(level + np.log(total))
