"""What a component may be: a point in unconstrained coordinates."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mixloom.kit import (
    COUNT,
    INTEGER,
    REAL,
    Array,
    Batch,
    Chart,
    Components,
    Compound,
    Domain,
    ModelError,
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


def of_latents(model: Compound) -> Space:
    outline = model.mixing.outline
    margin = 0.0 if model.mixing.has_density else 1e-3 * outline.spread  # an atom may lie on an end
    chart = Chart(outline.lower - margin, outline.upper + margin, outline.centre, outline.spread)
    latents, masses = rule_for(model.mixing, growth=0)
    kept = (masses > 1e-16) & model.conditional.at(latents).valid()
    return Space(
        lambda u: model.conditional.at(chart.from_line(u[:, 0])),
        lambda u: chart.from_line(u[:, 0]),
        chart.to_line(latents[kept])[:, None],
        masses[kept] / masses[kept].sum(),
    )


def of_parameters(batch: Batch, masses: Array, varies: list[bool]) -> Space:
    family, charts = batch.family, {}
    spread = float(np.exp(masses @ np.log(batch.outlines().spread)))
    for i, (name, domain) in enumerate(family.parameters.items()):
        if varies[i] and (domain in (COUNT, INTEGER) or (name == "loc" and family.discrete)):
            raise ModelError(
                f"{name} is a whole number, so it cannot be optimised. Name another family."
            )
        if varies[i]:
            centre = float((batch.values[i] * masses).sum())
            charts[i] = Chart(*ends_of(domain), centre, spread if name == "loc" else 1.0)

    def laws(u: Array) -> Batch:
        free = {
            i: chart.from_line(column)
            for (i, chart), column in zip(charts.items(), u.T, strict=True)
        }
        size = 1 if free else len(u)
        values = [free.get(i, np.full(size, each[0])) for i, each in enumerate(batch.values)]
        return Batch(family, values)

    def nodes(u: Array) -> Array:
        values = laws(u).values
        columns = np.column_stack([values[i] for i in charts or [len(family.shapes)]])
        return columns[:, 0] if columns.shape[1] == 1 else columns

    pool = [
        chart.to_line(np.broadcast_to(batch.values[i], masses.shape)) for i, chart in charts.items()
    ]
    return Space(
        laws, nodes, np.clip(np.reshape(pool, (len(pool), masses.size)).T, -700, 700), masses
    )


def ends_of(domain: Domain) -> tuple[float, float]:
    """A domain only tests values, but every continuous one is the line, (0, inf) or (0, 1)."""
    if domain is REAL:
        return -np.inf, np.inf
    above_one = any(domain.contains(np.array(value)) for value in (3.0, 100.0))
    return 0.0, np.inf if above_one else 1.0
