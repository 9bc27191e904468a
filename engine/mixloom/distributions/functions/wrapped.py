"""A wide law wrapped around a circle, for a periodic function of it.

By Poisson's summation formula, the wrapped density is the Fourier series whose coefficients are the
cf at whole turns. The wider the law, the sooner they die. The error of stopping is taken to be the
size of the last half of the terms.
"""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from mixloom.distributions.core.base import Distribution
from mixloom.distributions.outline import Outline
from mixloom.distributions.routes.answers import Kind, Query
from mixloom.distributions.routes.router import Route
from mixloom.numerics.arrays import EPS, MEMORY_BLOCK, Array, blocks
from mixloom.numerics.estimates import Estimate, with_inner_error
from mixloom.numerics.work import charge

_COUNTS = (8, 64, 512, 4096)  # of terms, until they have died out
_NEGLIGIBLE = 1e-13  # a term this small has died out


class Wrapped(Distribution):
    """X modulo `period`."""

    point_cost = 50.0

    def __init__(self, of: Distribution, period: float) -> None:
        self._of, self._period, self.rtol = of, period, of.rtol

    def find_outline(self) -> Outline:
        return Outline(0.0, self._period, self._period / 2, self._period / 2)

    @cached_property
    def _series(self) -> tuple[Array, Array]:
        """The frequencies, and the cf there."""
        for count in _COUNTS:
            t = 2 * np.pi / self._period * np.arange(1, count + 1)
            cf = np.asarray(with_inner_error(partial(self._of.cf, t))[0])
            if np.abs(cf[count // 2 :]).max() < _NEGLIGIBLE:
                break
        return t, cf

    def routes_for(self, query: Query) -> Iterator[Route]:
        yield Route("Poisson sum", partial(self._summed, query.kind))

    def _summed(self, kind: Kind, x: Array) -> Estimate:
        t, cf = self._series
        charge(x.size * t.size)
        # A tail is the mean density over its stretch, times its length.
        length = {"cdf": x, "sf": self._period - x}.get(kind, np.zeros(x.size))
        middle = x + length / 2 * (1 if kind == "sf" else -1)
        values, doubts = np.empty(x.size), np.empty(x.size)
        for block in blocks(x.size, MEMORY_BLOCK // t.size):
            terms = cf * np.sinc(t * length[block, None] / (2 * np.pi))
            values[block] = 1 + 2 * (terms * np.exp(-1j * t * middle[block, None])).real.sum(axis=1)
            doubts[block] = 2 * np.abs(terms[:, t.size // 2 :]).sum(axis=1) + 8 * EPS
        size = (1.0 if kind == "pdf" else length) / self._period
        return Estimate(
            np.log(values.clip(0) * size), np.where(values > 0, doubts / values, np.inf)
        )

    def _rvs(self, count: int, generator: "np.random.Generator") -> Array:
        return np.asarray(self._of.rvs(count, generator) % self._period)
