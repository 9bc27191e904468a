"""What a component may be: a point in unconstrained coordinates, and a pool to start from."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from mixloom import Distribution, Family
from mixloom.kit import (
    COUNT,
    INTEGER,
    REAL,
    Array,
    Batch,
    Components,
    Compound,
    Domain,
    Member,
    Mixture,
    ModelError,
    look_up,
    rule_for,
)


class Space(NamedTuple):
    laws: Callable[[Array], Components]
    """From a row of coordinates for each component."""
    nodes: Callable[[Array], Array]
    """The same rows, as the user knows them."""
    pool: Array
    masses: Array
    tiling: Callable[[int], Array] | None = None
    """So many equally likely components, side by side across the law."""


class _Chart(NamedTuple):
    """A map from an interval to the whole line, in which a step of 1 is a large one."""

    lower: float
    upper: float
    centre: float = 0.0
    unit: float = 1.0

    def out_of(self, value: Array) -> Array:
        if np.isinf([self.lower, self.upper]).all():
            return np.asarray((value - self.centre) / self.unit)
        sides = [
            sign * np.log(np.maximum(sign * (value - end), 1e-300))
            for sign, end in ((1, self.lower), (-1, self.upper))
            if np.isfinite(end)
        ]
        return np.asarray(sum(sides))

    def back(self, u: Array) -> Array:
        match bool(np.isfinite(self.lower)), bool(np.isfinite(self.upper)):
            case True, True:
                return np.asarray(self.lower + (self.upper - self.lower) * scipy.special.expit(u))
            case True, False:
                return np.asarray(self.lower + np.exp(u))
            case False, True:
                return np.asarray(self.upper - np.exp(-u))
        return self.centre + self.unit * u


def space_for(law: Distribution, family: str | None) -> Space:
    if family is None and isinstance(law, Compound) and _can_move(law):
        return _of_latents(law)
    law = getattr(law, "as_mixture", law)
    if isinstance(law, Mixture) and len(law._groups) == 1:
        batch, weights = law._groups[0]
        if isinstance(batch, Batch) and family in (None, batch.family.name):
            return _of_parameters(batch, weights, [bool(np.ptp(v)) for v in batch.values])
    if isinstance(law, Member) and family in (None, law.batch.family.name):
        return _of_parameters(law.batch, np.ones(1), [False] * len(law.batch.values))
    if family is None and law._has_atoms:
        raise ModelError(f"name the family to approximate {law!r} by, such as family: poisson.")
    return _by_moments(law, family or "norm")


def _can_move(model: Compound) -> bool:
    """Whether the conditional exists between a discrete latent's atoms too."""
    probes = model.model.probes
    return model.mixing._has_density or bool(
        model.conditional.at(probes[1:] - 0.3712 * np.diff(probes)).valid().all()
    )


def _of_latents(model: Compound) -> Space:
    shape = model.mixing._shape
    margin = 0.0 if model.mixing._has_density else 1e-3 * shape.spread  # an atom may lie on an end
    chart = _Chart(shape.lower - margin, shape.upper + margin, shape.centre, shape.spread)
    latents, masses = rule_for(model.mixing, growth=0)
    kept = (masses > 1e-16) & model.conditional.at(latents).valid()
    return Space(
        lambda u: model.conditional.at(chart.back(u[:, 0])),
        lambda u: chart.back(u[:, 0]),
        chart.out_of(latents[kept])[:, None],
        masses[kept] / masses[kept].sum(),
    )


def _of_parameters(batch: Batch, masses: Array, varies: list[bool]) -> Space:
    family, charts = batch.family, {}
    spread = float(np.exp(masses @ np.log(batch.shapes().spread)))
    for i, (name, domain) in enumerate(family.parameters.items()):
        if varies[i] and (domain in (COUNT, INTEGER) or (name == "loc" and family.discrete)):
            raise ModelError(
                f"{name} is a whole number, so it cannot be optimised. Name another family."
            )
        if varies[i]:
            charts[i] = _Chart(
                *_ends(domain),
                float(np.mean(batch.values[i] * masses) * masses.size),
                spread if name == "loc" else 1.0,
            )

    def laws(u: Array) -> Batch:
        free = {
            i: chart.back(column) for (i, chart), column in zip(charts.items(), u.T, strict=True)
        }
        return Batch(
            family,
            [
                free.get(i, np.full(1 if free else len(u), value[0]))
                for i, value in enumerate(batch.values)
            ],
        )

    def nodes(u: Array) -> Array:
        values = laws(u).values
        columns = np.column_stack([values[i] for i in charts or [len(family.shapes)]])
        return columns[:, 0] if columns.shape[1] == 1 else columns

    pool = [
        chart.out_of(np.broadcast_to(batch.values[i], masses.shape)) for i, chart in charts.items()
    ]
    return Space(
        laws, nodes, np.clip(np.reshape(pool, (len(pool), masses.size)).T, -700, 700), masses
    )


def _ends(domain: Domain) -> tuple[float, float]:
    if domain is REAL:
        return -np.inf, np.inf
    return 0.0, np.inf if domain.contains(np.array(7.5)) else 1.0


def _by_moments(law: Distribution, name: str) -> Space:
    """A pool of the family's members, at many places across the law and of several widths."""
    family = look_up(name)
    if (
        not isinstance(family, Family)
        or family.discrete == law._has_density
        or law._has_atoms == law._has_density
    ):
        kind = "continuous" if law._has_density else "discrete"
        raise ModelError(f"{name} is not a {kind} family, as {law!r} needs.")
    z = np.linspace(-4, 4, 33)
    centres, weights = law.ppf(scipy.special.ndtr(z)), np.exp(-z * z / 2)
    local = np.maximum(np.gradient(centres, z), law._shape.spread / 10)
    widths = np.outer([1.0, 0.5, 2.0], local).ravel()
    centres, weights = (
        np.tile(centres, 3),
        np.outer([0.9, 0.05, 0.05], weights / weights.sum()).ravel(),
    )
    lower, upper = law.support()
    if family.discrete:
        given = _discrete_members(name, np.clip(centres, 0.05, upper - 0.05), upper)
        batch = family(*given)
        return _of_parameters(batch, weights, [bool(np.ptp(v)) for v in batch.values])
    # Each shape starts where the family looks ordinary, and is then free to move.
    shapes = [
        np.full(weights.size, 3.0 if _ends(domain)[1] > 1 else 0.5)
        for domain in family.shapes.values()
    ]
    standard = family(*(shape[0] for shape in shapes))._shape
    if np.isfinite([standard.lower, standard.upper, lower, upper]).all():
        loc, scale, varies = (
            lower,
            (upper - lower) / (standard.upper - standard.lower),
            [False, False],
        )
        share = np.clip((centres - lower) / (upper - lower), 0.02, 0.98)
        shapes = [6 * share, 6 * (1 - share)] if name == "beta" else shapes
    elif np.isfinite([standard.lower, lower]).all():
        scale, varies = (
            np.maximum(centres - lower, 1e-300) / (standard.centre - standard.lower),
            [False, True],
        )
        loc = lower
    else:
        scale, varies = 1.349 * widths / standard.spread, [True, True]
        loc = centres - scale * standard.centre
    space = _of_parameters(
        Batch(family, [*shapes, np.asarray(loc), np.asarray(scale) * np.ones(1)]).take(
            np.arange(weights.size)
        ),
        weights,
        [True] * len(shapes) + varies,
    )

    def tiling(count: int) -> Array:
        at = scipy.special.ndtri((np.arange(count) + 0.5) / count)
        rows = np.column_stack([np.interp(at, z, column) for column in space.pool[: z.size].T])
        rows[:, -1] += np.log(0.6 * np.gradient(at))  # the last coordinate is the log scale
        return rows

    return space._replace(tiling=tiling) if all(varies) else space


def _discrete_members(name: str, means: Array, upper: float) -> list[Array | float]:
    members: dict[str, list[Array | float]] = {
        "poisson": [means],
        "binom": [upper, means / upper],
        "nbinom": [5 + means / 9, 1 / (1 + means / (5 + means / 9))],
        "geom": [1 / np.maximum(means, 1.05)],
    }
    if name not in members or (name == "binom" and upper == np.inf):
        raise ModelError(
            "a discrete law can be approximated by poisson, nbinom, geom or, if it is "
            f"bounded, binom; not by {name}."
        )
    return members[name]
