"""One tail of a sum of many multiples of one law, tried before the general methods.

The rule is checked by its every other node. Where that fails it gives None, at little cost.
"""

import math
from typing import Any

import numpy as np

from mixloom.distributions.algebra.two_terms import AGREEMENT, TwoTerms
from mixloom.distributions.parametric.member import Member
from mixloom.distributions.parametric.quick import QuickFormulas
from mixloom.distributions.routes.answers import Kind
from mixloom.numerics.arrays import Array
from mixloom.numerics.work import charge

# A contour through the saddle point, which bends to the side on which exp(-s x) dies away.
_CONTOUR_STEP, _NODES_AT_ONCE, _MOST_NODES = 0.06, 32, 192
_ALTERNATING = (-1.0) ** np.arange(_MOST_NODES)
_BEND = 0.5  # its arms are steeper than the diagonals, along which a normal term would not decay
_SADDLE_STEPS, _DIFFERENCE = 12, 1e-4
_SMALL, _ORDER = 0.2, 18  # of the series' radius; its terms then fall to 1e-14
_CIRCLE = 0.5 * np.exp(2j * np.pi * np.arange(64) / 64)
_CIRCLE_POWERS = 0.5 ** np.arange(1, _ORDER + 1)


class ManyTerms:
    """offset + a sum of multiples of one member, by inversion of its mgf (Helstrom, 1983)."""

    def __init__(self, law: Member, factors: Array, counts: Array, offset: float) -> None:
        batch = law.batch
        order = np.argsort(-np.abs(factors))
        self._family, self._theta, self._counts = batch.family, batch.theta, counts[order]
        self._factors = factors[order] * batch.scale
        self._minus_sizes = -np.abs(self._factors)
        self._radius = float(np.abs(self._family.mgf_interval(*self._theta)).min())
        # The term's series in s / radius, from its values on a circle (Lyness and Moler, 1967).
        around = self._family.log_mgf(self._radius * _CIRCLE, *self._theta)
        self._series = (np.fft.fft(around).real / _CIRCLE.size)[1 : _ORDER + 1] / _CIRCLE_POWERS
        self._powers = np.empty((_ORDER, factors.size))
        self._powers[0] = self._factors / self._factors[0]
        for row in range(1, _ORDER):
            np.multiply(self._powers[row - 1], self._powers[0], out=self._powers[row])
        self._offset = offset + float(counts @ factors * batch.loc[0])
        ends = np.divide.outer(np.ravel(self._family.mgf_interval(*self._theta)), self._factors)
        self._interval = float(ends.min(axis=0).max()), float(ends.max(axis=0).min())

    def _cumulants(self, s: Array) -> Array:
        """The many small terms are one power series, whose coefficients are their power sums."""
        large = int(self._minus_sizes.searchsorted(-self._radius * _SMALL / np.abs(s).max()))
        charge(3 * s.size * large + self._factors.size)
        logs = self._family.log_mgf(s[:, None] * self._factors[:large], *self._theta)
        counts, rest = self._counts[:large], self._factors[large:]
        found = logs.real @ counts + 1j * (logs.imag @ counts)
        if rest.size:
            power_sums = self._powers[:, large:] @ self._counts[large:]
            scaled = s[:, None] * (self._factors[0] / self._radius)
            found += np.cumprod(scaled.repeat(_ORDER, 1), 1) @ (self._series * power_sums)
        return np.asarray(found)

    @np.errstate(all="ignore")
    def value(self, kind: Kind, x: float) -> float | None:
        x -= self._offset
        mean, variance = self._family.mean_and_variance(*self._theta)
        side = 1 if x > (self._counts @ self._factors * mean).item() else -1
        unit = 1 / math.sqrt((self._counts @ self._factors**2 * variance).item())
        if (
            kind not in ("cdf", "sf")
            or not math.isfinite(x)
            or (saddle := self._saddle(x, side, unit)) is None
        ):
            return None
        (centre, width), terms = saddle, np.empty(0, complex)
        while terms.size < _MOST_NODES:
            u = _CONTOUR_STEP * (terms.size + np.arange(_NODES_AT_ONCE))
            s = centre + width * (1j * np.sinh(u) + np.sign(x) * _BEND * (np.cosh(u) - 1))
            slope = width * (np.cosh(u) - 1j * np.sign(x) * _BEND * np.sinh(u))
            terms = np.append(terms, np.exp(self._cumulants(s) - s * x) * slope / s)
            if not abs(terms[-1]) > AGREEMENT / 100 * abs(terms[0]):
                break
        terms[0] /= 2
        total = terms.real.sum()
        error = abs(terms.real @ _ALTERNATING[: terms.size]) + 10 * abs(terms[-1])
        error += 1e-13 * np.abs(terms).sum()
        tail: float = side * total * _CONTOUR_STEP / np.pi
        if not (0 < tail < 0.9 and error < AGREEMENT * abs(total)):
            return None
        return tail if (kind == "sf") == (side > 0) else 1 - tail

    def _saddle(self, x: float, side: int, unit: float) -> tuple[float, float] | None:
        """Roughly where exp(K(s) - s x) / s is least on that side of 0, and its width there."""
        end = abs(self._interval[side > 0])
        t = min(unit, end / 2)
        for _ in range(_SADDLE_STEPS):
            room = min(t, end - t)
            at = t + _DIFFERENCE * room * np.array([-1.0, 0.0, 1.0])
            before, here, after = self._cumulants(side * at + 0j).real - side * at * x - np.log(at)
            slope = (after - before) / (2 * _DIFFERENCE * room)
            curvature = (after - 2 * here + before) / (_DIFFERENCE * room) ** 2
            if not curvature > 0:
                return None
            if abs(slope) < 0.5 * math.sqrt(curvature):
                return side * t, min(1 / math.sqrt(curvature), room)
            t = min(
                max(t - slope / curvature, t / 4), end - (end - t) / 6 if end < math.inf else 8 * t
            )
        return None

    def quantile(self, p: float, from_above: bool) -> None:
        return None


_MANY_TERMS = 30


def quick_sum(terms: list[Any], factors: Array, counts: list[int], offset: float) -> Any:
    """None if neither rule suits the sum."""
    if len(terms) >= _MANY_TERMS and terms.count(terms[0]) == len(terms) and factors.all():
        if isinstance(law := terms[0], Member) and law.batch.family.mgf_continues:
            return ManyTerms(law, factors, np.array(counts, float), offset)
        return None
    if counts != [1, 1] or 0 in factors.tolist():
        return None
    laws = [law.quick_formulas for law in terms]
    for law in laws:
        if not isinstance(law, QuickFormulas) or law.is_discrete or not law.share_ends:
            return None
    return TwoTerms(laws, factors.tolist(), offset)
