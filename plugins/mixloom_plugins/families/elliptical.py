"""The multivariate normal and t families.

Both are taken one whitened coordinate at a time. Given `done` of them, whose squares add up to
`squares`, a t's next one is a t with df + done degrees of freedom, times a `_widening`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from mixloom import Distribution, compound, storable
from mixloom.kit import (
    Array,
    Estimate,
    Formula,
    IndependentForm,
    ModelError,
    VectorDistribution,
    as_number,
    as_numbers,
    between,
    charge,
    integrate,
    log_complement,
    look_up,
)
from mixloom_plugins.families.normal import Normal
from mixloom_plugins.families.normal_scales import Student, student_scales

_MOST_NESTED = 3  # dimensions; each one more makes nested quadrature 300 times as slow
_SAMPLE_POINTS = 200_000  # of scipy's quasi-Monte Carlo, which takes over
_SAMPLING_ERROR = 1e-5  # of that, absolutely
_ASYMMETRY = 1e-8  # in a correlation: more is a slip, and not rounding


def multivariate_normal(mean: ArrayLike, cov: ArrayLike = 1) -> Distribution:
    """The normal law of a vector.

    Args:
        mean: The mean of each coordinate.
        cov: The covariance matrix, its diagonal, or one variance for all.

    Example:
        >>> print(f"{ml.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]]).cdf([0, 0]):.4f}")
        0.3333
    """
    return _elliptical(mean, cov, np.inf)


def multivariate_t(loc: ArrayLike, shape: ArrayLike = 1, df: float = 1) -> Distribution:
    """Student's t law of a vector: a normal one, divided by sqrt(chi2(df) / df).

    Args:
        loc: The centre.
        shape: That normal's covariance matrix, its diagonal, or one variance for all.
        df: The degrees of freedom.

    Example:
        >>> print(ml.multivariate_t([0, 0], df=4).marginal(0).var())
        2.0
    """
    if not (df := as_number(df, "df")) > 0:
        raise ModelError(f"multivariate_t: df must be positive, not {df:g}.")
    return _elliptical(loc, shape, df)


def _adopt(foreign: Any) -> Distribution | None:
    if type(foreign).__name__ == "multivariate_normal_frozen":
        return multivariate_normal(foreign.mean, foreign.cov)
    if type(foreign).__name__ == "multivariate_t_frozen":
        return multivariate_t(foreign.loc, foreign.shape, foreign.df)
    return None


setattr(multivariate_normal, "adopt", _adopt)  # noqa: B010


def _elliptical(centre: ArrayLike, matrix: ArrayLike, df: float) -> Distribution:
    centre = np.atleast_1d(as_numbers(centre, "the centre"))
    matrix = as_numbers(matrix, "the covariance")
    if matrix.shape in ((), centre.shape):
        matrix = np.eye(centre.size) * matrix
    if centre.ndim != 1 or not centre.size or matrix.shape != (centre.size, centre.size):
        raise ModelError(f"the covariance must be {centre.size} by {centre.size}, like the centre.")
    law = Elliptical(centre, matrix, df)
    return law if centre.size > 1 else law.marginal(0)


@storable("elliptical")
class Elliptical(VectorDistribution):
    """A multivariate t, which is normal if `df` is infinite."""

    def __init__(self, centre: Array, matrix: Array, df: float) -> None:
        self.centre, self.matrix, self.df, self.dim = centre, matrix, df, centre.size
        if not (np.isfinite(centre).all() and np.isfinite(matrix).all()):
            raise ModelError("the centre and the covariance must be finite.")
        try:
            self._root = np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            raise ModelError("the covariance must be positive definite.") from None
        scales = np.sqrt(np.diag(matrix))
        if np.abs((matrix - matrix.T) / np.outer(scales, scales)).max() > _ASYMMETRY:
            raise ModelError("the covariance must be symmetric.")

    def __repr__(self) -> str:
        given = f"{self.centre.tolist()}, {self.matrix.tolist()}"
        if self.df == np.inf:
            return f"multivariate_normal({given})"
        return f"multivariate_t({given}, df={self.df:g})"

    def independent_form(self) -> IndependentForm:
        scale = look_up("invchi")(self.df, scale=np.sqrt(self.df)) if self.df < np.inf else None
        return IndependentForm(self.centre, self._root, [look_up("norm")()] * self.dim, scale)

    def as_compound(self) -> Distribution:
        scope = {"centre": self.centre, "shape": self.matrix}
        conditional = Formula("multivariate_normal(centre, a**2 * shape)", ["a"], scope)
        return compound(conditional, a=student_scales(self.df))

    def linear_image(self, matrix: Array, offset: Array) -> Distribution:
        root = matrix @ self._root
        return _elliptical(offset + matrix @ self.centre, root @ root.T, self.df)

    def _entropy(self) -> float:
        volume, df, dim = np.log(np.diag(self._root)).sum(), self.df, self.dim
        if df == np.inf:
            return float(volume + dim * (1 + np.log(2 * np.pi)) / 2)
        at_centre = self._log_density(self.centre[None])[0]
        digammas = scipy.special.digamma([(df + dim) / 2, df / 2])
        return float((df + dim) / 2 * (digammas[0] - digammas[1]) - at_centre)

    def whitened(self, x: Array) -> Array:
        return scipy.linalg.solve_triangular(self._root, x.T, lower=True, check_finite=False).T

    @classmethod
    def log_densities(cls, laws: Sequence[Any], x: Array) -> Estimate:
        if not all(isinstance(law, cls) and law.df == np.inf for law in laws):
            return super().log_densities(laws, x)
        roots = np.linalg.cholesky(np.array([law.matrix for law in laws]))
        centres = np.array([law.centre for law in laws])
        whitened = np.linalg.inv(roots) @ (x.T - centres[:, :, None])
        volumes = np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1, keepdims=True)
        charge(whitened.size)
        logs = Normal().logpdf(whitened).sum(axis=1) - volumes
        return Estimate(np.fmax(logs, -np.inf), np.zeros(()))

    def _log_density(self, x: Array) -> Array:
        # One coordinate at a time, so that the constants are those of the univariate families.
        total, squares = -np.log(np.diag(self._root)).sum(), np.zeros(len(x))
        for done, z in enumerate(self.whitened(x - self.centre).T):
            width = self._widening(done, squares)
            total = total + self._formula("logpdf", done, z / width) - np.log(width)
            squares = squares + z * z
        return np.asarray(np.fmax(total, -np.inf))

    def _formula(self, name: str, done: int, z: Array) -> Any:
        """The formula `name`, such as logpdf, of the next whitened coordinate at unit width."""
        if self.df == np.inf:
            return getattr(Normal(), name)(z)
        return getattr(Student(), name)(z, np.array(self.df + done))

    def _widening(self, done: int, squares: Array) -> Any:
        if self.df == np.inf:
            return np.ones_like(squares)
        return np.sqrt((self.df + squares) / (self.df + done))

    def _log_box(self, lower: Array, upper: Array) -> Array | Estimate:
        lower, upper = lower - self.centre, upper - self.centre
        if self.df == np.inf and not np.tril(self._root, -1).any():
            scales = np.diag(self._root)
            return np.asarray(self._log_interval(0, lower / scales, upper / scales).sum(axis=1))
        if self.dim <= _MOST_NESTED:
            return self._log_rest(0, lower, upper, np.zeros(len(lower)))
        stats: Any = scipy.stats
        if self.df == np.inf:
            law = stats.multivariate_normal(cov=self.matrix, seed=0)
            values = np.atleast_1d(law.cdf(upper, lower_limit=lower))
        else:
            law = stats.multivariate_t(shape=self.matrix, df=self.df, seed=0)
            values = np.atleast_1d(law.cdf(upper, lower_limit=lower, maxpts=_SAMPLE_POINTS))
        return Estimate(np.log(values), _SAMPLING_ERROR / values)

    def _log_rest(self, done: int, lower: Array, upper: Array, squares: Array) -> Estimate:
        """The probability that the other coordinates meet their limits, by nested quadrature."""
        width = self._widening(done, squares)
        first, last = (limit[:, 0] / (self._root[done, done] * width) for limit in (lower, upper))
        if done == self.dim - 1:
            return Estimate(self._log_interval(done, first, last), np.zeros(len(lower)))
        slopes = self._root[done + 1 :, done]

        def log_f(rows: Array, u: Array) -> Estimate:
            z = (u * width[rows, None]).ravel()
            rows = np.repeat(rows, u.shape[1])
            low, high = (limit[rows, 1:] - z[:, None] * slopes for limit in (lower, upper))
            rest = self._log_rest(done + 1, low, high, squares[rows] + z * z)
            return rest.reshape(u.shape).times(self._formula("logpdf", done, u))

        return integrate(log_f, between(first, last, np.zeros(1)), 1.0, rtol=self.rtol / 10)

    def _log_interval(self, done: int, lower: Array, upper: Array) -> Array:
        """The log probability that the next coordinate, at unit width, lies between limits."""
        flip = lower > -upper
        lower, upper = np.where(flip, -upper, lower), np.where(flip, -lower, upper)
        whole, unwanted = (
            np.fmax(self._formula("logcdf", done, z), -np.inf) for z in (upper, lower)
        )
        return np.where(whole > -np.inf, whole + log_complement(unwanted - whole), -np.inf)

    def _marginal(self, chosen: list[int]) -> Distribution:
        if len(chosen) > 1:
            return Elliptical(self.centre[chosen], self.matrix[np.ix_(chosen, chosen)], self.df)
        return self._line(self.centre[chosen[0]], np.sqrt(self.matrix[chosen[0], chosen[0]]))

    def _line(self, loc: float, scale: float) -> Distribution:
        name, shapes = ("norm", ()) if self.df == np.inf else ("t", (self.df,))
        law: Distribution = look_up(name)(*shapes, loc, scale)
        return law

    def _cov(self) -> Array:
        return np.asarray(self.matrix * self._line(0.0, 1.0).var())

    def _cf(self, t: Array) -> Array:
        radial = self._line(0.0, 1.0).cf(np.linalg.norm(t @ self._root, axis=1))
        return np.asarray(radial * np.exp(1j * t @ self.centre))

    def _rvs(self, count: int, generator: "np.random.Generator") -> Array:
        z = generator.standard_normal((count, self.dim))
        if self.df < np.inf:
            z /= np.sqrt(generator.chisquare(self.df, (count, 1)) / self.df)
        return np.asarray(self.centre + z @ self._root.T)

    def _map(self, v: Array) -> Array:
        z = np.zeros(v.shape)
        for done in range(self.dim):
            width = self._widening(done, (z * z).sum(axis=1))
            z[:, done] = self._formula("ppf", done, v[:, done]) * width
        return np.asarray(self.centre + z @ self._root.T)

    def symmetric_kl_to(self, other: Any) -> float:
        if not (isinstance(other, Elliptical) and self.df == other.df == np.inf):
            return super().symmetric_kl_to(other)
        shift = (self.centre - other.centre)[None]
        moved = sum((law.whitened(shift) ** 2).sum() for law in (self, other))
        stretched = self.whitened(other.whitened(self.matrix - other.matrix).T)
        return float(moved + (stretched**2).sum()) / 2

    def _state(self) -> dict[str, Any]:
        return {"centre": self.centre, "matrix": self.matrix, "df": self.df}
