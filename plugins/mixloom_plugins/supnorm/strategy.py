"""The `supnorm` step: a finite mixture whose density is close everywhere.

The idea and the recursion are from Hamdan and Nolan (2004), section 4. The default method, in
`search`, takes any conditional and needs far fewer components.
"""

from dataclasses import replace
from typing import Literal, NamedTuple, cast

import numpy as np

import mixloom
from mixloom import Distribution, Family
from mixloom.kit import (
    AnyCompound,
    Approximation,
    Batch,
    Model,
    ModelError,
    Positive,
    Share,
    VectorApproximation,
    as_compound,
    core_of,
    look_up,
    monotone,
    tolerance_is,
)
from mixloom_plugins.supnorm.proof import moved_parameters
from mixloom_plugins.supnorm.recursion import by_recursion, mass_within, precision_below
from mixloom_plugins.supnorm.scale_mixtures.catalogue import taken_apart
from mixloom_plugins.supnorm.scale_mixtures.scales import ScaleMixture, only_scales_differ
from mixloom_plugins.supnorm.scale_mixtures.vectors import VectorScaleMixture, of_vector
from mixloom_plugins.supnorm.search import Finite, by_measuring, with_proof

Method = Literal["recursion", "weighted", "measured"]

_MOST_THROUGH_CORE = 100  # for more, it is worth a second to find how few the whole sum needs


class _Request(NamedTuple):
    epsilon: float
    lower: float | None
    upper: float | None
    method: Method
    prune: float


@tolerance_is("epsilon")
def supnorm(
    of: Model,
    epsilon: Positive = 0.01,
    lower: Positive | None = None,
    upper: Positive | None = None,
    method: Method | None = None,
    prune: Share = 0.0,
) -> Approximation:
    """A finite mixture whose density is within epsilon of a compound's, everywhere.

    For counts, the bound is on the masses. `nodes` are the scales if nothing else varies, and
    otherwise the latents. `guarantee.bound` holds for the result as it is: it counts the mass
    outside the limits and any that was pruned, which `guarantee.neglected` gives.

    Args:
        of: A compound, a sum, or a family that is known as a compound, such as `t(3)`.
        epsilon: The largest gap allowed between the densities.
        lower: For a scale mixture, the least scale.
        upper: For a scale mixture, the greatest scale.
        method: `weighted`, the default, proves its bound if it can. `measured` often needs fewer
            components. `recursion` is Hamdan and Nolan's, and the default if a limit is given.
        prune: Drop the components lighter than this, and renormalise.

    Example:
        >>> print(ml.supnorm("t(3)", epsilon=1e-4).guarantee)
        sup_density <= 9.72e-05
    """
    model = mixloom.distribution(of)
    if lower is not None and upper is not None and lower >= upper:
        raise ModelError(f"lower ({lower:g}) must be below upper ({upper:g}).")
    is_limited = lower is not None or upper is not None
    method = method or ("recursion" if is_limited else "weighted")
    request = _Request(epsilon, lower, upper, method, prune)
    with np.errstate(all="ignore"):
        if is_limited or method == "recursion":  # which need a scale mixture
            if model.dim > 1:
                return _of_vector_scales(of_vector(model), request)
            return _of_scales(taken_apart(model), request)
        return _of_any_vector(model, request) if model.dim > 1 else _of_any_compound(model, request)


def _of_any_vector(model: Distribution, request: _Request) -> Approximation:
    """A scale mixture has a proof of its own, and its nodes are the scales even without one."""
    try:
        vector = of_vector(model)
    except ModelError:
        return _of_any_compound(model, request)
    if vector.is_proven and request.method != "measured":
        found = _of_vector_scales(vector, request)
        if found.guarantee.proven:
            return found
    found = _of_any_compound(model, request)
    peaks = np.array([law.pdf(vector.centre) for law in found.components])
    found.nodes = (vector.peak / peaks) ** (1 / model.dim)
    return found


def _of_any_compound(exact: Distribution, request: _Request) -> Approximation:
    model = as_compound(exact)
    proven = None if request.method == "measured" else _proven(model, request)
    nodes, weights, guarantee = proven or by_measuring(model, exact, request.epsilon, request.prune)
    laws = model.conditional.together(nodes)
    if exact.dim > 1:
        return cast(Approximation, VectorApproximation(laws.members(), weights, nodes, guarantee))
    if nodes.ndim == 1 and isinstance(laws, Batch) and _only_the_scale_moves(model, laws):
        scales = np.broadcast_to(laws.scale, weights.shape)
        order = np.argsort(scales, kind="stable")
        nodes, weights, laws = scales[order], weights[order], laws.take(order)
    return Approximation(laws, weights, nodes, guarantee)


def _proven(model: AnyCompound, request: _Request) -> Finite | None:
    """A mixture with a proven bound, or None.

    A sum's core is its compound without the independent terms added to it. Adding them
    averages a gap, so a bound for the core holds for the sum.
    """
    core = core_of(model, only_sums=True)
    if core is None or core.has_density != model.has_density:
        return with_proof(model, request.epsilon, request.prune)
    try:
        found = with_proof(core, request.epsilon, request.prune)
    except ModelError:  # measuring the whole sum then answers, or names the cause
        return None
    is_small = found and (found.weights.size <= _MOST_THROUGH_CORE or found.nodes.ndim > 1)
    return found if is_small else None


def _only_the_scale_moves(model: AnyCompound, laws: Batch) -> bool:
    if not laws.has_density:
        return False
    moved = moved_parameters(model.conditional, model.latents)
    if moved is None:  # a Python function that cannot be seen into
        return only_scales_differ(laws)
    return moved == ["scale"]


def _of_scales(mixture: ScaleMixture, request: _Request) -> Approximation:
    """With limits on the scale, or by the recursion."""
    family, shapes, loc, scale, is_proven = mixture
    stated = family.derivative_bounds(*map(np.atleast_1d, shapes)) or {}
    if not {(), ("scale",)} <= stated.keys():
        raise ModelError(
            f"the family {family.name} states no `derivative_bounds` or `scale_lipschitz`, which "
            "the recursion and the limits need. Leave out lower, upper and method."
        )
    epsilon, lower, upper, method, prune = request
    if method == "recursion":
        lipschitz = float(np.squeeze(stated["scale",]))
        nodes, weights, guarantee = by_recursion(scale, lipschitz, epsilon, lower, upper, prune)
    else:
        nodes, weights, guarantee = _within_limits(mixture, float(np.squeeze(stated[()])), request)
    guarantee = replace(guarantee, proven=guarantee.proven and is_proven)
    return Approximation(family(*shapes, loc, nodes), weights, nodes, guarantee)


def _within_limits(mixture: ScaleMixture, peak: float, request: _Request) -> Finite:
    """The mixture for the scales within the limits, with a bound that counts those outside.

    At scale a, a density is at most `peak` / a. The mass outside adds the larger of two
    gaps: the density that it had (`theirs`), and what renormalising adds to `ours`.
    """
    family, shapes, loc, scale, _ = mixture
    lower, upper = request.lower or 0.0, request.upper or np.inf
    inside = mass_within(scale, lower, upper)
    within = look_up("truncate")(scale, lower, upper) if inside < 1 else scale
    found = _of_any_compound(mixloom.compound(lambda a: family(*shapes, loc, a), a=within), request)
    below = precision_below(scale, np.nextafter(lower, 0)) if lower else 0.0
    theirs = below + float(scale.sf(upper)) / upper
    ours = (1 - inside) * float(found.weights @ (1 / found.nodes))
    guarantee = replace(
        found.guarantee,
        bound=float(found.guarantee.bound + peak * max(theirs, ours)),
        neglected=float(1 - inside * (1 - found.guarantee.neglected)),
    )
    return Finite(found.nodes, found.weights, guarantee)


def _of_vector_scales(vector: VectorScaleMixture, request: _Request) -> Approximation:
    """In d dimensions, the derivatives by scale**d have the bounds of one dimension, times the
    ratio of the two peaks. So the same problem is solved on the line."""
    dim, ratio = vector.centre.size, vector.peak * np.sqrt(2 * np.pi)
    epsilon, lower, upper, method, prune = request
    method = "recursion" if method == "recursion" else "weighted"
    power = monotone.power(vector.scale, dim)
    on_line = _of_scales(
        ScaleMixture(cast(Family, look_up("norm")), [], 0.0, power, vector.is_proven),
        _Request(epsilon / ratio, lower and lower**dim, upper and upper**dim, method, prune),
    )
    nodes = on_line.nodes ** (1 / dim)
    guarantee = replace(on_line.guarantee, bound=float(ratio * on_line.guarantee.bound))
    laws = list(map(vector.given, nodes))
    return cast(Approximation, VectorApproximation(laws, on_line.weights, nodes, guarantee))
