"""Rules for averaging over a latent, at ever finer levels, and the loop that refines them.

A `Rule` is a few values of the latent with weights. All the points of a query share it. There are
two kinds, which differ in how their error shows.

- The trapezoidal rule, in a coordinate where the integrand is smooth and dies away on both sides,
  converges faster than any power of its step (Trefethen and Weideman, 2014). Its error is the
  integrand's Fourier amplitude at one turn for each step. The nodes can show the far larger
  amplitude at a little under half of that, so one such rule checks itself.
- Gauss's rule needs the fewest nodes where the integrand changes gently. Its error is taken to be
  the change from the rule before, and so is that of any product of rules.

A `Ladder` takes each point from one rule to the next, until that error is small.
"""

from collections.abc import Callable, Iterator
from functools import cache
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.polynomial import hermite_e

from mixloom.distributions.core.base import Distribution
from mixloom.distributions.generic.quantiles import at_scores
from mixloom.distributions.outline import Outline
from mixloom.distributions.routes.answers import Answer
from mixloom.numerics.arrays import CACHE_BLOCK, Array, blocks
from mixloom.numerics.estimates import Estimate
from mixloom.numerics.integrals.rules import gauss_rules
from mixloom.numerics.integrals.zooming import PROBE_FREQUENCY
from mixloom.numerics.work import CALL, OutOfWork, charge

LOG_LEAST_TERM = -400.0
"""Far below what any rule resolves. Terms are raised to it, as exp is slow where it underflows."""
WIDEST_STEP = 1 / 7
"""In the logarithm or logit of a latent: fine enough for a Student-t to 1e-10."""

_REACHES = (1.0, 2.5, 15.0)  # in depths: a density that falls as exp(-t / r) in t needs r of them
_LONGEST_REACH = 600.0  # in the coordinate t, whose exponential then spans nearly all floats
_NODES_BEYOND = 30.0  # how many times an outermost term stands for all the terms past it
_TOTAL_TOLERANCE = 1e-12  # a rule must first integrate the latent's density itself
_RIM_SHARE = 0.01  # of the tolerance: with more on its rim, a rule is too narrow
_SLOWEST_GAIN = 0.3  # a refinement that leaves more of the error has met a kink
_FIRST_LEVELS = 3  # these may gain nothing, while the rule is still finding the integrand


class Rule(NamedTuple):
    nodes: Any
    """The latent's values; or what the integrand needs at those, such as the conditional laws."""
    weights: Array
    rim: Array | float = 0.0
    """For each node, how many times its term counts as error: the outermost stand for all past."""
    is_even: bool = False
    """Whether it is a trapezoidal rule in one coordinate, and so checks itself."""
    doubtful_mass: float = 0.0
    doubtful_density: float = 0.0
    """What the nodes may have missed, as an absolute error in a probability or in a density."""


# Rules for one latent.


def stretched(outline: Outline, steps: Array) -> tuple[Array, Array]:
    """The latent after each number of steps from its centre, and how far one step moves it.

    The steps are even in its arcsinh, its logarithm or its logit, if it has 0, 1 or 2 ends.
    """
    below, above = outline.centre - outline.lower, outline.upper - outline.centre
    room = 1 / (1 / np.float64(below) + 1 / np.float64(above))
    if np.isinf(room):
        t = steps * WIDEST_STEP / 2
        unit = 2 * outline.spread
        return outline.centre + unit * np.sinh(t), unit * np.cosh(t) * WIDEST_STEP / 2
    step = min(outline.spread / room / 4, WIDEST_STEP)
    t = steps * step
    if np.isinf(below + above):
        end, side = (outline.lower, 1) if np.isfinite(below) else (outline.upper, -1)
        distance = room * np.exp(t)
        return end + side * distance, distance * step
    log_odds = t + np.log(below / above)
    passed, ahead = scipy.special.expit(log_odds), scipy.special.expit(-log_odds)
    return outline.lower + (below + above) * passed, (below + above) * passed * ahead * step


def in_stretched_steps(law: Distribution, step: float, depth: float) -> Rule | None:
    """The trapezoidal rule, with weights down to exp(-depth). It needs the law's density alone.

    Its nodes are numbers of steps, for `stretched`. None if its weights do not add up to 1.
    """
    for reach in sorted({min(each * depth, _LONGEST_REACH) for each in _REACHES}):
        last_step = round(reach / WIDEST_STEP)
        steps = np.arange(-last_step, last_step + step, step)
        latents, widths = stretched(law.outline, steps)
        found = law.answer("pdf", latents, log=False)
        masses = found.value * (widths * step)
        masses[~np.isfinite(masses)] = 0.0  # if that loses any mass, the total shows it
        if max(masses[0], masses[-1]) < np.exp(-depth):
            break
    if not abs((total := masses.sum()) - 1) + found.worst_error() < _TOTAL_TOLERANCE:
        return None
    first, last = np.flatnonzero(masses > np.exp(-depth))[[0, -1]]
    left_out = masses[:first].sum() + masses[last + 1 :].sum() + np.exp(-depth)
    left_out += _mass_past(masses[0], masses[1]) + _mass_past(masses[-1], masses[-2])
    kept = slice(first, last + 1)
    rule = _trapezoidal(steps[kept], masses[kept] / total, _NODES_BEYOND / step)
    return rule._replace(doubtful_mass=left_out)


def _mass_past(outermost: float, inner: float) -> float:
    """The mass beyond the outermost node, if the nodes' masses go on falling at the same rate."""
    return outermost * outermost / (inner - outermost) if outermost < inner else outermost


def in_scores(law: Distribution, step: float, reach: float) -> Rule:
    """The trapezoidal rule in the latent's normal score."""
    last_step = np.ceil(reach / step)
    scores = step * np.arange(-last_step, last_step + 1)
    weights = step * np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi)
    return _trapezoidal(at_scores(law, scores), weights, 1 / step)


def _trapezoidal(nodes: Array, weights: Array, nodes_beyond: float) -> Rule:
    rim = np.zeros(nodes.size)
    rim[[0, -1]] = nodes_beyond
    return Rule(nodes, weights, rim, is_even=True)


def gauss_in_scores(law: Distribution, order: int) -> Rule:
    """Gauss and Hermite's rule in the latent's normal score."""
    scores, weights = hermite_e.hermegauss(order)
    return Rule(at_scores(law, scores), weights / weights.sum())


def gauss_like(rule: Rule, order: int, *, closed: bool = False) -> Rule:
    """Gauss's rule with the moments of a longer one. If `closed`, it has nodes on the ends."""
    unit, one_group = np.ptp(rule.nodes), np.zeros(rule.nodes.size, int)
    [nodes], [weights] = gauss_rules(
        one_group, rule.nodes / unit, rule.weights, order, closed=closed
    )
    return Rule(np.clip(nodes * unit, rule.nodes.min(), rule.nodes.max()), weights)


# The loop.

Terms = Callable[[Any, Array], Answer]
"""From a rule's nodes and the numbers of some points to a row of values for each node."""


class Ladder:
    """`build(level)` gives each rule when a point first needs it, or None if there is none.

    If the ladder `widens`, its rules are `build(level, width)`, and a point goes to a finer or to a
    wider one, whichever it needs. If it `gives_up`, a point stops once refining hardly helps it.
    """

    def __init__(
        self,
        build: Callable[..., Rule | None],
        tolerance: float,
        *,
        widens: bool = False,
        gives_up: bool = False,
    ) -> None:
        self._build, self._tolerance = cache(build), tolerance
        self._widens, self._gives_up = widens, gives_up

    def rule(self, level: int, width: int = 0) -> Rule | None:
        return self._build(level, width) if self._widens else self._build(level)

    def ever_finer(self) -> Iterator[Rule]:
        for level in count():
            if (rule := self.rule(level)) is None:
                return
            yield rule

    def average(
        self, terms: Terms, size: int, *, density: bool = False, most_nodes: float = np.inf
    ) -> Estimate:
        """The average of the terms at `size` points, each from the last rule that it reached.

        The error has three parts: that of the step, the share of the rim, and the terms' own.
        """
        logs, errors = np.full(size, np.nan), np.full(size, np.inf)
        previous = np.full(size, np.nan)  # from the last rule of the same width
        pending = {(0, 0): np.arange(size)} if size else {}
        while pending:
            level, width = min(pending)
            rows = pending.pop((level, width))
            try:
                if (rule := self.rule(level, width)) is None:
                    continue
                sums = _sums(rule, terms, rows)
            except OutOfWork:
                if (level, width) == (0, 0):
                    raise
                break
            if np.iscomplexobj(sums.log_total):
                logs, previous = logs.astype(complex), previous.astype(complex)
            step_error = sums.amplitude if rule.is_even else _change(previous[rows], sums)
            if doubt := rule.doubtful_density if density else rule.doubtful_mass:
                step_error = step_error + doubt * np.exp(-sums.log_size)
            error = np.fmin(step_error + sums.rim + sums.inherited, np.inf)
            wider = (sums.rim > _RIM_SHARE * self._tolerance) & self._widens
            finer = ~wider & ~(step_error + sums.rim < self._tolerance)
            if self._gives_up and level >= _FIRST_LEVELS:
                finer &= error < _SLOWEST_GAIN * errors[rows]
            logs[rows], errors[rows] = sums.log_total, error
            previous[rows] = np.where(wider, np.nan, sums.log_total)
            for key, chosen in (((level, width + 1), wider), ((level + 1, width), finer)):
                if chosen.any() and rule.weights.size <= most_nodes:
                    pending[key] = np.append(pending.get(key, rows[:0]), rows[chosen])
        return Estimate(logs, errors)


class _Sums(NamedTuple):
    log_total: Array
    log_size: Array
    """The log average of the terms' modulus. The errors below are relative to that average."""
    rim: Array
    amplitude: Array
    inherited: Array


def _change(previous: Array, sums: _Sums) -> Array:
    """The relative change from the previous average to this one. NaN if there was none before."""
    change = np.abs(np.exp(sums.log_total - sums.log_size) - np.exp(previous - sums.log_size))
    both_zero = np.where(previous.real == -np.inf, 0.0, np.nan)
    return np.where(sums.log_size == -np.inf, both_zero, change)


def _sums(rule: Rule, terms: Terms, rows: Array) -> _Sums:
    """One rule's average at these points, and the three parts of its error."""
    # The products of these rows with the terms give the sum, the rim and the amplitude's parts.
    checks = np.zeros((4, rule.weights.size))
    checks[0], checks[1] = 1.0, rule.rim
    if rule.is_even:
        turns = PROBE_FREQUENCY * np.arange(rule.weights.size)
        checks[2:] = np.cos(turns), np.sin(turns)
    log_weights, found = np.log(rule.weights)[:, None], []
    for block in blocks(rows.size, CACHE_BLOCK // rule.weights.size):
        answer = terms(rule.nodes, rows[block])
        charge(CALL + 1.5 * answer.value.size)
        if answer.log:
            (values, log_unit), factors = _beside_largest(answer.value + log_weights), checks
        else:
            values, log_unit, factors = answer.value, np.zeros(1), checks * rule.weights
        sizes = np.abs(values) if np.iscomplexobj(values) else values
        size, rim, cosine, sine = factors @ sizes
        total = size if sizes is values else factors[0] @ values
        inherited = np.zeros(size.size)
        if answer.error.any():
            inherited = factors[0] @ (sizes * np.fmin(answer.error, 1.0))
        shares = np.array([rim, np.hypot(cosine, sine), inherited]) / size
        shares[:, (size == 0) | (log_unit == -np.inf)] = 0.0
        found.append((np.log(total) + log_unit, np.log(size) + log_unit, *shares))
    return _Sums(*map(np.concatenate, zip(*found, strict=True)))


def _beside_largest(logs: Array) -> tuple[Array, Array]:
    """The values in units of each column's largest, and the logarithm of that. It uses them up."""
    peak = logs.real.max(axis=0)
    logs -= np.where(np.isfinite(peak), peak, 0.0)
    np.maximum(logs.real, LOG_LEAST_TERM, out=logs.real)
    return np.exp(logs, out=logs), peak
