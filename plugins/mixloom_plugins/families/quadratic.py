"""Quadratic forms in normal variables, as weighted sums of chi-squares (Imhof, 1961)."""

from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from mixloom import Distribution, Family
from mixloom.kit import EPS, Array, Atoms, Batch, ModelError, Sum, as_numbers, look_up

_ASYMMETRY = 1e-8  # more is a slip, and not rounding


def quadratic_form(
    matrix: ArrayLike, mean: ArrayLike | None = None, cov: ArrayLike | None = None
) -> Distribution:
    """x'Ax for a normal vector x, which is standard by default.

    Args:
        matrix: A; or its diagonal, such as a column of eigenvalues.
        mean: That of x.
        cov: Its covariance, which may be singular; or the diagonal; or one variance for all.

    Example:
        >>> print(f"{ml.quadratic_form([0.6, 0.3, 0.1]).sf(60):.4g}")
        2.375e-23
    """
    form = np.atleast_1d(as_numbers(matrix, "quadratic_form: the matrix"))
    size = len(form)
    centre = as_numbers(0.0 if mean is None else mean, "quadratic_form: mean")
    spread = as_numbers(1.0 if cov is None else cov, "quadratic_form: cov")
    shapes = (), (size,), (size, size)
    if (
        not size
        or form.shape not in shapes
        or spread.shape not in shapes
        or centre.shape not in shapes[:2]
    ):
        raise ModelError("quadratic_form: the matrix must be square, and mean and cov must fit it.")
    if not all(np.isfinite(each).all() for each in (form, centre, spread)):
        raise ModelError("quadratic_form: every number must be finite.")
    centre, root = np.broadcast_to(centre, size), _root(spread)
    if form.ndim == 1 and root.ndim < 2:
        return of_standard_normals(form * root**2, 2 * form * centre * root, form @ centre**2)
    form = np.diag(form) if form.ndim == 1 else (form + form.T) / 2
    root = root if root.ndim == 2 else np.eye(size) * root
    return of_standard_normals(
        root.T @ form @ root, 2 * centre @ form @ root, centre @ form @ centre
    )


def _root(cov: Array) -> Array:
    """L with L L' = cov."""
    variances, axes = np.linalg.eigh(cov) if cov.ndim == 2 else (cov, None)
    slack = _ASYMMETRY * np.abs(variances).max()
    if variances.min() < -slack or np.abs(cov - cov.T).max() > slack:
        raise ModelError("quadratic_form: cov must be symmetric, with no negative variance.")
    if axes is None:
        return np.asarray(np.sqrt(variances.clip(0)))
    return np.asarray(axes * np.sqrt(_without_rounding(variances).clip(0)))


def _without_rounding(eigenvalues: Array) -> Array:
    sizes = np.abs(eigenvalues)
    return np.where(sizes > 4 * sizes.size * EPS * sizes.max(), eigenvalues, 0.0)


def of_standard_normals(form: Array, linear: Array, constant: float) -> Distribution:
    """z'Hz + g'z + c, for a symmetric H or its diagonal.

    Along each axis of H, completing the square leaves a weight times a non-central chi-square. The
    axes of weight 0 add up to one normal term.
    """
    weights = form
    if form.ndim == 2:
        eigenvalues, axes = np.linalg.eigh(form)
        weights, linear = _without_rounding(eigenvalues), linear @ axes
    rounding = 16 * weights.size * EPS
    flat = float(np.linalg.norm(linear[weights == 0]))
    if not flat > rounding * (np.abs(linear).max() + np.abs(weights).max()):
        flat = 0.0
    weights, shifts = weights[weights != 0], linear[weights != 0] / (2 * weights[weights != 0])
    squares = weights * shifts**2
    offset = float(constant - squares.sum())
    if not abs(offset) > rounding * np.abs(squares).sum():
        offset = 0.0
    batch, normal = _Squares(shifts**2) if shifts.size else None, []
    if flat:
        normal, weights = [look_up("norm")()], np.append(weights, flat)
    if not weights.size:
        return Atoms([offset])
    return Sum(normal, weights, [1] * weights.size, offset, batch=batch)


class _Squares(Batch):
    """The squares of normal variables of variance 1. The central ones share one law."""

    def __init__(self, noncentralities: Array) -> None:
        family = cast(Family, look_up("ncx2"))
        super().__init__(family, [np.ones(1), noncentralities, np.zeros(1), np.ones(1)])
        if not np.isfinite(noncentralities).all():
            raise ModelError(
                "quadratic_form: the mean is too far from 0 for its square to be a float."
            )

    def member(self, index: int) -> Distribution:
        noncentrality = self.theta[1][index]
        law: Distribution = self.family(1, noncentrality) if noncentrality else self._central
        return law

    @cached_property
    def _central(self) -> Any:
        return look_up("chi2")(1)
