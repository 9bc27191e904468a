"""Finite mixtures of normals: telling one, and passing it on to scikit-learn."""

import importlib
from typing import Any

import numpy as np

from mixloom.distributions.generic.whole_law import WholeLaw
from mixloom.errors import ModelError

_COVARIANCE_TYPES = {"full": "full", "shared": "tied", "diagonal": "diag"}  # ours, and theirs


def normal_components(law: Any) -> list[tuple[float, Any]] | None:
    """Each normal of positive weight, with that weight; None if the law is no such mixture."""
    pending, normals = [(1.0, law)], []
    while pending:
        weight, part = pending.pop()
        if hasattr(part, "components") and hasattr(part, "weights"):
            pairs = zip(weight * part.weights, part.components, strict=True)
            pending += reversed([pair for pair in pairs if pair[0] > 0])
        elif _is_normal(part):
            normals.append((weight, part))
        else:
            return None
    total = np.sum([weight for weight, _ in normals])
    return [(weight / total, normal) for weight, normal in normals]


def _is_normal(law: Any) -> bool:
    if law.dim == 1:
        return hasattr(law, "batch") and bool(law.batch.family.is_normal)
    form = law.independent_form()
    return form is not None and form.scale is None and all(map(_is_normal, form.terms))


def to_sklearn(law: WholeLaw) -> Any:
    """A fitted GaussianMixture. A fit also passes on its `covariance_kind` and its `columns`."""
    if (components := normal_components(law)) is None:
        raise ModelError(
            f"{law.short_text()} is no finite mixture of normals. `compress` makes one."
        )
    try:
        module = importlib.import_module("sklearn.mixture")
    except ImportError:
        raise ModelError("to_sklearn needs scikit-learn: pip install scikit-learn.") from None
    weights, normals = zip(*components, strict=True)
    kind = _COVARIANCE_TYPES[getattr(law, "covariance_kind", "full")]
    covariances = np.array([np.atleast_2d(x.var() if x.dim == 1 else x.cov()) for x in normals])
    roots = np.linalg.inv(np.linalg.cholesky(covariances)).mT

    def in_their_shape(matrices: Any) -> Any:
        diagonals = matrices.diagonal(axis1=1, axis2=2).copy()
        return {"full": matrices, "tied": matrices[0], "diag": diagonals}[kind]

    fitted = module.GaussianMixture(len(normals), covariance_type=kind)
    fitted.weights_ = np.array(weights)
    fitted.means_ = np.array([np.atleast_1d(each.mean()) for each in normals])
    fitted.covariances_ = in_their_shape(covariances)
    fitted.precisions_cholesky_ = in_their_shape(roots)
    fitted.precisions_ = in_their_shape(roots @ roots.mT)
    fitted.converged_, fitted.n_iter_, fitted.n_features_in_ = True, 0, law.dim
    fitted.lower_bound_ = getattr(law, "log_likelihood", -np.inf)
    names = getattr(law, "columns", None) or []
    if list(names) != [str(position) for position in range(len(names))]:  # pandas' default
        fitted.feature_names_in_ = np.array(names, object)
    return fitted
