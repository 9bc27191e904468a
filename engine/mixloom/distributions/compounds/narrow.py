"""A conditional that the latent shifts, and that is too narrow for the floats around x.

In the latent itself, a peak of width 1e-4 at 1e10 spans 50 floats. In the distance from x it has
all its digits. So the compound is integrated as a convolution, in whichever of the two is nearer.
"""

import numpy as np

from mixloom.distributions.algebra.convolution import along_the_line
from mixloom.distributions.compounds.hierarchy import Hierarchy
from mixloom.distributions.generic.expectation import weighted
from mixloom.distributions.parametric.batch import Batch
from mixloom.distributions.routes.answers import Kind
from mixloom.numerics.arrays import Array
from mixloom.numerics.estimates import Estimate

_NARROW = 1e-5  # as a share of x: rounding in x then costs 1e-11 of the conditional's width


def by_distance(model: Hierarchy, marks: Array, kind: Kind, x: Array) -> Estimate | None:
    """It has a value only where the conditional is narrow, and its location is a straight line."""
    mixing = model.mixing
    if mixing.has_atoms or not (model.conditional.vectorised and model.probe_laws.has_density):
        return None
    line = model.conditional.structure.dependence(0, mixing.support(), parameter="loc")
    if line is None or line.power != 1:
        return None
    intercept, slope = line.fixed["loc"].item(), line.slope.item()

    def centred(latents: Array) -> Batch:
        laws = model.conditional.at(latents)
        assert isinstance(laws, Batch)
        return laws.transformed(np.ones(1), -laws.loc)

    nearest = np.clip((x - intercept) / slope, model.probes[0], model.probes[-1])
    lower, upper, centre, spread, kinks = centred((x - intercept) / slope).outlines()
    if (invalid := np.isnan(centre)).any():  # x lies beyond the latents that the model allows
        latents = np.where(invalid, nearest, (x - intercept) / slope)
        lower, upper, centre, spread, kinks = centred(latents).outlines()
    if not (rows := np.flatnonzero(spread < _NARROW * np.maximum(np.abs(x), abs(intercept)))).size:
        return None

    def product(u: Array, v: Array) -> Estimate:
        weight = mixing.answer("pdf", u / slope).estimate().times(-np.log(abs(slope)))
        given = centred(u.ravel() / slope).answer(kind, v.reshape(-1, 1))
        return weighted(weight, given.estimate().reshape(u.shape))

    outline = mixing.outline
    logs, errors = np.full(x.size, np.nan), np.full(x.size, np.inf)
    logs[rows], errors[rows] = along_the_line(
        product,
        x[rows] - intercept,
        slope * np.concatenate([outline.points, outline.marks, marks]),
        np.column_stack([lower, upper, centre, kinks])[rows],
        (abs(slope) * outline.spread, spread[rows]),
        sorted([slope * outline.lower, slope * outline.upper]),
    )
    return Estimate(logs, errors)
