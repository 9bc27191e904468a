"""The ELIR size of a prior that is expit or exp of a law, as a meta-analytic predictive prior is.

Much of its information can lie nearer to an end than a float can tell. So the integral of
`sample_size` is taken over the logit or the logarithm z. With q the density of z, and v = dt/dz the
variance of one observation, the prior's score times v is (log q)' - (log v)'.
"""

from typing import NamedTuple

import numpy as np
import scipy

from mixloom import Distribution
from mixloom.kit import Array, Derived, ModelError, leaves, log_sum, look_up, warn_accuracy

TOLERANCE = 1e-2  # a posterior's far tail, where some of the integral lies, is known only roughly
_POINTS, _REACH = 801, 300.0  # in z: further out, exp(z) overflows in a square
_STEP = 1e-2  # of the grid's own spacing: for a slope by central differences
_LEVEL = 1e-6  # a log density whose slope is below this has reached its limit


class Linked(NamedTuple):
    weights: Array
    laws: list[Distribution]
    """Of z."""
    is_of_z: list[bool]
    """Whether each was written as a law of z."""


def on_the_link_scale(prior: Distribution, upper: float) -> Linked | None:
    """None unless some component is written as the inverse link of a law on the whole line."""
    inverse_link = "expit" if upper == 1 else "exp"
    weights, parts = zip(*((w, law) for w, law in leaves(prior) if w), strict=True)
    inner = [each.operand_of(inverse_link) if isinstance(each, Derived) else None for each in parts]
    is_of_z = [law is not None and bool(np.isinf(law.support()).all()) for law in inner]
    if not any(is_of_z) or prior.support() != (0.0, upper):
        return None
    link = look_up("logit" if upper == 1 else "log")
    laws = [z if z and own else link(t) for z, t, own in zip(inner, parts, is_of_z, strict=True)]
    return Linked(np.array(weights), laws, is_of_z)


def elir_by_link(prior: Linked, *, is_proportion: bool) -> float:
    outline = prior.laws[prior.is_of_z.index(True)].outline
    u, du = np.linspace(-1, 1, _POINTS, retstep=True)
    stretch = np.arcsinh(_REACH / outline.spread)
    z = outline.centre + outline.spread * np.sinh(stretch * u)
    dz = outline.spread * np.cosh(stretch * u) * stretch * du
    steps = _STEP * dz
    (log_q, errors), (after, _), (before, _) = (_density(prior, z + k * steps) for k in (0, 1, -1))
    log_v = -np.logaddexp(0, z) - np.logaddexp(0, -z) if is_proportion else z
    slopes = (after - before) / (2 * steps) - (1 - 2 * scipy.special.expit(z) * is_proportion)
    heights = np.exp(log_q - log_v)  # the prior's own density
    terms = np.where(heights > 0, np.nan_to_num(slopes) ** 2 * heights * dz, 0.0)
    ends, outwards = ([0, -1], np.array([-1, 1])) if is_proportion else ([0], np.array([-1]))
    rises = np.nan_to_num(slopes[ends]) * outwards
    if ((rises > _LEVEL) & (heights[ends] > 1)).any():
        raise ModelError(
            "the prior's density grows without bound towards an end, so its ELIR size diverges. "
            "Use method moment, or take the size of compress(prior, least_shape=1, ...)."
        )
    size = terms.sum() + 2 * is_proportion - heights[ends] @ (np.abs(rises) <= _LEVEL)
    if (error := terms @ np.minimum(errors, 1.0) / abs(size)) > TOLERANCE:
        warn_accuracy(f"The ELIR size reached a relative error of {error:.1e}, not {TOLERANCE:g}.")
    return float(size)


def _density(prior: Linked, z: Array) -> tuple[Array, Array]:
    """Its logarithm, and its relative error."""
    answers = [law.answer("pdf", z) for law in prior.laws]
    logs = np.log(prior.weights)[:, None] + np.fmax([each.value for each in answers], -np.inf)
    shares = np.nan_to_num(np.exp(logs - (total := log_sum(logs, axis=0))))
    errors = [np.broadcast_to(np.fmin(each.error, 1.0), z.shape) for each in answers]
    return total, (shares * errors).sum(axis=0)
