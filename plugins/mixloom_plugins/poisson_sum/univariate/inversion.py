"""Heavy tails: the Poisson sum in its limit h -> 0, which is the inversion integral.

No period is long enough for a heavy tail, because the cf has a cusp at 0. Panels that shrink
towards the cusp take it in, and each is transformed exactly, so any x costs the same. A tail is
Gil-Pelaez's (1951) integral. The error is absolute: the panels' own, and the cf left out beyond
them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mixloom.kit import EPS, Array, FourierIntegral, Kind, Outline
from mixloom_plugins.poisson_sum.terms.transform import FAINT, SumTransform

SMOOTHEST = 1e-14
"""How smooth the values of a density or a cf are, at best."""
OFF_THE_ZEROS = np.array([1, 1.23, 1.61])
"""Frequencies within an octave, so uneven that no wave's zeros can hide the cf."""

_FREQUENCIES = 2.0 ** np.arange(-400.0, 60.0)  # the octaves that may matter, in 1 / unit
_OCTAVES_APART = 8  # in the search for the least frequency; too low a one only adds a few panels
_LATEST_START = 2.0**-56  # what lies below this frequency adds less than a rounding to a density
_NEAR_END = 8  # in spreads from the centre
_LEAST_DENSITY_MARK = 1e-3  # below it, the cusp is too faint in a density to need its own panels
_PANEL_WORK = 3e5  # panels times the cost of the cf: about a second
_SPARE_PANELS = 100  # beyond one for each octave, however slow the cf
_MOST_PANELS = 3000  # however quick the cf, since each point is summed over them all


class Characteristic(NamedTuple):
    """A characteristic function, about an origin at which its phase turns slowly."""

    logs: Callable[[Array], Array]
    envelope: Callable[[Array], Array]
    """A bound on the log modulus."""
    origin: float
    unit: float
    """The law's rough width."""
    noise: float
    """The absolute error of a value of the cf."""
    cost: float
    """The work that one value takes."""
    peaks: Array = np.empty(0)
    """Frequencies at which it comes back after it has died down."""


def origin_of(outline: Outline) -> float:
    """The point about which the cf is smoothest: an end near the bulk, or else the centre.

    A cf that dies slowly owes that to a jump or a bend at some x, and turns as exp(itx) does.
    """
    ends = outline.lower, outline.upper
    near = [end for end in ends if abs(end - outline.centre) < _NEAR_END * outline.spread]
    return near[0] if near else outline.centre


def characteristic_of(product: SumTransform) -> Characteristic:
    origin = origin_of(product.outline)
    return Characteristic(
        lambda t: product.along(0.0, t) - 1j * t * (origin - product.shift),
        lambda t: product.envelope(0.0, t),
        origin,
        product.outline.spread,
        product.noise,
        product.cost,
    )


class _Prepared(NamedTuple):
    integral: FourierIntegral
    least_frequency: float
    error: float
    """Absolute."""


class Inversion:
    """A law's density and tails from its cf. The accuracy is absolute, near that of rounding."""

    def __init__(self, cf: Characteristic) -> None:
        self._cf = cf
        self._integrals: dict[bool, _Prepared] = {}

    def plain(self, kind: Kind, x: Array) -> tuple[Array, Array]:
        """The pdf, cdf or sf at x, not in logarithms, and the absolute errors."""
        tail, unit = kind != "pdf", self._cf.unit
        if tail not in self._integrals:
            self._integrals[tail] = self._build(tail)
        integral, least_frequency, error = self._integrals[tail]
        y = (x - self._cf.origin) / unit
        transform = integral(-y) / np.pi
        if not tail:
            return transform.real / unit, np.full(x.size, error / unit)
        values = 0.5 + (transform.imag if kind == "sf" else -transform.imag)
        return values, error + least_frequency * np.abs(y)

    def _build(self, tail: bool) -> _Prepared:
        """The integral of cf(u) for a density, or of cf(u) / u for a `tail`; u is in 1 / unit."""
        cf = self._cf
        least = self._least_frequency(tail)
        greatest, left_out = self._greatest_frequency(tail)
        octaves = _FREQUENCIES[(least < _FREQUENCIES) & (greatest > _FREQUENCIES)]
        marks = np.union1d(octaves, cf.peaks * cf.unit)
        affordable = np.clip(_PANEL_WORK / cf.cost, marks.size + _SPARE_PANELS, _MOST_PANELS)
        integral = FourierIntegral(
            lambda u: cf.logs(u / cf.unit) - (np.log(u) if tail else 0.0),
            np.array([least, 2 * greatest]),
            1.0,
            marks if tail else marks[marks > _LEAST_DENSITY_MARK],
            noise=SMOOTHEST + 8 * cf.noise,
            floor=cf.noise / 4,
            most_panels=int(affordable),
        )
        rounding = (cf.noise + EPS) * (np.sqrt(marks.size) if tail else 1)
        return _Prepared(integral, least, float((integral.error + left_out) / np.pi + rounding))

    def _least_frequency(self, tail: bool) -> float:
        """Where the integral starts. For a tail, the cf does not differ from 1 below that."""
        cf = self._cf
        low = _FREQUENCIES[_FREQUENCIES < 1][::_OCTAVES_APART]
        is_flat = low < FAINT  # for a density, the frequency itself bounds what is left out
        if tail:  # a formula for the cf may be a few floats off even at 0
            fallen = np.abs(np.expm1(cf.logs(low / cf.unit)))
            is_flat = fallen < 4 * max(cf.noise, min(fallen[0], SMOOTHEST))
        return float(min(low[is_flat].max(initial=low[0]), _LATEST_START))

    def _greatest_frequency(self, tail: bool) -> tuple[float, float]:
        """The octave from which the rest of the integral is negligible, and a bound on that."""
        cf, high = self._cf, _FREQUENCIES[_FREQUENCIES >= 1]
        moduli = np.exp(cf.envelope(np.outer(high, OFF_THE_ZEROS).ravel() / cf.unit))
        in_each_octave = moduli.reshape(high.size, -1).max(axis=1) * (1 if tail else high)
        rest = np.cumsum(in_each_octave[::-1])[::-1]
        last = int(np.argmax(rest < FAINT)) if rest[-1] < FAINT else high.size - 1
        return float(high[last]), float(rest[last])
