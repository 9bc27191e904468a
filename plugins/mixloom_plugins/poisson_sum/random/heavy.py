"""A random sum's continuous part by the inversion integral, and its split by big jumps."""

import math
from functools import cached_property

import numpy as np

from mixloom.kit import TINY, Array, log_complement
from mixloom_plugins.poisson_sum.random.transform import RandomProduct
from mixloom_plugins.poisson_sum.terms.standard import Term
from mixloom_plugins.poisson_sum.univariate.big_jumps import (
    NOISE,
    BigJumps,
    Heavy,
    Part,
    Split,
    above_noise,
)
from mixloom_plugins.poisson_sum.univariate.inversion import Characteristic, Inversion, origin_of

_MOST_REVIVALS = 1000
_MOST_TURNS, _DIED_OUT = 1000.0, 1e-14  # the first in radians, at the furthest corner


def is_smooth(whole: RandomProduct) -> bool:
    """Whether the cf has died before the term's corners and atoms make it oscillate for long."""
    claim = whole.claim
    furthest = np.abs(np.append(claim.corners, claim.law.list_atoms(1e-17))).max(initial=0.0)
    if not furthest:
        return True
    t = _MOST_TURNS / furthest * np.array([1, 1.23, 1.61])
    return bool(_log_envelope(whole, t).max() < math.log(_DIED_OUT) + log_share(whole))


def log_share(whole: RandomProduct) -> float:
    """Of the continuous part."""
    if not whole.count.limit:
        return float(log_complement(np.array(whole.chance_of(0)[0])))
    return float(whole.count.log_fall(np.zeros(1), np.log([whole.claim.elsewhere]))[0].real)


def _log_envelope(whole: RandomProduct, t: Array) -> Array:
    dense = whole.untilted.of_density(t)
    dense = np.where(dense.real > math.log(NOISE), dense, -1 / TINY**0.5)  # or it is only rounding
    bound = np.logaddexp(np.log(whole.claim.on_atoms), dense.real)
    return whole.count.log_fall(bound.clip(max=0), dense.real).real


def inversion_of(whole: RandomProduct) -> Inversion:
    """Of the law given that it is not on an atom."""
    untilted, level, origin = whole.untilted, log_share(whole), _origin(whole)
    return Inversion(
        Characteristic(
            lambda t: whole.count.log_fall(*untilted.at(t)) - level - 1j * t * origin,
            lambda t: _log_envelope(whole, t) - level,
            origin,
            whole.outline.spread,
            untilted.noise + whole.count.neglected,
            untilted.cost / 7 + whole.count.cost,
            _revivals(whole, level),
        )
    )


def _revivals(whole: RandomProduct, level: float) -> Array:
    """Where terms that are narrow beside their size fall into step, and the cf comes back."""
    assert whole.claim.continuous is not None
    centre, spread = whole.claim.continuous.outline[2:4]
    t = 2 * np.pi * np.arange(1, min(2 * abs(centre) / spread, _MOST_REVIVALS)) / abs(centre)
    return np.asarray(t[_log_envelope(whole, t) > level + math.log(NOISE)] if t.size else t)


def _origin(whole: RandomProduct) -> float:
    """A sum of few terms has its kink at 0."""
    few = whole.chance_of(1)[0] > math.log(_DIED_OUT) and not whole.claim.corners.any()
    return 0.0 if few else origin_of(whole.outline)


class RandomJumps(BigJumps):
    """For the upper tail of `whole`, which has been reflected if `side` is -1."""

    def __init__(self, whole: RandomProduct, side: int) -> None:
        self._side, self._product, self._splits = side, whole, {}
        self._random = whole
        self._heavy = [Heavy(Term(whole.claim.law, 1.0, max(round(whole.mean_count), 1)))]

    def _split(self, cut: float) -> Split:
        return _RandomSplit(self._random, self._heavy, cut)


class _RandomSplit(Split):
    def __init__(self, whole: RandomProduct, heavy: list[Heavy], cut: float) -> None:
        self._random, self._count = whole, whole.count
        super().__init__(whole, heavy, None, cut)

    def _inherited_error(self) -> float:
        return self._random.untilted.error_of_density

    def _big_parts(self) -> tuple[float, Inversion, float]:
        [term], untilted = self._heavy, self._random.untilted
        level, big, error = Part(term, self._cut, self._width, big=True).transform(0.0)
        origin = self._whole.outline.centre + self._cut

        def unscaled(t: Array) -> Array:
            log_big = level + np.log(big(t)) + 1j * t * term.centre
            return np.asarray(self._count.log_fall(untilted.at(t)[0], log_big) - 1j * t * origin)

        mass = float(unscaled(np.zeros(1))[0].real)

        def logs(t: Array) -> Array:
            return np.asarray(np.nan_to_num(unscaled(t) - mass, nan=-np.inf, neginf=-np.inf))

        noise = NOISE + untilted.noise
        cf = Characteristic(logs, above_noise(logs, noise), origin, self._cut, noise, self._cost)
        return mass, Inversion(cf), error

    def _small_parts(self, theta: float, tail: bool) -> tuple[float, Inversion]:
        [term], [part] = self._heavy, self._small
        own_level, values, error = part.transform(theta)
        origin, at_zero = _origin(self._random), self._random.claim.law.pmf(0.0)

        def unscaled(t: Array) -> Array:
            w = np.log(values(t)) + own_level + (theta + 1j * t) * term.centre
            dense = w + np.log(1 - at_zero * np.exp(-w)) if at_zero else w
            total = self._count.log_fall(w, dense) - 1j * t * origin
            return np.asarray(total - tail * np.log(theta + 1j * t))

        level = float(unscaled(np.zeros(1))[0].real)
        noise = NOISE + max(self._random.mean_count, 1) * (NOISE + error)

        def logs(t: Array) -> Array:
            return np.asarray(unscaled(t) - level)

        unit = max(self._whole.outline.spread, self._cut)
        cf = Characteristic(logs, above_noise(logs, NOISE), origin, unit, noise, self._cost)
        return level, Inversion(cf)

    @cached_property
    def _cumulants(self) -> Array:
        w = self._small[0].log_masses(self._thetas) + self._thetas * self._heavy[0].centre
        return np.asarray(np.fmin(self._count.log(w).real, np.inf))
