"""What `poisson_sum` returns."""

from collections.abc import Iterator
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from mixloom import Distribution, Guarantee, storable
from mixloom.kit import (
    Answer,
    Array,
    DensityTable,
    Kind,
    ModelError,
    Outline,
    Query,
    RandomSum,
    Route,
    Scaled,
    Scores,
    Transform,
    VectorDistribution,
    VectorSum,
    warn_accuracy,
)
from mixloom_plugins.poisson_sum.multivariate.joint import Joint
from mixloom_plugins.poisson_sum.random.counts import count_of, with_poisson_sums_merged
from mixloom_plugins.poisson_sum.random.line import random_law
from mixloom_plugins.poisson_sum.settings import Settings
from mixloom_plugins.poisson_sum.terms.standard import Term, simplified, standardised
from mixloom_plugins.poisson_sum.univariate.line import LineSum, law_of

_MOST_GRID_TERMS = 2**14  # on the line; with more, single points are quicker


@storable("poisson_sum")
class PoissonSum(Distribution):
    """A sum on the line, as `poisson_sum` returns it: a law with a `guarantee` and a `grid`.

    Moments, draws and the cf come from the model, and the rest from the sum about its offset.

    Example:
        >>> [x], density = ml.poisson_sum("norm() + uniform()").grid(n=32, b=4)
        >>> density.shape
        (32,)
    """

    states_its_errors = True

    def __init__(self, summed_model: Distribution, settings: Settings) -> None:
        self.summed_model, self._settings = summed_model, settings
        with np.errstate(all="ignore"):
            self._terms, offset = standardised(Term(summed_model))
            self._terms = with_poisson_sums_merged(self._terms)
            self._is_random = [(type(t.law), t.copies) for t in self._terms] == [(RandomSum, 1)]
            self._centred = self._random_law() if self._is_random else law_of(self._terms, settings)
        self._offset = float(offset)
        self._law = Scaled(self._centred, 1.0, self._offset)
        # The offset is an exact fraction. The residue is what rounding it to a float has lost.
        self._residue = 0.0 if self._law.has_atoms else float(offset - Fraction(self._offset))
        self._made_of(summed_model, own_nodes=0)
        self.has_atoms, self.has_density = self._law.has_atoms, self._law.has_density
        self.point_cost, self.table_tolerance = self._law.point_cost, self._law.table_tolerance

    def _random_law(self) -> Distribution:
        [(model, factor, _)] = self._terms
        assert isinstance(model, RandomSum)
        return factor * random_law(model.of, count_of(model.count), self._settings)

    @cached_property
    def guarantee(self) -> Guarantee:
        """Each density, mass and tail is estimated to be this close, or comes with a warning."""
        is_summed = self._is_random or isinstance(self._centred, LineSum)
        bound = self.rtol if is_summed else self._settings.tol
        return Guarantee("relative_error", bound, proven=False)

    @cached_property
    def rtol(self) -> float:  # type: ignore[override]
        return self._centred.rtol

    def grid(self, n: int = 256, b: float = 8.0) -> tuple[list[Array], Array]:
        """The density at n even steps across b standard deviations either side of the mean.

        Returns a list of the one axis, and the density on it, to `tol` times its peak.

        Args:
            n: Points on the axis.
            b: Standard deviations on either side of the mean.
        """
        if not self.has_density:
            raise ModelError("a discrete sum has no density to put on a grid. Use pmf.")
        terms = simplified(self._terms) if self._settings.simplify else self._terms
        matrix = np.array([[term.factor for term in terms]])
        with np.errstate(all="ignore"):
            joint = Joint(matrix, [term._replace(factor=1.0) for term in terms], self._settings)
            [axis], density, error = joint.grid(n, b, most_terms=_MOST_GRID_TERMS)
        if self.has_atoms or not error <= self._settings.tol:
            density = self._centred.pdf(axis)
        return [axis + self._offset], density

    def __repr__(self) -> str:
        return repr(self.summed_model)

    def joints(self) -> Array:
        return self._law.joints()

    def find_outline(self) -> Outline:
        return self._law.outline

    def answer(self, kind: Kind, x: Array, *, log: bool = True) -> Answer:
        if self.has_atoms:
            return self._law.answer(kind, x, log=log)
        return self._centred.answer(kind, (x - self._offset) - self._residue, log=log)

    def _tabulate(self, floor: float) -> DensityTable | None:
        return self._law.density_table(floor)

    def _invert(self, p: Array, from_above: bool) -> Array:
        x = self._centred.isf(p) if from_above else self._centred.ppf(p)
        return x + self._residue + self._offset

    def nearest_atom(self, x: Array) -> Array:
        return self._law.nearest_atom(x)

    def list_atoms(self, tail: float) -> Array:
        return self._law.list_atoms(tail)

    def _cf(self, t: Array) -> Array:
        return (self._law if self._is_random else self.summed_model).cf(t)

    def _transform(self) -> Transform:
        return self._law.mgf_transform() if self._is_random else super()._transform()

    def find_moment(self, order: int, about: float) -> float:
        return self.summed_model.moment_about(order, about)

    def from_scores(self, scores: Scores) -> Array:
        return self.summed_model.from_scores(scores)

    def _rvs(self, count: int, generator: "np.random.Generator") -> Array:
        return self.summed_model.rvs(count, generator)

    def _state(self) -> dict[str, Any]:
        return {"summed_model": self.summed_model, "settings": self._settings}


@storable("vector_poisson_sum")
class VectorPoissonSum(VectorSum):
    """Two or three sums of the same terms: a law of vectors with a `guarantee` and a `grid`.

    Example:
        >>> law = ml.poisson_sum("affine([[1, 0, 1], [0, 1, 1]], [norm(), norm(), norm()])")
        >>> print(f"{law.cdf([0, 0]):.6f}")
        0.333333
    """

    def __init__(
        self, matrix: Array, terms: list[Distribution], offset: Array, settings: Settings
    ) -> None:
        super().__init__(matrix, terms, offset)
        self._settings, self.rtol = settings, settings.tol
        self.guarantee = Guarantee("relative_error", settings.tol, proven=False)
        # Each term is opened into standard ones, whose shifts all go into the origin.
        columns, flat, self._origin = [], [], offset.astype(float)
        for law, column in zip(terms, matrix.T, strict=True):
            inner, shift = standardised(Term(law)) if column.any() else ([], Fraction(0))
            self._origin = self._origin + column * float(shift)
            for term in simplified(inner) if settings.simplify else inner:
                columns.append(column * term.factor)
                flat.append(term._replace(factor=1.0))
        self._joint = Joint(np.array(columns).T, flat, settings)

    def grid(self, n: int = 64, b: float = 8.0) -> tuple[list[Array], Array]:
        """The density at n even steps across b standard deviations either side of the mean.

        Returns the axes, and the density with one index for each, to `tol` times its peak.

        Args:
            n: Points along each axis.
            b: Standard deviations on either side of the mean.
        """
        with np.errstate(all="ignore"):
            axes, density, error = self._joint.grid(n, b)
            if not error <= self._settings.tol and self._joint.can_integrate(density.size):
                mesh = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, self.dim)
                density = self.pdf(mesh + self._origin).reshape(density.shape)
            elif not error <= self._settings.tol:
                warn_accuracy(
                    f"The grid reached an error of {error:.1e} of its peak, not "
                    f"{self._settings.tol:g}."
                )
        return [axis + origin for axis, origin in zip(axes, self._origin, strict=True)], density

    def _density_routes(self, query: Query, count: int) -> Iterator[Route]:
        return _about(self._origin, self._joint.density_routes(count))

    def _box_routes(self, query: Query, count: int) -> Iterator[Route]:
        return _about(np.tile(self._origin, 2), self._joint.box_routes(count))

    def _marginal(self, chosen: list[int]) -> Distribution:
        return summed(super()._marginal(chosen), self._settings)

    def _state(self) -> dict[str, Any]:
        return {**super()._state(), "settings": self._settings}


def _about(origin: Array, routes: Iterator[Route]) -> Iterator[Route]:
    """The same routes, for points that are measured from `origin`."""

    def moved(route: Route) -> Route:
        return route._replace(run=lambda x: route.run(x - origin))

    return map(moved, routes)


def summed(model: Distribution, settings: Settings) -> PoissonSum | VectorPoissonSum:
    if isinstance(model, VectorSum):
        return VectorPoissonSum(model.matrix, model.terms, model.offset, settings)
    if isinstance(model, VectorDistribution):
        raise ModelError("in several dimensions, poisson_sum needs affine(matrix, terms).")
    return PoissonSum(getattr(model, "summed_model", model), settings)
