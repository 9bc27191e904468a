"""How many observations a prior is worth (Neuenschwander et al., 2020, Biometrics 76:578).

With v(t) the variance of one observation, the ELIR size is the prior mean of -(log p)'' v. It is
integrated by parts, which needs only the score s = (log p)' and counts a kink as it should:

    E[s**2 v] - E[v''] + [p v'] between the ends of the parameter's range.

A meta-analytic predictive prior is expit or exp of a law. Much of its information can lie nearer to
an end than a float can tell, so that integral is taken over the logit or the logarithm z. With q
the density of z, and v = dt/dz, the prior's score times v is (log q)' - (log v)'.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy

import mixloom
from mixloom import Distribution
from mixloom.kit import (
    Array,
    Batch,
    Derived,
    Estimate,
    Member,
    Mixture,
    Model,
    ModelError,
    Positive,
    expect,
    leaves,
    log_sum,
    look_up,
    total_along,
    warn_accuracy,
)

_TOLERANCE = 1e-5  # a score by differences loses half of the density's digits
_BESIDE = 1e-9  # in spreads: where a density's limit at a point is read
_LEAST_STEP = 1e-2  # in spreads
_JUMP = 1e-4  # in 1 / spread: a density that changes more over that distance is not continuous

# On the scale of z.
_LINKED_TOLERANCE = 1e-2  # a posterior's far tail, where some of the integral lies, is only rough
_REACH = 300.0  # further out, exp(z) overflows in a square
_POINTS = 801  # of the trapezoidal rule, which is stretched to be finest in the bulk
_STEP = 1e-2  # of that rule's spacing: for a slope by central differences
_LEVEL = 1e-6  # a log density whose slope is below this has reached its limit

_DIVERGES = (
    "so its ELIR size diverges. Use method moment, or take the size of "
    "compress(prior, least_shape=1, ...)."
)


class _Sampling(NamedTuple):
    lower: float
    upper: float
    variance: Callable[[Array], Array]
    bend: float
    """The variance's second derivative."""


def effective_sample_size(
    prior: Model,
    family: Literal["binom", "poisson", "norm"] = "binom",
    method: Literal["elir", "moment"] = "elir",
    sigma: Positive | None = None,
) -> float:
    """The number of observations that a prior is worth.

    Args:
        prior: The law of a proportion, of a Poisson mean or of a normal mean.
        family: That of the observations.
        method: The expected local information ratio, which is right on average after new data; or
            the size of the conjugate prior that has the same mean and variance.
        sigma: For `norm`, the standard deviation of one observation.

    Example:
        >>> print(f'{ml.effective_sample_size("beta(3, 7)"):.3f}')
        10.000
    """
    law = mixloom.distribution(prior)
    if (family == "norm") == (sigma is None):
        raise ModelError("sigma is needed for the family norm, and for no other. Give both.")
    sampling = {
        "binom": _Sampling(0.0, 1.0, lambda t: t * (1 - t), -2.0),
        "poisson": _Sampling(0.0, np.inf, lambda t: t, 0.0),
        "norm": _Sampling(-np.inf, np.inf, lambda t: np.full(np.shape(t), sigma) ** 2, 0.0),
    }[family]
    if law.dim > 1 or law.support()[0] < sampling.lower or law.support()[1] > sampling.upper:
        raise ModelError(
            f"for {family}, the prior must lie between {sampling.lower:g} and {sampling.upper:g}, "
            f"and {law.short_text()} does not. Name its family, such as poisson for a rate; "
            "from a logit or log scale, take expit or exp first."
        )
    if method == "elir":
        with np.errstate(all="ignore"):
            return _elir(law, sampling)
    if not 0 < (variance := law.var()) < np.inf:
        raise ModelError(f"the moment method needs a finite variance above 0, not {variance:g}.")
    return float(sampling.variance(np.array(law.mean())) / variance + sampling.bend / 2)


def _elir(law: Distribution, sampling: _Sampling) -> float:
    if law.has_atoms:
        raise ModelError("a prior with atoms has no ELIR size. Use method moment.")
    if sampling.lower == 0 and (linked := _on_the_link_scale(law, sampling.upper)):
        return _elir_by_link(*linked, is_proportion=sampling.upper == 1)
    outline = law.outline
    points = np.append(outline.kinks, outline[:2])
    inner = points[(points > sampling.lower) & (points < sampling.upper)]
    before, after = (law.pdf(inner + side * _BESIDE * outline.spread) for side in (-1, 1))
    if (jumps := inner[np.abs(after - before) > _JUMP * (1 / outline.spread + after)]).size:
        raise ModelError(
            f"the prior's density jumps at {jumps[0]:g}, so it has no ELIR size. Use method moment."
        )
    ends = np.array([end for end in sampling[:2] if np.isfinite(end)])
    if np.isinf(heights := law.answer("pdf", ends, log=False).value).any():
        raise ModelError(
            f"the prior's density is infinite at {ends[heights.argmax()]:g}, as with a shape below "
            f"1, {_DIVERGES}"
        )

    def log_information(_: Array, t: Array) -> Estimate:
        score, doubt = (each.reshape(t.shape) for each in _score(law, t.ravel()))
        size = np.abs(score) + doubt
        errors = np.where(doubt > 0, 2 * doubt / size, 0.0)
        return Estimate(2 * np.log(size) + np.log(sampling.variance(t)), errors)

    information = expect(law, log_information, 1).checked("The ELIR size", _TOLERANCE)
    return float(np.exp(information[0]) - sampling.bend - heights.sum())


def _score(law: Distribution, t: Array) -> tuple[Array, Array]:
    """The slope of the log density, and its absolute error."""
    if isinstance(law, Member) and (score := _by_formula(law.batch, t)) is not None:
        return score, np.zeros(t.size)
    if isinstance(law, Mixture):
        logs = np.log(law.weights)[:, None] + [c.answer("pdf", t).value for c in law.components]
        shares = np.exp(logs - log_sum(logs, axis=0))[:, None]
        parts = np.array([_score(component, t) for component in law.components])
        score, doubt = np.where(shares > 0, shares * parts, 0.0).sum(axis=0)
        return score, doubt
    outline = law.outline
    corners = np.append(outline.kinks, outline[:2])
    gaps = t[:, None] - corners
    nearest = np.abs(gaps).argmin(axis=1)
    gap = gaps[np.arange(t.size), nearest]
    step = np.minimum(np.abs(gap) / 2, (outline.spread + np.abs(t - outline.centre)) / 8)
    # Beside a kink the steps lead away from it. Towards a zero of the density, they shrink.
    is_kink = np.isfinite(law.answer("pdf", corners).value)[nearest]
    one_sided = is_kink & (step < _LEAST_STEP * outline.spread)

    def log_density(x: Any) -> Any:
        return law.answer("pdf", x).value

    found = scipy.differentiate.derivative(
        log_density,
        t,
        initial_step=np.where(one_sided, _LEAST_STEP * outline.spread, step),
        step_direction=np.sign(gap) * one_sided,
        maxiter=5,
    )
    return np.nan_to_num(found.df), np.nan_to_num(found.error)


def _by_formula(batch: Batch, t: Array) -> Array | None:
    """Beside an end, where differences lose their digits, these keep theirs."""
    z = (t - batch.loc) / batch.scale
    match batch.family.name, batch.theta:
        case "beta", [a, b]:
            return np.asarray(((a - 1) / z - (b - 1) / (1 - z)) / batch.scale)
        case "gamma", [a]:
            return np.asarray(((a - 1) / z - 1) / batch.scale)
    return None


def _on_the_link_scale(prior: Distribution, upper: float) -> tuple[Mixture, Distribution] | None:
    """The law of z, and a part of it that was written as one. None if no part was."""
    inverse_link, link = ("expit", "logit") if upper == 1 else ("exp", "log")
    weights, parts = zip(*((w, law) for w, law in leaves(prior) if w), strict=True)
    inner = [each.operand_of(inverse_link) if isinstance(each, Derived) else None for each in parts]
    written = [z if z is not None and np.isinf(z.support()).all() else None for z in inner]
    if not any(written) or prior.support() != (0.0, upper):
        return None
    laws = [z or look_up(link)(t) for z, t in zip(written, parts, strict=True)]
    return Mixture(laws, weights), next(filter(None, written))


def _elir_by_link(law: Mixture, typical: Distribution, *, is_proportion: bool) -> float:
    centre, spread = typical.outline.centre, typical.outline.spread
    u, du = np.linspace(-1, 1, _POINTS, retstep=True)
    stretch = np.arcsinh(_REACH / spread)
    z, dz = centre + spread * np.sinh(stretch * u), spread * np.cosh(stretch * u) * stretch * du

    def density(z: Array) -> Estimate:
        """A part that has no value so far out counts as 0."""
        answers = [part.answer("pdf", z) for part in law.components]
        logs = np.log(law.weights)[:, None] + np.fmax([each.value for each in answers], -np.inf)
        errors = [np.broadcast_to(np.fmin(each.error, 1.0), z.shape) for each in answers]
        return total_along(Estimate(logs, np.array(errors)), axis=0)

    steps = _STEP * dz
    (log_q, errors), (after, _), (before, _) = (density(z + k * steps) for k in (0, 1, -1))
    log_v = -np.logaddexp(0, z) - np.logaddexp(0, -z) if is_proportion else z
    slopes = (after - before) / (2 * steps) - (1 - 2 * scipy.special.expit(z) * is_proportion)
    heights = np.exp(log_q - log_v)  # the prior's own density
    terms = np.where(heights > 0, np.nan_to_num(slopes) ** 2 * heights * dz, 0.0)
    ends, outwards = ([0, -1], np.array([-1, 1])) if is_proportion else ([0], np.array([-1]))
    rises = np.nan_to_num(slopes[ends]) * outwards
    if ((rises > _LEVEL) & (heights[ends] > 1)).any():
        raise ModelError(f"the prior's density grows without bound towards an end, {_DIVERGES}")
    size = terms.sum() + 2 * is_proportion - heights[ends] @ (np.abs(rises) <= _LEVEL)
    if (error := terms @ errors / abs(size)) > _LINKED_TOLERANCE:
        reached = f"{error:.1e}, not {_LINKED_TOLERANCE:g}"
        warn_accuracy(f"The ELIR size reached a relative error of {reached}.")
    return float(size)
