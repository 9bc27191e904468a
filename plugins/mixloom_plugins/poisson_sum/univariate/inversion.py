"""Heavy tails: the Poisson sum in its limit h -> 0, which is the inversion integral.

No period is long enough for a heavy tail, because the cf has a cusp at 0. Panels that shrink
towards the cusp take it in, and each is transformed exactly, so any x costs the same. A tail is
Gil-Pelaez's (1951) integral. The error is absolute: the panels' own, and the cf left out beyond
them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mixloom.kit import EPS, Array, Estimate, FourierIntegral, Kind, Outline
from mixloom_plugins.poisson_sum.terms.product import Product

_OCTAVES = np.arange(-400.0, 60.0)  # the frequencies that may matter, in 1 / unit
_NEGLIGIBLE = 1e-17  # below the rounding of an integral that is about 1
_LATEST_START = 2.0**-56
_NEAR_END = 8  # in spreads from the centre
_OFF_THE_ZEROS = [1, 1.23, 1.61]  # within an octave, so that no wave's zeros can hide the cf
_LEAST_DENSITY_MARK = 1e-3  # below it, the cusp is too faint in a density to need its own panels
_FINEST = 1e-14  # how smooth the cf's values are, at best
_PANEL_WORK, _SPARE_PANELS, _MOST_PANELS = 3e5, 100, 3000  # about a second's worth


class Characteristic(NamedTuple):
    """A characteristic function, about an origin at which its phase turns slowly."""

    logs: Callable[[Array], Array]
    envelope: Callable[[Array], Array]
    """A bound on the log modulus."""
    origin: float
    unit: float
    noise: float
    cost: float
    peaks: Array = np.empty(0)
    """Frequencies at which it comes back after it has died down."""


def origin_of(outline: Outline) -> float:
    """A slowly dying cf turns at the speed of the kink behind it; about that, it is smooth."""
    near = [end for end in outline[:2] if abs(end - outline.centre) < _NEAR_END * outline.spread]
    return near[0] if near else outline.centre


def characteristic_of(product: Product) -> Characteristic:
    origin = origin_of(product.outline)
    return Characteristic(
        lambda t: product.along(0.0, t) - 1j * t * (origin - product.shift),
        lambda t: product.envelope(0.0, t),
        origin,
        product.outline.spread,
        product.noise,
        product.cost,
    )


class Inversion:
    """Absolute accuracy only, near that of rounding."""

    def __init__(self, cf: Characteristic) -> None:
        self._cf = cf
        self._integrals: dict[bool, tuple[FourierIntegral, float, float]] = {}

    def estimate(self, kind: Kind, x: Array) -> Estimate:
        values, errors = self.plain(kind, x)
        return Estimate(np.log(values.clip(0)), np.where(values > 0, errors / values, np.inf))

    def plain(self, kind: Kind, x: Array) -> tuple[Array, Array]:
        """Values and their absolute errors."""
        tail, unit = kind != "pdf", self._cf.unit
        if tail not in self._integrals:
            self._integrals[tail] = self._build(tail)
        integral, first, doubt = self._integrals[tail]
        y = (x - self._cf.origin) / unit
        transform = integral(-y) / np.pi
        if not tail:
            return transform.real / unit, np.full(x.size, doubt / unit)
        return 0.5 + (transform.imag if kind == "sf" else -transform.imag), doubt + first * np.abs(
            y
        )

    def _build(self, tail: bool) -> tuple[FourierIntegral, float, float]:
        """The integral over the octaves that matter, where they begin, and its absolute error."""
        logs, envelope, _, unit, noise, cost, peaks = self._cf
        u = 2.0**_OCTAVES
        inner, outer = u[u < 1][::8], u[u >= 1]
        flat = inner < _NEGLIGIBLE
        if tail:  # a formula for the cf may be a few floats off even at 0
            fallen = np.abs(np.expm1(logs(inner / unit)))
            flat = fallen < 4 * max(noise, min(fallen[0], _FINEST))
        first = min(inner[flat].max(initial=inner[0]), _LATEST_START)
        sizes = np.exp(envelope(np.outer(outer, _OFF_THE_ZEROS).ravel() / unit))
        sizes = sizes.reshape(outer.size, -1).max(axis=1)
        beyond = np.cumsum((sizes * (1 if tail else outer))[::-1])[::-1]
        last = int(np.argmax(beyond < _NEGLIGIBLE)) if beyond[-1] < _NEGLIGIBLE else outer.size - 1
        marks = np.union1d(u[(u > first) & (u < outer[last])], peaks * unit)
        integral = FourierIntegral(
            lambda u: logs(u / unit) - (np.log(u) if tail else 0.0),
            np.array([first, 2 * outer[last]]),
            1.0,
            marks if tail else marks[marks > _LEAST_DENSITY_MARK],
            noise=_FINEST + 8 * noise,
            floor=noise / 4,
            most_panels=int(np.clip(_PANEL_WORK / cost, marks.size + _SPARE_PANELS, _MOST_PANELS)),
        )
        rounding = (noise + EPS) * (np.sqrt(marks.size) if tail else 1)
        return integral, first, float((integral.error + beyond[last]) / np.pi + rounding)
