"""Heavy tails: the Poisson sum in its limit h -> 0, which is the inversion integral.

No period is long enough for a heavy tail, because the cf has a cusp at 0. Panels that shrink
towards the cusp take it in, and each is transformed exactly, so any x costs the same. A tail
is Gil-Pelaez's (1951) integral. The error is absolute: the panels' own, and the cf left out beyond
them.
"""

import numpy as np

from mixloom.kit import EPS, Array, Estimate, FourierIntegral, Kind
from mixloom_plugins.poisson_sum.terms.product import Product

_OCTAVES = np.arange(-400.0, 60.0)  # the frequencies that may matter, in 1 / spread
_NEGLIGIBLE = 1e-17  # below the rounding of an integral that is about 1
_LATEST_START = 2.0**-56
_NEAR_END = 8  # in spreads from the centre
_OFF_THE_ZEROS = [1, 1.23, 1.61]  # within an octave, so that no wave's zeros can hide the cf
_LEAST_DENSITY_MARK = 1e-3  # below it, the cusp is too faint in a density to need panels of its own
_FINEST = 1e-14  # how smooth the cf's values are, at best
_PANEL_WORK, _SPARE_PANELS, _MOST_PANELS = 3e5, 100, 3000  # about a second's worth


class Inversion:
    """Absolute accuracy only, near that of rounding."""

    def __init__(self, product: Product) -> None:
        self._product, outline = product, product.outline
        self._unit = outline.spread
        # A slowly dying cf turns at the speed of the kink behind it; about that, it is smooth.
        near = [
            end for end in outline[:2] if abs(end - outline.centre) < _NEAR_END * outline.spread
        ]
        self._origin = near[0] if near else outline.centre
        self._integrals: dict[bool, tuple[FourierIntegral, float, float]] = {}

    def estimate(self, kind: Kind, x: Array) -> Estimate:
        tail = kind != "pdf"
        if tail not in self._integrals:
            self._integrals[tail] = self._build(tail)
        integral, first, doubt = self._integrals[tail]
        y = (x - self._origin) / self._unit
        transform = integral(-y) / np.pi
        if tail:
            values = 0.5 + (transform.imag if kind == "sf" else -transform.imag)
            errors = (doubt + first * np.abs(y)) / values
        else:
            values, errors = transform.real / self._unit, doubt / transform.real
        return Estimate(
            np.log(np.maximum(values, 0.0)),
            np.where(values > 0, errors + self._product.inherited_error(), np.inf),
        )

    def _log_cf(self, u: Array) -> Array:
        t = u / self._unit
        return self._product.along(0.0, t) - 1j * t * (self._origin - self._product.shift)

    def _build(self, tail: bool) -> tuple[FourierIntegral, float, float]:
        """The integral over the octaves that matter, where they begin, and its absolute error."""
        noise = self._product.noise
        u = 2.0**_OCTAVES
        inner, outer = u[u < 1][::8], u[u >= 1]
        flat = np.abs(np.expm1(self._log_cf(inner))) < 4 * noise if tail else inner < _NEGLIGIBLE
        first = min(inner[flat].max(initial=inner[0]), _LATEST_START)
        sizes = np.exp(
            self._product.envelope(0.0, np.outer(outer, _OFF_THE_ZEROS).ravel() / self._unit)
        )
        beyond = np.cumsum((sizes.reshape(-1, 3).max(axis=1) * (1 if tail else outer))[::-1])[::-1]
        last = int(np.argmax(beyond < _NEGLIGIBLE)) if beyond[-1] < _NEGLIGIBLE else outer.size - 1
        marks = u[(u > first) & (u < outer[last])]
        integral = FourierIntegral(
            lambda u: self._log_cf(u) - tail * np.log(u),
            np.array([first, 2 * outer[last]]),
            1.0,
            marks if tail else marks[marks > _LEAST_DENSITY_MARK],
            noise=_FINEST + 8 * noise,
            floor=noise / 4,
            most_panels=int(
                np.clip(_PANEL_WORK / self._product.cost, marks.size + _SPARE_PANELS, _MOST_PANELS)
            ),
        )
        rounding = (noise + EPS) * (np.sqrt(marks.size) if tail else 1)
        return integral, first, float((integral.error + beyond[last]) / np.pi + rounding)
