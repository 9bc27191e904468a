"""Affine combinations of independent laws, in two or three dimensions."""

from collections.abc import Iterable
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from mixloom.datatypes.storage import storable
from mixloom.distributions.algebra.sums import combine, evaluated
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.multivariate.vector import IndependentForm, VectorDistribution
from mixloom.distributions.routes.answers import Answer, Query
from mixloom.distributions.routes.router import Route
from mixloom.errors import LimitError, ModelError, shorten
from mixloom.numerics.arrays import Array

MAX_DIMENSIONS = 3
"""The density is a series (Poisson's sum) whose length grows as a power with this exponent."""
_FLAT = 3e-8  # any flatter, and the covariance is singular to rounding


@storable("vector_sum")
class VectorSum(VectorDistribution):
    """offset + matrix @ X. Its density and probabilities come from the strategy for sums."""

    def __init__(self, matrix: Array, terms: list[Distribution], offset: Array) -> None:
        self.matrix, self.terms, self.offset, self.dim = matrix, terms, offset, len(matrix)
        if self.dim > MAX_DIMENSIONS:
            raise LimitError(
                f"affine works in at most {MAX_DIMENSIONS} dimensions, not {self.dim}."
            )
        if any(law.dim > 1 for law in terms):
            raise ModelError("affine: each term must be a law on the line.")
        if not (np.isfinite(matrix).all() and np.isfinite(offset).all()):
            raise ModelError("affine: the matrix and the offset must be finite.")
        spread = matrix * [0.0 if law.has_atoms else law.outline.spread for law in terms]
        sizes = np.abs(spread).max(axis=1, keepdims=True)
        if not sizes.all() or np.linalg.matrix_rank(spread / sizes, _FLAT) < self.dim:
            raise ModelError(
                f"affine: the matrix is singular: the columns of its continuous terms do not span "
                f"{self.dim} dimensions, so there is no density. Leave out a dependent row."
            )

    def __repr__(self) -> str:
        text = f"affine({self.matrix.tolist()}, {self.terms!r}, offset={self.offset.tolist()})"
        return shorten(text, 400)

    @cached_property
    def _evaluated(self) -> VectorDistribution:
        return cast(VectorDistribution, evaluated(self))

    def _density_routes(self, query: Query, count: int) -> Iterable[Route]:
        return [Route("Poisson sum", partial(self._evaluated.answer, "pdf", log=query.log))]

    def _box_routes(self, query: Query, count: int) -> Iterable[Route]:
        def run(limits: Array) -> Answer:
            return self._evaluated.box_answer(*np.split(limits, 2, axis=1), log=query.log)

        return [Route("Poisson sum", run)]

    def independent_form(self) -> IndependentForm:
        return IndependentForm(self.offset, self.matrix, self.terms)

    def _marginal(self, chosen: list[int]) -> Distribution:
        if len(chosen) > 1:
            return VectorSum(self.matrix[chosen], self.terms, self.offset[chosen])
        return combine([*self.matrix[chosen[0]], 1.0], [*self.terms, self.offset[chosen[0]]])

    def _cov(self) -> Array:
        products = self.matrix[:, None] * self.matrix
        variances = np.array([law.var() for law in self.terms])
        return np.asarray(np.where(products == 0, 0.0, products * variances).sum(axis=2))

    def _cf(self, t: Array) -> Array:
        factors = [law.cf(s) for law, s in zip(self.terms, (t @ self.matrix).T, strict=True)]
        return np.asarray(np.exp(1j * t @ self.offset) * np.prod(factors, axis=0))

    def _rvs(self, count: int, generator: "np.random.Generator") -> Array:
        draws = np.tile(self.offset, (count, 1))
        for law, column in zip(self.terms, self.matrix.T, strict=True):
            draws += law.rvs(count, generator)[:, None] * column
        return draws

    def _state(self) -> dict[str, Any]:
        return {"matrix": self.matrix, "terms": self.terms, "offset": self.offset}
