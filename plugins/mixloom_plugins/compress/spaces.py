"""What a component may be: a point in unconstrained coordinates.

The optimiser moves either a compound's latent or a family's parameters. Each is mapped to the whole
line by a log, a logit or standardising, so that no constraint is needed.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mixloom.kit import (
    COUNT,
    INTEGER,
    REAL,
    AnyCompound,
    Array,
    Batch,
    Chart,
    Components,
    Compound,
    ConditionalGrid,
    Domain,
    ModelError,
    rule_for,
    suits_a_grid,
)

_END_MARGIN = 1e-3  # in spreads; gives an atom on an end of the support a finite coordinate
_NEGLIGIBLE_MASS = 1e-16  # is lost in rounding beside a total of 1
_RARE = 1e-8  # a lighter conditional is not worth building, if it is a whole model
_LARGEST_COORDINATE = 700  # exp() overflows just above 709
_VALUES_ABOVE_ONE = (3.0, 100.0)  # two, in case a domain starts or ends between them
_POOL_SCORES = np.linspace(-4, 4, 13)  # few, since a pool has every combination over the latents
_SCORES = np.linspace(-8, 8, 33)  # the mass beyond is lost in rounding


class Space(NamedTuple):
    """The components that a search may use, and a pool of them to start from."""

    laws: Callable[[Array], Components]
    """Turns coordinates, a row for each component, into the components."""
    nodes: Callable[[Array], Array]
    """Turns those rows into the latents or parameters that the user sees."""
    pool: Array
    """The coordinates of many components, which with these `masses` make a rough fit."""
    masses: Array
    tiling: Callable[[int], Array] | None = None
    """Gives the coordinates of so many equally likely components, side by side across the law."""


def of_latents(model: Compound) -> Space:
    """The model's own conditionals, at any values of its latent."""
    outline = model.mixing.outline
    margin = 0.0 if model.mixing.has_density else _END_MARGIN * outline.spread
    chart = Chart(outline.lower - margin, outline.upper + margin, outline.centre, outline.spread)
    latents, masses = rule_for(model.mixing, growth=0)
    at: Callable[[Array], Components] = model.conditional.at
    if suits_a_grid(model.model):
        at = ConditionalGrid(model.conditional, model.mixing, in_bulk=True).at
        masses = masses * (masses > _RARE)
    kept = (masses > _NEGLIGIBLE_MASS) & at(latents).valid()
    return Space(
        lambda u: at(chart.from_line(u[:, 0])),
        lambda u: chart.from_line(u[:, 0]),
        chart.to_line(latents[kept])[:, None],
        masses[kept] / masses[kept].sum(),
    )


def of_scores(model: AnyCompound) -> Space:
    """The conditionals of a compound of vectors, with the latents' normal scores as coordinates.

    A latent is interpolated linearly between its quantiles at a few scores.
    """
    count = len(model.latents.names)
    pool = np.array(list(itertools.product(_POOL_SCORES, repeat=count)))
    masses = np.exp(-(pool**2).sum(axis=1) / 2)
    quantiles = model.latents.values(np.repeat(_SCORES[:, None], count, axis=1))

    def nodes(scores: Array) -> Array:
        columns = [np.interp(scores[:, k], _SCORES, quantiles[:, k]) for k in range(count)]
        return columns[0] if count == 1 else np.column_stack(columns)

    return Space(lambda u: model.conditional.at(nodes(u)), nodes, pool, masses / masses.sum())


def of_parameters(
    batch: Batch,
    masses: Array,
    varies: list[bool],
    in_nodes: list[bool] | None = None,
    least_shape: float = 0.0,
) -> Space:
    """Members of the batch's family that differ from it only in the parameters that vary.

    The nodes show those parameters, or the ones `in_nodes`. Positive shapes stay above
    `least_shape`.
    """
    charts = _charts(batch, masses, varies)
    for i, chart in charts.items():
        if i < len(batch.family.shapes) and (chart.lower, chart.upper) == (0, np.inf):
            charts[i] = chart._replace(lower=least_shape)
    loc_index = len(batch.family.shapes)
    shown = np.flatnonzero(in_nodes or varies).tolist() or [loc_index]

    def laws(u: Array) -> Batch:
        size = 1 if charts else len(u)  # a fixed value is broadcast against any that vary
        values = [np.full(size, each[0]) for each in batch.values]
        for (i, chart), column in zip(charts.items(), u.T, strict=True):
            values[i] = chart.from_line(column)
        return Batch(batch.family, values)

    def nodes(u: Array) -> Array:
        values = laws(u).values
        columns = np.column_stack([values[i] for i in shown])
        return columns[:, 0] if len(shown) == 1 else columns

    coordinates = np.empty((len(charts), masses.size))
    for row, (i, chart) in enumerate(charts.items()):
        coordinates[row] = chart.to_line(batch.values[i])
    pool = np.clip(coordinates.T, -_LARGEST_COORDINATE, _LARGEST_COORDINATE)
    return Space(laws, nodes, pool, masses)


def _charts(batch: Batch, masses: Array, varies: list[bool]) -> dict[int, Chart]:
    """A map to the line for each parameter that varies, by its position."""
    family = batch.family
    typical_spread = float(np.exp(masses @ np.log(batch.outlines().spread)))
    charts = {}
    for i, (name, domain) in enumerate(family.parameters.items()):
        if not varies[i]:
            continue
        if domain in (COUNT, INTEGER) or (name == "loc" and family.discrete):
            raise ModelError(
                f"{name} is a whole number, so it cannot be optimised. Name another family."
            )
        centre = float((batch.values[i] * masses).sum())
        charts[i] = Chart(*ends_of(domain), centre, typical_spread if name == "loc" else 1.0)
    return charts


def ends_of(domain: Domain) -> tuple[float, float]:
    """The ends of a parameter's range, found by trying values, since a domain can only test them.

    Every continuous domain is the line, (0, inf) or (0, 1).
    """
    if domain is REAL:
        return -np.inf, np.inf
    above_one = any(domain.contains(np.array(value)) for value in _VALUES_ABOVE_ONE)
    return 0.0, np.inf if above_one else 1.0
