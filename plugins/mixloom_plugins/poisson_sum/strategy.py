"""The `poisson_sum` and `density_grid` steps."""

from typing import Annotated

import numpy as np
from annotated_types import Interval

import mixloom
from mixloom import Table
from mixloom.kit import Model, Positive, evaluates_sums, tolerance_is
from mixloom_plugins.poisson_sum.results import PoissonSum, VectorPoissonSum, summed
from mixloom_plugins.poisson_sum.settings import Settings


@evaluates_sums
@tolerance_is("tol")
def poisson_sum(
    of: Model,
    tol: Annotated[float, Interval(ge=1e-14, le=0.01)] = 1e-9,
    alpha: Annotated[float, Interval(gt=0, le=1000)] = 5.0,
    beta: Annotated[float, Interval(gt=0, le=1000)] = 8.5,
    simplify: bool = True,
) -> PoissonSum | VectorPoissonSum:
    """The law of a sum of independent terms, in 1 to 3 dimensions, right in the tails.

    A sum that is queried directly comes here with the defaults. The result also has `guarantee`,
    and `grid(n, b)` for the density on a regular grid.

    Args:
        of: A sum such as `2*A - B + 1` or `iid_sum(A, 200)`, an `affine(...)`, or any one law.
        tol: The relative error of each density, mass and tail. Heavy tails get ten times this.
        alpha: Standard deviations that the law covers. With `beta`, it sets the least period of
            the series, beta + 4 alpha.
        beta: Standard deviations beyond which the density is negligible.
        simplify: Whether to merge the terms whose sum has a closed form, before any series.

    Example:
        >>> law = ml.poisson_sum("expon() + expon()/2 + expon()/3", tol=1e-6)
        >>> print(f"{law.sf(10):.4g}")
        0.0001362
    """
    return summed(mixloom.distribution(of), Settings(tol, alpha, beta, simplify))


def density_grid(of: Model, n: Annotated[int, Interval(ge=2)] = 64, b: Positive = 8.0) -> Table:
    """The density of a sum on a regular grid, by FFT: a table with a row for each point.

    Args:
        of: A sum, or a result of `poisson_sum`.
        n: Points along each axis.
        b: Standard deviations on either side of the mean.

    Example:
        >>> table = ml.density_grid("norm() + logistic()", n=5, b=2)
        >>> print(table.density.round(3))
        [0.047 0.138 0.207 0.138 0.047]
    """
    law = mixloom.distribution(of)
    axes, density = (
        law if isinstance(law, PoissonSum | VectorPoissonSum) else poisson_sum(law)
    ).grid(n, b)
    mesh = zip("xyz", np.meshgrid(*axes, indexing="ij"), strict=False)
    return Table({name: values.ravel() for name, values in mesh} | {"density": density.ravel()})
