"""The law of matrix @ X in 1 to 3 dimensions: the series' periods, and the choice of method."""

import itertools
import math
from functools import cached_property

import numpy as np
import scipy

from mixloom import Distribution
from mixloom.kit import Array, Integral, LimitError, ModelError, log_mass
from mixloom_plugins.poisson_sum.multivariate.conditioning import (
    box_by_conditioning,
    density_by_conditioning,
)
from mixloom_plugins.poisson_sum.multivariate.series import MOST_COEFFICIENTS, Series
from mixloom_plugins.poisson_sum.multivariate.spectrum import Spectrum
from mixloom_plugins.poisson_sum.settings import Settings
from mixloom_plugins.poisson_sum.terms.product import Product
from mixloom_plugins.poisson_sum.terms.standard import Term
from mixloom_plugins.poisson_sum.univariate.line import law_of

MAX_GRID_POINTS = 2**24
_MOST_INTEGRATED = {0: math.inf, 1: 100_000, 2: 20}  # points, by the terms to spare


class Joint:
    """Each column of `matrix` belongs to one term of factor 1."""

    def __init__(self, matrix: Array, terms: list[Term], settings: Settings) -> None:
        self._matrix, self._terms, self._settings = matrix, terms, settings
        self._rows = [_row_terms(terms, row) for row in matrix]
        self._spare = sum(term.copies for term in terms) - len(matrix)
        self._independent = (
            bool((np.count_nonzero(matrix, axis=0) == 1).all()) and settings.simplify
        )

    def log_density(self, x: Array) -> Array:
        if self._independent:
            logs = [law._at("pdf", each) for law, each in zip(self._marginals, x.T, strict=True)]
            return np.asarray(sum(logs))
        lower, upper = np.array([product.outline[:2] for product in self._products]).T
        possible = ((x >= lower) & (x <= upper)).all(axis=1)
        found = Integral(np.full(len(x), -np.inf), np.where(possible, np.inf, 0.0))
        # With little to integrate, that is quicker than a series which needs its filter.
        quick = self._settings.simplify and self._spare < 2 and self.can_integrate(len(x))
        if not quick or (self._spare and self._is_smooth):
            series, first, last, aliasing = self._series
            inside = possible & ((x >= first) & (x <= last)).all(axis=1)
            values, errors = series.density(x[inside])
            found.log_value[inside] = np.log(np.maximum(values, 0.0))
            found.error[inside] = np.where(
                values > 0, (errors + aliasing * series.peak) / values, np.inf
            )
        rows = np.flatnonzero(~(found.error <= self._settings.tol))
        if rows.size and self.can_integrate(rows.size):
            found.log_value[rows], found.error[rows] = density_by_conditioning(
                self._matrix, self._terms, x[rows]
            )
        return found.checked("The joint density of a sum", self._settings.tol)

    def log_box(self, lower: Array, upper: Array) -> Array:
        bounded = ~((lower == -np.inf) & (upper == np.inf))
        if self._independent or (bounded.sum(axis=1) <= 1).all():
            ends = zip(self._marginals, lower.T, upper.T, strict=True)
            return np.asarray(sum(log_mass(law, low, high) for law, low, high in ends))
        least, most = np.array([product.outline[:2] for product in self._products]).T
        possible = ((upper > least) & (lower < most)).all(axis=1)
        found = Integral(np.full(len(lower), -np.inf), np.where(possible, np.inf, 0.0))
        shared = np.count_nonzero(self._matrix, axis=0) > 1
        shared_copies = sum(term.copies for term in itertools.compress(self._terms, shared))
        most_boxes = _MOST_INTEGRATED.get(shared_copies, 0)
        if len(lower) > most_boxes or not self._settings.simplify or self._is_smooth:
            series, first, last, aliasing = self._series
            values, errors = series.probability(
                *(np.clip(each[possible], first, last) for each in (lower, upper))
            )
            found.log_value[possible] = np.log(np.maximum(values, 0.0))
            found.error[possible] = np.where(values > 0, (errors + aliasing) / values, np.inf)
        if 0 < (rows := np.flatnonzero(~(found.error <= self._settings.tol))).size <= most_boxes:
            found.log_value[rows], found.error[rows] = self._given(shared, lower[rows], upper[rows])
        return found.checked("The probability of a box", self._settings.tol)

    def grid(
        self, n: int, b: float, most_terms: int = MOST_COEFFICIENTS
    ) -> tuple[list[Array], Array, float]:
        """The paper's axes, the density on them, and its error relative to the peak."""
        dim = len(self._matrix)
        if not (isinstance(n, int | np.integer) and n >= 2 and 0 < b < np.inf):
            raise ModelError("a grid needs a whole n of 2 or more, and a positive b.")
        if int(n) ** dim > MAX_GRID_POINTS:
            raise LimitError(f"a grid may have at most {MAX_GRID_POINTS:,} points, not {n}**{dim}.")
        if self._spectrum.cov is None:
            raise ModelError("a grid spans b standard deviations, and this sum has none. Use pdf.")
        mean, sd = self._spectrum.centre, np.sqrt(np.diag(self._spectrum.cov))
        axes = list(mean[:, None] + b * sd[:, None] * ((2 * np.arange(n) + 1) / n - 1))
        # The paper's period is the grid's own width, which folds the tails back in. Ours is a
        # whole number of the same steps, long enough to keep them out.
        first, last, aliasing = self._range(self._settings.tol / 10)
        steps = 2 * b * sd / n
        needed = np.maximum(np.maximum(last - mean, mean - first) + b * sd, 2 * b * sd) / steps
        if np.prod(needed + 1) > 64 * MAX_GRID_POINTS or needed.max() > MAX_GRID_POINTS:
            return axes, np.zeros((n,) * dim), np.inf
        periods = steps * [scipy.fft.next_fast_len(math.ceil(each - 1e-9)) for each in needed]
        series = Series(self._spectrum, periods, self._settings.tol / 10, most_terms)
        density, error = series.on_grid(axes)
        for axis, product in zip(np.ix_(*axes), self._products, strict=True):
            if not (
                inside := (axis > product.outline.lower) & (axis < product.outline.upper)
            ).all():
                density *= inside
        return axes, np.maximum(density, 0.0), error / density.max() + aliasing

    def _given(self, shared: Array, lower: Array, upper: Array) -> Integral:
        """The probability of each box, by quadrature over the terms that coordinates share."""
        own = [
            law_of(_row_terms(self._terms, row * ~shared), self._settings) for row in self._matrix
        ]
        columns = itertools.compress(zip(self._terms, self._matrix.T, strict=True), shared)
        spare = [(term.law, column) for term, column in columns for _ in range(term.copies)]
        return box_by_conditioning(own, spare, lower, upper)

    def can_integrate(self, count: int) -> bool:
        return self._independent or count <= _MOST_INTEGRATED.get(self._spare, 0)

    @cached_property
    def _products(self) -> list[Product]:
        return [Product(row) for row in self._rows]

    @cached_property
    def _marginals(self) -> list[Distribution]:
        return [law_of(row, self._settings) for row in self._rows]

    @cached_property
    def _spectrum(self) -> Spectrum:
        return Spectrum(self._matrix, self._terms)

    @cached_property
    def _is_smooth(self) -> bool:
        far = 50 / min(product.outline.spread for product in self._products)
        ridges = self._spectrum.ridges
        sizes = self._spectrum.size([*(far * ridges / np.abs(ridges).max(axis=1, keepdims=True)).T])
        return bool(sizes.max() < 1e-15 and self._range(1e-15)[2] < 1e-13)

    @cached_property
    def _series(self) -> tuple[Series, Array, Array, float]:
        """The series, the corners of the box where it holds, and the mass folded in."""
        first, last, aliasing = self._range(1e-15)
        cov = self._spectrum.cov
        periods = np.maximum(
            last - first, 0 if cov is None else self._settings.period * np.sqrt(np.diag(cov))
        )
        return Series(self._spectrum, periods, 1e-15, MOST_COEFFICIENTS), first, last, aliasing

    def _range(self, tail: float) -> tuple[Array, Array, float]:
        """A box that leaves out `tail` on each side by Chernoff's bound; and what it omits."""
        corners, outside = np.empty((2, len(self._products))), 0.0
        for (axis, product), side in itertools.product(enumerate(self._products), (0, 1)):
            outline, limit, sign = product.outline, abs(product.interval[side]), 2 * side - 1
            if limit:
                theta = sign / (outline.spread / 2.0 ** np.arange(0, 12, 0.5) + 1 / limit)
                reach = np.nanmin(sign * (product.real(theta) - np.log(tail)) / theta)
                corners[side, axis] = np.clip(
                    sign * reach + product.shift, outline.lower, outline.upper
                )
            else:
                corners[side, axis] = edge = outline.centre + sign * 100 * outline.spread
                outside += (self._marginals[axis].sf if side else self._marginals[axis].cdf)(edge)
        return corners[0], corners[1], outside + tail


def _row_terms(terms: list[Term], row: Array) -> list[Term]:
    return [term._replace(factor=a) for term, a in zip(terms, row.tolist(), strict=True) if a]
