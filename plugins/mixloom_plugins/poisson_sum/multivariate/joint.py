"""The law of matrix @ X in 1 to 3 dimensions: the series' periods, and the order of the routes.

Chernoff's bound on each coordinate sets the periods, and so bounds the mass that is folded in. The
series has an absolute error; in the tails and on kinks, `conditioning` takes over where it can. It
integrates over the *spare* terms: those beyond one for each coordinate.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial, reduce

import numpy as np
import scipy

from mixloom import Distribution
from mixloom.kit import Array, Estimate, LimitError, ModelError, Route, mass_between
from mixloom_plugins.poisson_sum.multivariate.conditioning import (
    box_by_conditioning,
    density_by_conditioning,
)
from mixloom_plugins.poisson_sum.multivariate.series import (
    GRID_SHARE,
    MOST_COEFFICIENTS,
    Series,
    on_grid,
)
from mixloom_plugins.poisson_sum.multivariate.spectrum import TILE, Spectrum
from mixloom_plugins.poisson_sum.settings import Settings
from mixloom_plugins.poisson_sum.terms.product import Product
from mixloom_plugins.poisson_sum.terms.standard import Term
from mixloom_plugins.poisson_sum.univariate.line import law_of

MAX_GRID_POINTS = 2**24  # their densities take 128 MB
_MOST_INTEGRATED = {0: math.inf, 1: 100_000, 2: 20}  # points, by the terms to spare; about a second
_OUTSIDE = 1e-15  # the mass that a period may leave out on each side
_MOST_PADDING = 64  # a period may hold this many times the largest grid's points
_FAR_FREQUENCY = 50  # in 1 / spread: by then, a smooth law's cf has died away
_PROBED_STEPS = 128  # up to that frequency; the tiles are then fine enough to tell
_HEAVY_REACH = 100  # in spreads: the period on the side of a heavy tail
_TRIAL_TILTS = 2.0 ** np.arange(0, 12, 0.5)  # in 1 / spread, for Chernoff's bound


class Joint:
    """Each column of `matrix` belongs to one term of factor 1."""

    def __init__(self, matrix: Array, terms: list[Term], settings: Settings) -> None:
        self._matrix, self._terms, self._settings = matrix, terms, settings
        self._rows = [_row_terms(terms, row) for row in matrix]
        self._spare = sum(term.copies for term in terms) - len(matrix)
        self._shared = np.count_nonzero(matrix, axis=0) > 1  # by several coordinates
        self._independent = settings.simplify and not self._shared.any()
        shared_copies = sum(term.copies for term in itertools.compress(terms, self._shared))
        self._most_boxes = _MOST_INTEGRATED.get(shared_copies, 0)

    def density_routes(self, count: int) -> Iterator[Route]:
        if self._independent:
            yield Route("product of the marginals", self._density_of_independent)
            return
        yield Route("support", lambda x: self._off_the_support(x, x, closed=True))
        # With little to integrate, that is quicker than a series which needs its filter.
        quick = self._settings.simplify and self._spare < 2 and self.can_integrate(count)
        if not quick or (self._spare and self._is_smooth):
            yield Route("Poisson sum", self._density_by_series)
        yield Route("conditioning", self._density_by_conditioning)

    def box_routes(self, count: int) -> Iterator[Route]:
        """Each of their points is a box: its lower limits, and then its upper ones."""

        def route(name: str, method: Callable[[Array, Array], Estimate | None]) -> Route:
            return Route(name, lambda limits: method(*np.split(limits, 2, axis=1)))

        yield route("product of the marginals", self._box_of_independent)._replace(final=True)
        yield route("support", partial(self._off_the_support, closed=False))
        if count > self._most_boxes or not self._settings.simplify or self._is_smooth:
            yield route("Poisson sum", self._box_by_series)
        yield route("conditioning", self._box_by_conditioning)

    def _density_of_independent(self, x: Array) -> Estimate:
        pairs = zip(self._marginals, x.T, strict=True)
        return reduce(Estimate.times, (law.answer("pdf", each).estimate() for law, each in pairs))

    def _box_of_independent(self, lower: Array, upper: Array) -> Estimate | None:
        """The product of the marginals' masses, if they are independent or only one is bounded."""
        bounded = ~((lower == -np.inf) & (upper == np.inf))
        if not (self._independent or (bounded.sum(axis=1) <= 1).all()):
            return None
        ends = zip(self._marginals, lower.T, upper.T, strict=True)
        return reduce(Estimate.times, (mass_between(law, low, high) for law, low, high in ends))

    def _off_the_support(self, lower: Array, upper: Array, *, closed: bool) -> Estimate | None:
        least, most = np.array([product.outline[:2] for product in self._products]).T
        outside = (upper < least) | (lower > most) if closed else (upper <= least) | (lower >= most)
        if not outside.any():
            return None
        return Estimate(np.where(outside.any(axis=1), -np.inf, np.nan), np.zeros(len(lower)))

    def _density_by_series(self, x: Array) -> Estimate:
        series, first, last, aliasing = self._series
        values, errors = np.zeros(len(x)), np.zeros(len(x))
        inside = ((x >= first) & (x <= last)).all(axis=1)
        values[inside], errors[inside] = series.density(x[inside])
        return self._relative(values, errors + aliasing * series.peak)

    def _box_by_series(self, lower: Array, upper: Array) -> Estimate:
        series, first, last, aliasing = self._series
        values, errors = series.probability(lower.clip(first, last), upper.clip(first, last))
        return self._relative(values, errors + aliasing)

    def _relative(self, values: Array, errors: Array) -> Estimate:
        errors = errors / values + self._spectrum.inherited_error()
        return Estimate(np.log(np.maximum(values, 0.0)), np.where(values > 0, errors, np.inf))

    def _density_by_conditioning(self, x: Array) -> Estimate | None:
        if not self.can_integrate(len(x)):
            return None
        return density_by_conditioning(self._matrix, self._terms, x)

    def grid(
        self, n: int, b: float, most_terms: int = MOST_COEFFICIENTS
    ) -> tuple[list[Array], Array, float]:
        """Axes of n cell centres each, the density on them, and its error relative to the peak."""
        dim = len(self._matrix)
        if not (isinstance(n, int | np.integer) and n >= 2 and 0 < b < np.inf):
            raise ModelError("a grid needs a whole n of 2 or more, and a positive b.")
        if int(n) ** dim > MAX_GRID_POINTS:
            raise LimitError(f"a grid may have at most {MAX_GRID_POINTS:,} points, not {n}**{dim}.")
        if self._spectrum.cov is None:
            raise ModelError("a grid spans b standard deviations, and this sum has none. Use pdf.")
        mean, sd = self._spectrum.centre, np.sqrt(np.diag(self._spectrum.cov))
        axes = list(mean[:, None] + b * sd[:, None] * ((2 * np.arange(n) + 1) / n - 1))
        # A period of the grid's own width would fold the tails back in. So it is a
        # whole number of the same steps, long enough to keep them out.
        tol = self._settings.tol
        first, last, aliasing = self._range(GRID_SHARE * tol)
        steps = 2 * b * sd / n
        needed = np.maximum(np.maximum(last - mean, mean - first) + b * sd, 2 * b * sd) / steps
        if np.prod(needed + 1) > _MOST_PADDING * MAX_GRID_POINTS or needed.max() > MAX_GRID_POINTS:
            return axes, np.zeros((n,) * dim), np.inf
        tiles = [scipy.fft.next_fast_len(math.ceil(each / TILE - 1e-9)) for each in needed]
        density, error = on_grid(self._spectrum, axes, steps * TILE * tiles, tol, most_terms)
        for axis, product in zip(np.ix_(*axes), self._products, strict=True):
            inside = (axis > product.outline.lower) & (axis < product.outline.upper)
            if not inside.all():
                density *= inside
        return axes, np.maximum(density, 0.0), error + aliasing

    def _box_by_conditioning(self, lower: Array, upper: Array) -> Estimate | None:
        """By quadrature over the terms that coordinates share."""
        if len(lower) > self._most_boxes:
            return None
        shared = self._shared
        unshared = [
            law_of(_row_terms(self._terms, row * ~shared), self._settings) for row in self._matrix
        ]
        columns = itertools.compress(zip(self._terms, self._matrix.T, strict=True), shared)
        spare = [(term.law, column) for term, column in columns for _ in range(term.copies)]
        return box_by_conditioning(unshared, spare, lower, upper)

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
        """Whether the cf dies soon in every direction, and no tail is heavy."""
        far = _FAR_FREQUENCY / min(product.outline.spread for product in self._products)
        counts = np.full(len(self._matrix), _PROBED_STEPS)
        has_died = (self._spectrum.reach(far / counts, counts, _OUTSIDE) < counts).all()
        return bool(has_died and self._range(_OUTSIDE)[2] < 100 * _OUTSIDE)

    @cached_property
    def _series(self) -> tuple[Series, Array, Array, float]:
        """The series, the corners of the box where it holds, and the mass folded in."""
        first, last, aliasing = self._range(_OUTSIDE)
        periods = last - first
        if (cov := self._spectrum.cov) is not None:
            periods = np.maximum(periods, self._settings.period * np.sqrt(np.diag(cov)))
        return Series(self._spectrum, periods, _OUTSIDE, MOST_COEFFICIENTS), first, last, aliasing

    def _range(self, tail: float) -> tuple[Array, Array, float]:
        """The corners of a box that leaves out `tail` on each side; and the mass outside it."""
        corners, outside = np.empty((2, len(self._products))), 0.0
        for (axis, product), side in itertools.product(enumerate(self._products), (0, 1)):
            outline, limit, sign = product.outline, abs(product.interval[side]), 2 * side - 1
            if limit:
                theta = sign / (outline.spread / _TRIAL_TILTS + 1 / limit)
                reach = np.nanmin(sign * (product.real(theta) - np.log(tail)) / theta)
                corners[side, axis] = np.clip(sign * reach + product.shift, *outline[:2])
            else:
                corners[side, axis] = edge = outline.centre + sign * _HEAVY_REACH * outline.spread
                outside += (self._marginals[axis].sf if side else self._marginals[axis].cdf)(edge)
        return corners[0], corners[1], outside + tail


def _row_terms(terms: list[Term], row: Array) -> list[Term]:
    return [term._replace(factor=a) for term, a in zip(terms, row.tolist(), strict=True) if a]
