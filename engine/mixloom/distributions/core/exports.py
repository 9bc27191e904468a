"""A law as an object of scipy.stats or of scikit-learn. Components of no weight are left out."""

import importlib
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from mixloom.errors import ModelError
from mixloom.numerics.arrays import Array

if TYPE_CHECKING:
    from mixloom.distributions.core.base import Distribution

_ATOM_TAIL = 1e-12  # whether the atoms are whole numbers is judged from those inside it


def to_scipy(law: "Distribution") -> Any:
    if law.dim > 1:
        raise ModelError(
            "scipy's random variables lie on the line. Take a marginal, or to_sklearn."
        )
    if law.has_atoms and law.has_density:
        raise ModelError("scipy has no random variable with both atoms and a density.")
    stats: Any = scipy.stats
    if law.has_atoms:
        return stats.make_distribution(_discrete(law))()
    if (normals := _normal_components(law)) is None:
        return stats.make_distribution(_Continuous(law))()
    weights, means, covariances = normals
    parts = [
        stats.Normal(mu=m, sigma=v**0.5) for m, v in zip(means.flat, covariances.flat, strict=True)
    ]
    return stats.Mixture(parts, weights=weights) if len(parts) > 1 else parts[0]


class _Continuous:
    """In the form that `scipy.stats.make_distribution` takes."""

    __make_distribution_version__ = "1.16.0"
    parameters = ()

    def __init__(self, law: "Distribution") -> None:
        self.support = {"endpoints": law.support(), "inclusive": tuple(np.isfinite(law.support()))}
        self._law = law
        theirs = {"ccdf": "sf", "logccdf": "logsf", "icdf": "ppf", "iccdf": "isf"}
        for name in ("pdf", "logpdf", "cdf", "logcdf", *theirs):
            setattr(self, name, staticmethod(_giving_arrays(getattr(law, theirs.get(name, name)))))

    def sample(self, full_shape: tuple[int, ...], *, rng: Any) -> Array:
        return np.asarray(self._law.rvs(full_shape, rng))

    def moment(self, order: int, kind: str) -> Array | None:
        if kind == "standardized":
            return None
        about = self._law.mean() if kind == "central" else 0.0
        return np.asarray(self._law.moment_about(int(order), about))


def _giving_arrays(method: Any) -> Any:
    return lambda x: np.asarray(method(x))


def _discrete(law: "Distribution") -> Any:
    if (law.list_atoms(_ATOM_TAIL) % 1).any():
        raise ModelError("scipy's discrete random variables lie on whole numbers, unlike this law.")
    methods = {
        "_pmf": lambda _, k: law.pmf(k),
        "_logpmf": lambda _, k: law.logpmf(k),
        "_cdf": lambda _, k: law.cdf(k),
        "_sf": lambda _, k: law.sf(k),
        "_ppf": lambda _, q: law.ppf(q),
        "_isf": lambda _, q: law.isf(q),
        "_munp": lambda _, n: law.moment(int(n)),
        "_rvs": lambda _, size=None, random_state=None: law.rvs(size, random_state),
        "_shape_info": lambda _: [],
    }
    lower, upper = law.support()
    return type("Discrete", (scipy.stats.rv_discrete,), methods)(a=lower, b=upper, name="discrete")


def to_sklearn(law: "Distribution") -> Any:
    if (normals := _normal_components(law)) is None:
        raise ModelError(
            f"{law.short_text()} is no finite mixture of normals. `compress` makes one."
        )
    try:
        module = importlib.import_module("sklearn.mixture")
    except ImportError:
        raise ModelError("to_sklearn needs scikit-learn: pip install scikit-learn.") from None
    fitted = module.GaussianMixture(len(normals[0]), covariance_type="full")
    fitted.weights_, fitted.means_, fitted.covariances_ = normals
    fitted.precisions_cholesky_ = roots = np.linalg.inv(np.linalg.cholesky(normals[2])).mT
    fitted.precisions_, fitted.n_features_in_ = roots @ roots.mT, law.dim
    fitted.converged_, fitted.n_iter_, fitted.lower_bound_ = True, 0, -np.inf
    return fitted


def _normal_components(law: Any) -> tuple[Array, Array, Array] | None:
    """The weights, means and covariances, if it is a finite mixture of normals."""
    pending, found = [(1.0, law)], []
    while pending:
        weight, part = pending.pop()
        if hasattr(part, "components") and hasattr(part, "weights"):
            pairs = zip(weight * part.weights, part.components, strict=True)
            pending += reversed([pair for pair in pairs if pair[0] > 0])
        elif _is_normal(part):
            covariance = part.var() if part.dim == 1 else part.cov()
            found.append((weight, np.atleast_1d(part.mean()), np.atleast_2d(covariance)))
        else:
            return None
    weights, means, covariances = map(np.array, zip(*found, strict=True))
    return weights / weights.sum(), means, covariances


def _is_normal(law: Any) -> bool:
    if law.dim == 1:
        return hasattr(law, "batch") and bool(law.batch.family.is_normal)
    form = law.independent_form()
    return form is not None and form.scale is None and all(map(_is_normal, form.terms))
