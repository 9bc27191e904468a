"""One fixed rule for a tail of a sum of quick laws, tried before the general methods.

Each rule is checked by its every other node. Where that fails it gives None, at little cost.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from mixloom.distributions.generic.newton import root_of_tail
from mixloom.distributions.parametric.member import Member
from mixloom.distributions.parametric.quick import QuickFormulas
from mixloom.distributions.routes.answers import Kind, other_tail
from mixloom.numerics.arrays import Array
from mixloom.numerics.work import charge

AGREEMENT = 3e-10
"""With the rule of twice the step, whose error is far above that of the rule itself."""

# Double exponential rules (Takahasi and Mori, 1974), for an interval, a half line and the line.
_STEP = 1 / 32
_T = np.arange(-112, 113) * _STEP
_S, _SLOPE = np.pi / 2 * np.sinh(_T), _STEP * np.pi / 2 * np.cosh(_T)
_FROM_START, _TO_END = 1 / (1 + np.exp(-2 * _S)), 1 / (1 + np.exp(2 * _S))
_ALTERNATING = (-1.0) ** np.arange(_T.size)
_LEAST_FOR_A_MIXTURE = 1e-5  # below this, a peak too light for the check of the mass could matter
_MASS_AGREEMENT = 1e-14


class TwoTerms:
    """offset + a U + b V, for smooth continuous laws, as an integral over U."""

    def __init__(
        self, laws: Sequence[QuickFormulas], factors: Sequence[float], offset: float
    ) -> None:
        self._laws, self._factors, self._offset = laws, factors, offset

    @np.errstate(all="ignore")
    def value(self, kind: Kind, x: float) -> float | None:
        return self._value(kind, x)

    def _value(self, kind: Kind, x: float) -> float | None:
        (first, second), (a, b), x = self._laws, self._factors, x - self._offset
        # As u goes from `start` to `stop`, V must reach (x - a u) / b, which runs over its support.
        ends = sorted(((x - b * end) / a, end) for end in (second.lower, second.upper))
        start, stop = max(first.lower, ends[0][0]), min(first.upper, ends[1][0])
        if kind == "pmf" or not (start < stop and math.isfinite(x)):
            return None
        u, weights = _rule(start, stop, first)
        inside = (u > start) & (u < stop)
        v = (x - a * u) / b
        inside &= (v > second.lower) & (v < second.upper)
        u, v, weights = u[inside], v[inside], weights[inside]
        own = kind if kind == "pdf" or b > 0 else other_tail(kind)
        masses, given = weights * first.values("pdf", u), second.values(own, v)
        below, above = (_tail_at(first, *pair) for pair in (("cdf", start), ("sf", stop)))
        # On one side of that stretch, the event is certain.
        certain = 0.0 if kind == "pdf" else below if (kind == "cdf") == (a > 0) else above
        terms = masses * given / (abs(b) if kind == "pdf" else 1)
        if not (total := terms.sum() + certain) > 0 or not terms.size:
            return None
        error = abs(terms @ _ALTERNATING[inside]) + terms[0] + terms[-1]
        missed = abs(masses.sum() + below + above - 1)
        if kind == "pdf":  # then a peak of V could be missed too
            own_ends = sorted((x - a * end) / b for end in (start, stop))
            outside = _tail_at(second, "cdf", own_ends[0]) + _tail_at(second, "sf", own_ends[1])
            missed += abs(weights @ given * abs(a / b) + outside - 1)
        size = total * (abs(a) * first.bulk[1] if kind == "pdf" else 1)
        is_seen = missed < AGREEMENT * size + _MASS_AGREEMENT and size > _LEAST_FOR_A_MIXTURE
        is_possible = total < (math.inf if kind == "pdf" else 1)
        return total if is_seen and is_possible and error < AGREEMENT * total else None

    @np.errstate(all="ignore")
    def quantile(self, p: float, from_above: bool) -> float | None:
        """It starts from the terms' quantiles, whose distances from the centre add in squares."""
        kind: Kind = "sf" if (p < 0.5) == from_above else "cdf"
        tail, centre, squares, spread = min(p, 1 - p), self._offset, 0.0, 0.0
        for law, factor in zip(self._laws, self._factors, strict=True):
            if (own := law.quantile(tail, (kind == "sf") == (factor > 0))) is None:
                return None
            centre, spread = centre + factor * law.bulk[0], spread + abs(factor) * law.bulk[1]
            squares += (factor * (own - law.bulk[0])) ** 2
        start = centre + math.sqrt(squares) * (1 if kind == "sf" else -1)
        ask = partial(self._value, kind), partial(self._value, "pdf")
        return root_of_tail(*ask, tail, start, spread, rising=kind == "cdf")


def _tail_at(law: QuickFormulas, kind: Kind, x: float) -> float:
    if law.lower < x < law.upper:
        return float(law.values(kind, np.array([x]))[0])
    return float((x >= law.upper) == (kind == "cdf"))


def _rule(start: float, stop: float, law: QuickFormulas) -> tuple[Array, Array]:
    if math.isfinite(width := stop - start):
        u = np.where(_T < 0, start + width * _FROM_START, stop - width * _TO_END)
        return u, 2 * width * _SLOPE * _FROM_START * _TO_END
    centre, spread = law.bulk
    if math.isinf(start) and math.isinf(stop):
        return centre + spread * np.sinh(_S), spread * _SLOPE * np.cosh(_S)
    end, way = (start, 1) if math.isfinite(start) else (stop, -1)
    distances = (spread + max(way * (centre - end), 0.0)) * np.exp(1.5 * _S)
    return end + way * distances, 1.5 * _SLOPE * distances


# A contour through the saddle point, which bends to the side on which exp(-s x) dies away.
_CONTOUR_STEP, _NODES_AT_ONCE, _MOST_NODES = 0.06, 32, 192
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
    if counts != [1, 1] or not factors.all():
        return None
    laws = [law.quick_formulas for law in terms]
    for law in laws:
        if (
            not isinstance(law, QuickFormulas)
            or law.is_discrete
            or not law.share_ends
            or law.has_kinks
        ):
            return None
    return TwoTerms(laws, factors.tolist(), offset)
