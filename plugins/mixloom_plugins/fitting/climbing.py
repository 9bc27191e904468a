"""From a start to the optimum above it: by EM for many fits at once, then by Newton's method."""

from typing import Any, NamedTuple

import numpy as np
import scipy

from mixloom.kit import TINY, Array, blocks
from mixloom_plugins.fitting.kinds import Kind
from mixloom_plugins.fitting.sample import Sample

_TERMS_AT_ONCE = 2**16  # few enough to stay in the processor's cache
_LOG_NO_SHARE = -300.0  # as good as 0, and no slow denormal
_DIFFERENCE = 1e-4  # in units, for the Hessian
CONVERGED = 1e-10
"""What the next step may still promise, in the mean log-likelihood."""
_MOST_STEPS, _MOST_HALVINGS, _LONGEST_STEP = 300, 12, 3.0
_FLATTEST = 1e-9  # a curvature, in units; flatter directions are taken to have this one
_MOST_FOR_NEWTON, _MOST_EM_STEPS = 250, 2000  # with more free numbers, a Hessian is too dear
_SIMPLEX_CALLS = 400  # for each free number


class Fits(NamedTuple):
    log_weights: Array
    parameters: Array
    heights: Array
    """Mean log-likelihoods."""

    def take(self, rows: Array | list[int]) -> "Fits":
        return Fits(*(each[rows] for each in self))


def expected(
    kind: Kind, log_weights: Array, parameters: Array, sample: Sample
) -> tuple[Array, Array]:
    """The E step: the shares, and each fit's total log-likelihood."""
    logs = kind.log_terms(parameters, sample)
    logs += log_weights[..., None]
    top = logs.max(axis=1, keepdims=True)
    logs -= top
    shares = np.exp(np.fmax(logs, _LOG_NO_SHARE, out=logs), out=logs)
    totals = shares.sum(axis=1, keepdims=True)
    shares *= sample.counts / totals
    return shares, np.fmax((np.log(totals) + top)[:, 0] @ sample.counts, -np.inf)


def by_em(kind: Kind, shares: Array, parameters: Array | None, sample: Sample, steps: int) -> Fits:
    total = sample.counts.sum()
    for _ in range(steps):
        log_weights = np.log(np.maximum(shares.sum(axis=-1) / total, TINY))
        if parameters is None:
            parameters = kind.first(shares, sample)
        else:
            parameters = kind.improved(parameters, shares, sample)
        shares, heights = expected(kind, log_weights, parameters, sample)
    assert parameters is not None
    return Fits(log_weights, parameters, heights / total)


def further(kind: Kind, fits: Fits, sample: Sample, steps: int) -> Fits:
    return by_em(kind, expected(kind, *fits[:2], sample)[0], fits.parameters, sample, steps)


class Surface:
    """The mean log-likelihood around one fit, as a function of a move from it, in units."""

    def __init__(self, kind: Kind, fit: Fits, sample: Sample) -> None:
        self._kind, self._fit, self._sample = kind, fit, sample
        self._count = fit.log_weights.shape[1]
        self._places = kind.places(*fit.parameters.shape[1:])
        self._units = np.full(self._places.max() + 1, np.inf)
        np.minimum.at(self._units, self._places, kind.units(fit.parameters)[0])
        self._free_weights = np.delete(np.arange(self._count), fit.log_weights.argmax())
        self.size = self._units.size + self._count - 1

    def moved(self, moves: Array) -> tuple[Array, Array]:
        log_weights = self._fit.log_weights.repeat(len(moves), axis=0)
        log_weights[:, self._free_weights] += moves[:, self._units.size :]
        parameters = (
            self._fit.parameters + (moves[:, : self._units.size] * self._units)[:, self._places]
        )
        return scipy.special.log_softmax(log_weights, axis=1), parameters

    def at(self, moves: Array, *, with_slopes: bool = True) -> tuple[Array, Array]:
        """Heights and slopes, with a row for each move."""
        log_weights, parameters = self.moved(moves)
        heights, totals = np.zeros(len(moves)), np.zeros(log_weights.shape)
        gradient = np.zeros(parameters.shape)
        for block in blocks(self._sample.size, max(_TERMS_AT_ONCE // log_weights.size, 200)):
            some = self._sample.take(block)
            shares, own = expected(self._kind, log_weights, parameters, some)
            heights += own
            if with_slopes:
                totals += shares.sum(axis=-1)
                gradient += self._kind.gradient(parameters, shares, some)
        is_allowed = (self._kind.widths(parameters) * (1 + 1e-9) >= self._kind.floor).all(
            axis=(1, 2)
        )
        slopes, total = np.zeros((self._units.size, len(moves))), self._sample.counts.sum()
        np.add.at(slopes, self._places, gradient.transpose(1, 2, 0))
        of_weights = (totals - total * np.exp(log_weights))[:, self._free_weights]
        slopes = np.hstack([slopes.T * self._units, of_weights])
        return np.where(is_allowed, heights / total, -np.inf), np.nan_to_num(slopes / total)

    def curvature(self, difference: float = _DIFFERENCE) -> Array:
        """Minus the Hessian."""
        steps = difference * np.eye(self.size)
        after, before = np.split(self.at(np.vstack([steps, -steps]))[1], 2)
        return np.asarray((before - after + (before - after).T) / (4 * difference))


def _inverse(curvature: Array) -> Array:
    """Made positive definite, so that its step leads uphill from a saddle too."""
    scales = np.sqrt(np.maximum(np.abs(np.diag(curvature)), _FLATTEST))
    values, vectors = np.linalg.eigh(curvature / np.outer(scales, scales))
    vectors /= scales[:, None]
    return np.asarray(vectors / np.maximum(np.abs(values), _FLATTEST) @ vectors.T)


def finished(
    kind: Kind, fit: Fits, sample: Sample, small: Sample, steps: int = _MOST_STEPS
) -> tuple[Fits, float]:
    """One fit at its optimum, and what more steps might still gain.

    Curvatures come from the `small` stand-in, and are corrected by the formula of BFGS.
    """
    if Surface(kind, fit, sample).size > _MOST_FOR_NEWTON:
        return _by_em_alone(kind, fit, sample)
    promise, afresh = np.inf, 1 if sample is small else 30
    for _ in range(0, steps, afresh):
        inverse = _inverse(
            Surface(kind, fit, small).curvature(_DIFFERENCE if kind.is_smooth else 0.1)
        )
        fit, promise, is_stuck = _quasi_newton(Surface(kind, fit, sample), inverse, max(afresh, 3))
        if promise < CONVERGED or is_stuck:
            break
    is_on_the_floor = kind.on_the_floor(fit.parameters).any()
    if steps == _MOST_STEPS and (not kind.is_smooth or (is_on_the_floor and promise > CONVERGED)):
        return _by_simplex(kind, fit, sample)
    return fit, promise


def _quasi_newton(surface: Surface, inverse: Array, steps: int) -> tuple[Fits, float, bool]:
    move, is_stuck = np.zeros(surface.size), False
    [height], [slope] = surface.at(move[None])
    for _ in range(steps):
        step = inverse @ slope
        if (promise := step @ slope / 2) < CONVERGED / 100:
            break
        step /= max(np.abs(step).max() / _LONGEST_STEP, 1)
        for _ in range(_MOST_HALVINGS):
            [new_height], [new_slope] = surface.at((move + step)[None])
            if new_height > height:
                break
            step /= 3
        else:
            is_stuck = True
            break
        change = slope - new_slope
        move, height, slope = move + step, new_height, new_slope
        if (bend := step @ change) > 0:
            turn = np.eye(step.size) - np.outer(step, change) / bend
            inverse = turn @ inverse @ turn.T + np.outer(step, step) / bend
        promise = slope @ inverse @ slope / 2
    return Fits(*surface.moved(move[None]), np.array([height])), float(promise), is_stuck


def _by_simplex(kind: Kind, fit: Fits, sample: Sample) -> tuple[Fits, float]:
    """For an optimum at a corner: Nelder and Mead's method, restarted until it gains nothing."""
    minimize: Any = scipy.optimize.minimize
    gain = np.inf
    for reach in (0.05, 0.01, 0.003, 0.001):
        surface = Surface(kind, fit, sample)
        found = minimize(
            lambda move, surface=surface: -surface.at(move[None], with_slopes=False)[0][0],
            np.zeros(surface.size),
            method="Nelder-Mead",
            options={
                "initial_simplex": reach * np.eye(surface.size + 1, surface.size, -1),
                "maxfev": _SIMPLEX_CALLS * surface.size,
                "fatol": CONVERGED,
                "xatol": np.inf,
                "adaptive": True,
            },
        )
        gain, fit = (
            -found.fun - fit.heights[0],
            Fits(*surface.moved(found.x[None]), -np.array([found.fun])),
        )
        if gain < 100 * CONVERGED:
            break
    return fit, float(gain)


def _by_em_alone(kind: Kind, fit: Fits, sample: Sample) -> tuple[Fits, float]:
    """Gains shrink geometrically, so the last two foretell the rest (Aitken)."""
    gain, promise, fit = np.inf, np.inf, further(kind, fit, sample, 1)
    for _ in range(0, _MOST_EM_STEPS, 10):
        last, fit = fit, further(kind, fit, sample, 10)
        gain, ratio = (own := fit.heights[0] - last.heights[0]), own / gain
        if (promise := gain / (1 - ratio) if ratio < 1 else gain * _MOST_EM_STEPS) < CONVERGED:
            break
    return fit, float(promise)
