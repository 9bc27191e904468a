"""Heavy tails: the Poisson sum in its limit h -> 0, which is the inversion integral.

No period is long enough for a heavy tail, because the cf has a cusp at 0. Panels that shrink
towards the cusp take it in, and each is transformed exactly, so any x costs the same.
"""

import numpy as np

from mixloom.kit import EPS, Array, FourierIntegral, Integral, Kind
from mixloom_plugins.poisson_sum.terms.product import Product

_OCTAVES = np.arange(-400.0, 60.0)


class Inversion:
    """Absolute accuracy only, near that of rounding."""

    def __init__(self, product: Product) -> None:
        self._product, outline = product, product.outline
        self._unit = outline.spread
        # A slowly dying cf turns at the speed of the kink behind it; about that, it is smooth.
        near = [end for end in outline[:2] if abs(end - outline.centre) < 8 * outline.spread]
        self._origin = near[0] if near else outline.centre
        self._integrals: dict[bool, tuple[FourierIntegral, float, float]] = {}

    def logs(self, kind: Kind, x: Array) -> Integral:
        tail = kind != "pdf"
        if tail not in self._integrals:
            self._integrals[tail] = self._build(tail)
        integral, first, doubt = self._integrals[tail]
        y = (x - self._origin) / self._unit
        transform = integral(-y) / np.pi
        if tail:  # Gil-Pelaez's formula
            values = 0.5 + (transform.imag if kind == "sf" else -transform.imag)
            errors = (doubt + first * np.abs(y)) / values
        else:
            values, errors = transform.real / self._unit, doubt / transform.real
        return Integral(np.log(np.maximum(values, 0.0)), np.where(values > 0, errors, np.inf))

    def _log_cf(self, u: Array) -> Array:
        t = u / self._unit
        return self._product.along(0.0, t) - 1j * t * (self._origin - self._product.shift)

    def _build(self, tail: bool) -> tuple[FourierIntegral, float, float]:
        """The integral over the octaves that matter, where they begin, and its absolute error."""
        noise = self._product.noise
        u = 2.0**_OCTAVES
        inner, outer = u[u < 1][::8], u[u >= 1]
        flat = np.abs(np.expm1(self._log_cf(inner))) < 4 * noise if tail else inner < 1e-17
        first = min(inner[flat].max(initial=inner[0]), 2.0**-56)
        sizes = np.exp(
            self._product.envelope(0.0, np.outer(outer, [1, 1.23, 1.61]).ravel() / self._unit)
        )
        beyond = np.cumsum((sizes.reshape(-1, 3).max(axis=1) * (1 if tail else outer))[::-1])[::-1]
        last = int(np.argmax(beyond < 1e-17)) if beyond[-1] < 1e-17 else outer.size - 1
        marks = u[(u > first) & (u < outer[last])]
        integral = FourierIntegral(
            lambda u: self._log_cf(u) - tail * np.log(u),
            np.array([first, 2 * outer[last]]),
            1.0,
            marks if tail else marks[marks > 1e-3],
            noise=1e-14 + 8 * noise,
            floor=noise / 4,
            most_panels=int(np.clip(3e5 / self._product.cost, marks.size + 100, 3000)),
        )
        rounding = (noise + EPS) * (np.sqrt(marks.size) if tail else 1)
        return integral, first, float((integral.error + beyond[last]) / np.pi + rounding)
