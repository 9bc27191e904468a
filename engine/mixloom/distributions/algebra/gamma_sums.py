"""One value of a sum of gammas, non-central chi-squares and normals, such as a quadratic form.

The mgf is inverted by the trapezoidal rule along a hyperbola through the saddle point, which bends
to the side on which exp(-s x) dies away (Helstrom, 1983). The rule is checked by its every other
node. Where that fails it gives None, and the general methods take over. Those have a like contour,
which serves many points and any term that continues; this one is laid for one point, in one call.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from mixloom.distributions.algebra.two_terms import AGREEMENT
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.parametric.batch import Batch
from mixloom.distributions.parametric.member import Member
from mixloom.distributions.parametric.newton import root_of_tail, smaller_tail
from mixloom.distributions.routes.answers import Kind
from mixloom.numerics.arrays import EPS, TINY, Array
from mixloom.numerics.work import CALL, charge

_BEND = 0.4  # halfway from the vertical to the diagonal, on which a normal bulk would not decay
_STEP = 0.045  # with that bend, the rule of twice the step is right to about 1e-11
_U = _STEP * np.arange(512)  # enough for three terms of shape 1/2 at x = 0, where nothing else dies
_PATH = 1j * np.sinh(_U) + _BEND * (np.cosh(_U) - 1)
_WEIGHTS = (np.cosh(_U) - 1j * _BEND * np.sinh(_U)) * np.where(_U, _STEP, _STEP / 2) / np.pi
_ALTERNATING = (-1.0) ** np.arange(_U.size)
_STRETCH = 64  # nodes at once; a nearly normal sum needs no more
_LAST_NODE = 1e-14  # of the total: all the nodes up to the floats' end then add less than AGREEMENT
_SADDLE_STEPS = 40  # each can double the tilt
_ORDERS = np.arange(1, 33)  # of the small terms' power series
_SMALL = 0.5  # of its radius, at a stretch's last node, where the integrand has little weight left
_LARGEST_TAIL = 0.9  # or its complement loses a digit


class Gammas(NamedTuple):
    """The log mgf is the sum of shift * w / (1 - w) - shape * log(1 - w), where w = scale * s."""

    shape: Array
    shift: Array
    scale: Array


def _log_mgf(gammas: Gammas, s: Array) -> tuple[Array, Array]:
    """At points of rising size, with absolute errors beside those of the terms' relative rounding.

    The small terms are one power series, whose coefficients are their power sums.
    """
    reach = abs(s[-1])
    is_large = np.abs(gammas.scale) > _SMALL / reach
    shape, shift, scale = (each[is_large] for each in gammas)
    charge(4 * CALL + 3 * s.size * scale.size + is_large.size)
    w = s[:, None] * scale
    rest = 1 - w
    logs = (w / rest) @ shift - np.log(np.abs(rest)) @ shape - 1j * (np.angle(rest) @ shape)
    if scale.size == is_large.size:
        return logs, np.full(s.size, EPS * shape.sum())
    powers, waves = _powers(np.where(is_large, 0.0, gammas.scale * reach)), _powers(s / reach)
    series = powers @ gammas.shape / _ORDERS + powers @ gammas.shift
    return logs + series @ waves, EPS * shape.sum() + np.abs(series[-1] * waves[-1])


def _powers(x: Array) -> Array:
    """A row for each of the orders. Each step doubles the rows."""
    powers = np.empty((_ORDERS.size, x.size), x.dtype)
    powers[0] = x
    for known in (1, 2, 4, 8, 16):
        np.multiply(powers[:known], powers[known - 1], out=powers[known : 2 * known])
    return powers


class GammaSum:
    """offset + the gammas + a normal term of mean 0 and the given variance."""

    def __init__(self, gammas: Gammas, variance: float, offset: float) -> None:
        self._gammas, self._variance, self._offset = gammas, variance, offset
        self._mean, self._total_variance = self._tilted_moments(0.0)

    @np.errstate(all="ignore")
    def value(self, kind: Kind, x: float) -> float | None:
        x = float(x) - self._offset
        side = 1 if x > self._mean else -1
        if kind == "pmf" or not math.isfinite(x) or (saddle := self._saddle(x, side)) is None:
            return None
        found = self._integral(x, *saddle, is_tail=kind != "pdf")
        if found is None or kind == "pdf":
            return found
        if not found < _LARGEST_TAIL:
            return None
        return found if (kind == "sf") == (side > 0) else 1 - found

    @np.errstate(all="ignore")
    def quantile(self, p: float, from_above: bool) -> float | None:
        """It starts from the normal law's."""
        kind, tail = smaller_tail(p, from_above)
        if not tail > 0 or not self._total_variance > 0:
            return None

        def ask(x: float) -> tuple[float, float]:
            return self.value(kind, x) or 0.0, self.value("pdf", x) or 0.0

        spread = math.sqrt(self._total_variance)
        score = scipy.special.ndtri(tail) * (-1 if kind == "sf" else 1)
        start = self._offset + self._mean + spread * score
        return root_of_tail(ask, tail, start, spread, rising=kind == "cdf")

    def _tilted_moments(self, theta: float) -> tuple[float, float]:
        shape, shift, scale = self._tilted(theta)
        mean = (shape + shift) @ scale + self._variance * theta
        return mean, (shape + 2 * shift) @ (scale * scale) + self._variance

    def _tilted(self, theta: float) -> Gammas:
        """Weighted by exp(theta x), each term is again of its kind."""
        shape, shift, scale = self._gammas
        rest = 1 - theta * scale
        return Gammas(shape, shift / rest, scale / rest)

    def _saddle(self, x: float, side: int) -> tuple[float, float] | None:
        """Roughly where mgf(s) exp(-s x) / s is least on that side of 0, and its width there.

        Newton's steps are shortened so as to stay between the poles, at 0 and at the mgf's end.
        """
        largest = (side * self._gammas.scale).max()
        end = 1 / largest if largest > 0 else np.inf
        if not (largest > 0 or self._variance or side * x < 0):  # x is outside the support
            return None
        t = min(1 / np.sqrt(self._total_variance), end / 2)
        for _ in range(_SADDLE_STEPS):
            mean, variance = self._tilted_moments(side * t)
            width = 1 / np.sqrt(variance + 1 / t**2)
            step = (side * (x - mean) + 1 / t) * width**2
            if abs(step) < width / 2:
                return side * t, min(width, t, end - t)
            t += step / (1 + abs(step) / (end - t if step > 0 else t))
        return None

    def _integral(self, x: float, theta: float, width: float, *, is_tail: bool) -> float | None:
        """The density, or the tail on theta's side. The nodes are measured from theta."""
        shape, _, scale = self._gammas
        tilted, w = self._tilted(theta), theta * scale
        parts = tilted.shift * w - shape * np.log1p(-w)
        level = parts.sum() + theta * (self._variance * theta / 2 - x)
        rounding = 2 * EPS * (2 + np.abs(parts).sum() + abs(theta) * (abs(x) + abs(self._offset)))
        rounding_rate = 2 * EPS * ((shape + tilted.shift) @ np.abs(tilted.scale) + abs(x))
        total = change = error = 0.0
        nodes = slice(0, _STRETCH)
        while nodes.start < _U.size - 1:
            z, weights = width * _PATH[nodes], _WEIGHTS[nodes]
            if x < 0:
                z, weights = -z.conj(), weights.conj()
            logs, errors = _log_mgf(tilted, z)
            terms = np.exp(logs + z * (self._variance * (theta + z / 2) - x)) * weights
            if is_tail:
                terms /= 1 + z / theta
            sizes = np.abs(terms)
            total += terms.real.sum()
            change += terms.real @ _ALTERNATING[nodes]
            error += sizes @ (errors + rounding + rounding_rate * np.abs(z))
            if not sizes[-1] > _LAST_NODE * total:
                found = np.exp(level + np.log(total * width / (abs(theta) if is_tail else 1)))
                is_right = abs(change) + error < AGREEMENT * total and TINY < found < np.inf
                return found if is_right else None
            # Far nodes are dear, since few terms are small there. So take only as many as needed.
            needed = np.log(_LAST_NODE * total / sizes[-1]) / np.log(sizes[-1] / sizes[-2])
            count = math.ceil(needed) + 1 if 0 < needed < _STRETCH else _STRETCH
            nodes = slice(nodes.stop, nodes.stop + count)
        return None


@np.errstate(all="ignore")
def gamma_sum(
    terms: Sequence[Distribution | Batch], factors: Array, counts: list[int], offset: float
) -> GammaSum | None:
    """None unless every term is of those kinds, and some are not normal."""
    table, start = np.zeros((5, factors.size)), 0
    for term in terms:
        if not isinstance(batch := term.batch if isinstance(term, Member) else term, Batch):
            return None
        form = (0, 0, 1) if batch.family.is_normal else batch.family._as_gamma(*batch.theta)  # noqa: SLF001
        if form is None:
            return None
        for row, values in zip(table, (*form, batch.loc, batch.scale), strict=True):
            row[start : start + len(batch)] = values
        start += len(batch)
    shape, shift, unit, loc, scale = table
    copies, scale = np.array(counts, float), factors * unit * scale
    is_gamma = shape * copies != 0
    if not is_gamma.any():
        return None
    gammas = Gammas(*(each[is_gamma] for each in (shape * copies, shift * copies, scale)))
    variance = copies[~is_gamma] @ scale[~is_gamma] ** 2
    locations = (copies * factors * loc)[loc != 0]
    return GammaSum(gammas, variance, math.fsum([offset, *locations.tolist()]))
