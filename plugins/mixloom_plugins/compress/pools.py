"""Which components suit a law, and a pool of them from which to start the search.

A compound keeps its conditional, and the pool is a quadrature rule for its latent. A mixture of one
family is its own pool. Any other law gets members of a family, placed at its quantiles. The pool is
only a set of starting values: it affects which local optimum is found, not the reported error.
"""

import numpy as np
import scipy

from mixloom import Distribution, Family
from mixloom.kit import (
    COUNT,
    INTEGER,
    NORMAL_IQR,
    TINY,
    Array,
    Batch,
    Compound,
    JointCompound,
    Member,
    Mixture,
    ModelError,
    as_compound,
    look_up,
)
from mixloom_plugins.compress.spaces import Space, ends_of, of_latents, of_parameters, of_scores

# A pool across a law.
_SCORES = np.linspace(-4, 4, 33)  # normal scores of its quantiles, out to tails of 3e-5
_WIDTH_FACTORS = [1.0, 0.5, 2.0]  # times the law's local width, to offer peaks and tails too
_WIDTH_WEIGHTS = [0.9, 0.05, 0.05]  # mostly the local width, so that first trials use that
_NARROWEST_PARTS = 10  # no local width is below the spread over this, where quantiles bunch up
_TILE_WIDTH = 0.6  # of the gap between neighbours: normals above 0.5 merge without a dip

# Starting values stay inside each parameter's domain, whose ends have infinite coordinates.
_COUNT_MARGIN = 0.05  # between a discrete member's mean and the ends of the support
_LEAST_GEOMETRIC_MEAN = 1.05  # that law starts at 1
_SHARE_RANGE = (0.02, 0.98)  # of the way along a bounded support

# Shape parameters start where a family looks ordinary, and are then free to move.
_POSITIVE_SHAPE = 3.0
_UNIT_INTERVAL_SHAPE = 0.5
_ABOVE_LEAST = 1.3  # times the least that a shape may be
_STRICTLY = 1.05  # likewise: at a beta shape of exactly 1, the ELIR size jumps
_VANISHING = 0.05  # a density, in units of 1 / spread
_BETA_CONCENTRATION = 6  # a + b, so that the middle member is beta(3, 3)
_NBINOM_LEAST_SIZE = 5  # with the next, this keeps the variance under ten times the mean
_NBINOM_MEAN_PER_SIZE = 9


def space_for(law: Distribution, family: str | None, least_shape: float | None = None) -> Space:
    """The components to approximate the law by: members of `family`, or else of its own kind."""
    if law.dim > 1:
        if family is not None:
            raise ModelError("a compound of vectors keeps its own conditional; leave out family.")
        return of_scores(as_compound(law))
    if least_shape is not None:
        if family is None:
            raise ModelError("least_shape needs a family with shapes, such as family: beta.")
        return _across(law, family, least_shape)
    if family is None and isinstance(law, Compound) and _can_move(law):
        return of_latents(law)
    if isinstance(law, JointCompound) and law.conditional.vectorised:
        law = law.as_mixture
    if isinstance(law, Mixture) and len(law.groups) == 1:
        batch, weights = law.groups[0]
        if isinstance(batch, Batch) and family in (None, batch.family.name):
            return of_parameters(batch, weights, _which_vary(batch))
    if isinstance(law, Member) and family in (None, law.batch.family.name):
        return of_parameters(law.batch, np.ones(1), [False] * len(law.batch.values))
    if family is None and law.has_atoms:
        raise ModelError(f"name the family to approximate {law!r} by, such as family: poisson.")
    return _across(law, family or "norm", _usual_least_shape(law, family))


def _usual_least_shape(law: Distribution, family: str | None) -> float:
    """A beta or gamma shape below 1 is a pole, which is no use where the density vanishes."""
    if family not in ("beta", "gamma") or not law.has_density:
        return 0.0
    ends = np.array([end for end in law.support() if np.isfinite(end)])
    heights = law.answer("pdf", ends, log=False).value * law.outline.spread
    return 1.0 if (heights < _VANISHING).all() else 0.0


def freed_space(law: Distribution, space: Space) -> Space | None:
    """The same pool with every parameter free to move; None if that would free no more.

    The nodes keep their meaning: a compound's are still values of its latent.
    """
    batch = space.laws(space.pool)
    if not (isinstance(batch, Batch) and isinstance(law, Compound | Mixture) and len(batch) > 1):
        return None
    varied, free = _which_vary(batch), _which_may_vary(batch)
    is_wider = sum(free) > space.pool.shape[1] and not any(np.greater(varied, free))
    if space.tiling is not None or not is_wider:
        return None
    freed = of_parameters(batch, space.masses, free, in_nodes=varied)
    latents, moved = space.nodes(space.pool), freed.nodes(freed.pool)
    if not (isinstance(law, Compound) and latents.ndim == moved.ndim == 1):
        return freed
    order = np.argsort(moved)
    return freed._replace(nodes=lambda u: np.interp(freed.nodes(u), moved[order], latents[order]))


def _which_may_vary(batch: Batch) -> list[bool]:
    """Whether each parameter may move: not a whole number, nor what would move a shared end."""
    outlines = batch.outlines()
    ends = outlines.lower, outlines.upper
    shared_ends = sum(np.isfinite(end[0]) and not np.ptp(end) for end in ends)
    family = batch.family
    shapes = [domain not in (COUNT, INTEGER) for domain in family.shapes.values()]
    loc, scale = shared_ends < 1, shared_ends < 2
    return [*shapes, False] if family.discrete else [*shapes, loc, scale]


def _which_vary(batch: Batch) -> list[bool]:
    return [bool(np.ptp(values)) for values in batch.values]


def _can_move(model: Compound) -> bool:
    """Whether the latent may take values between its atoms, as an optimiser needs."""
    return model.mixing.has_density or model.model.exists_between_atoms()


def _across(law: Distribution, name: str, least_shape: float) -> Space:
    """A pool of the family's members, at many places across the law and of several widths."""
    family = look_up(name)
    mixed = law.has_atoms and law.has_density
    if not isinstance(family, Family) or family.discrete == law.has_density or mixed:
        kind = "continuous" if law.has_density else "discrete"
        raise ModelError(f"{name} is not a {kind} family, as {law!r} needs.")
    quantiles = law.ppf(scipy.special.ndtr(_SCORES))
    masses = np.exp(-(_SCORES**2) / 2)
    # The slope of the quantile in the score is the sd of the normal that fits the law there.
    local_width = np.maximum(np.gradient(quantiles, _SCORES), law.outline.spread / _NARROWEST_PARTS)
    centres = np.tile(quantiles, len(_WIDTH_FACTORS))
    widths = np.outer(_WIDTH_FACTORS, local_width).ravel()
    weights = np.outer(_WIDTH_WEIGHTS, masses / masses.sum()).ravel()
    if family.discrete:
        upper = law.support()[1]
        means = np.clip(centres, _COUNT_MARGIN, upper - _COUNT_MARGIN)
        batch = family(*_discrete_members(name, means, upper))
        return of_parameters(batch, weights, _which_vary(batch))
    batch, varies = _continuous_members(family, law.support(), centres, widths)
    if least_shape:  # the pool starts above it
        shapes = [np.maximum(each, _ABOVE_LEAST * least_shape) for each in batch.theta]
        batch = Batch(family, [*shapes, batch.loc, batch.scale])
    pool = batch.take(np.arange(weights.size))
    space = of_parameters(pool, weights, varies, least_shape=_STRICTLY * least_shape)

    def tiling(count: int) -> Array:
        scores = scipy.special.ndtri((np.arange(count) + 0.5) / count)
        of_local_width = space.pool[: _SCORES.size]
        rows = np.column_stack([np.interp(scores, _SCORES, column) for column in of_local_width.T])
        rows[:, -1] += np.log(_TILE_WIDTH * np.gradient(scores))  # the log scale comes last
        return rows

    return space._replace(tiling=tiling) if all(varies) else space


def _continuous_members(
    family: Family, support: tuple[float, float], centres: Array, widths: Array
) -> tuple[Batch, list[bool]]:
    """Members near the centres, and which parameters may vary: an end shared with the law stays."""
    ordinary = [
        _POSITIVE_SHAPE if ends_of(domain)[1] > 1 else _UNIT_INTERVAL_SHAPE
        for domain in family.shapes.values()
    ]
    standard = family(*ordinary).outline
    lower, upper = support
    shapes = [np.full(centres.size, each) for each in ordinary]
    if np.isfinite([standard.lower, standard.upper, lower, upper]).all():
        if family.name == "beta":
            share = np.clip((centres - lower) / (upper - lower), *_SHARE_RANGE)
            shapes = [_BETA_CONCENTRATION * share, _BETA_CONCENTRATION * (1 - share)]
        loc, loc_varies = np.array(lower), False
        scale, scale_varies = np.array((upper - lower) / (standard.upper - standard.lower)), False
    elif np.isfinite([standard.lower, lower]).all():
        loc, loc_varies = np.array(lower), False
        distances = np.maximum(centres - lower, TINY)  # a scale must be positive
        scale, scale_varies = distances / (standard.centre - standard.lower), True
    else:
        scale, scale_varies = NORMAL_IQR * widths / standard.spread, True
        loc, loc_varies = centres - scale * standard.centre, True
    varies = [True] * len(shapes) + [loc_varies, scale_varies]
    return Batch(family, [*shapes, loc, scale]), varies


def _discrete_members(name: str, means: Array, upper: float) -> list[Array | float]:
    """The parameters of members with these means."""
    size = _NBINOM_LEAST_SIZE + means / _NBINOM_MEAN_PER_SIZE
    members: dict[str, list[Array | float]] = {
        "poisson": [means],
        "binom": [upper, means / upper],
        "nbinom": [size, 1 / (1 + means / size)],
        "geom": [1 / np.maximum(means, _LEAST_GEOMETRIC_MEAN)],
    }
    if name not in members or (name == "binom" and upper == np.inf):
        raise ModelError(
            "a discrete law can be approximated by poisson, nbinom, geom or, if it is "
            f"bounded, binom; not by {name}."
        )
    return members[name]
