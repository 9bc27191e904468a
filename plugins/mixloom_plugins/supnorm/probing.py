"""Errors that are estimated from the conditionals' values at a few points around each node.

A law's probes lie across each of its peaks, near any finite end, and on both sides of any kink. A
vector's lie along its axes. None of this is a proof.

The *gap* is the difference between the model's density and the finite mixture's. Each *cell* of the
latents has one component, at its *node*. The `rule` has many points in each cell, and `laws` are
the conditionals there.
"""

from collections.abc import Iterator
from typing import cast

import numpy as np

from mixloom import Distribution
from mixloom.kit import Array, Components, Kind, Mixture, VectorDistribution, VectorMixture
from mixloom_plugins.supnorm.cells import DOUBT, Rule

# In spreads from the centre; and just off it, where a density may be a slow limit.
_OFFSETS = np.array([-1.5, -0.9, -0.45, 1e-6, 0.45, 0.9, 1.5])
_FROM_AN_END = np.array([1e-6, 0.02, 0.15, 0.4])  # of the way to the centre; skewed laws peak here
_BESIDE = 1e-9  # in spreads, so as to see both sides of a jump
_TALLEST = 10  # times the node's peak: a far narrower law is a spike of the rule, not of the model
_ALIKE = 30  # lengths within this factor are of one order
_MOST_POLES = 8  # laws that are searched for one; a whole model is slow to give its limit

# For the gap of a whole mixture:
_MOST_PROBED = 32  # components; each adds points at which all the rule's laws are computed
_MOST_PROBED_COUNTS = 100  # components of one discrete family, which are quicker
_FOR_THE_RULE = 1.15  # its error is itself an estimate
_DRAWS = 60  # so that a peak with a twentieth of the mass gets a few
_SPACING = 0.2  # in spreads; the gap has about one peak to a spread
_MOST_ZOOMED = 3  # high points, since the highest so far need not be beside the highest peak
_ZOOM = np.array([-0.6, -0.3, 0.3, 0.6])  # of the way to the neighbours of a high point


def _evenly(count: int, most: int) -> Array:
    """At most so many of `count` places, evenly spread, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, most).astype(int))


def rough_peaks(laws: Components) -> Array:
    """About the greatest density or mass of each."""
    if not laws.has_density:
        return np.ones(len(laws))
    if laws.member(0).dim > 1:
        return np.array([law.pdf(_vector_probes(law)).max() for law in laws.members()])
    return np.asarray(np.fmax(1 / _bumps(laws)[1].min(axis=1), laws.has_atoms))


def has_a_pole(laws: Components) -> bool:
    """Whether some have an infinite density at an end or a kink."""
    if not laws.has_density or laws.member(0).dim > 1:
        return False
    some = laws.take(_evenly(len(laws), _MOST_POLES))
    lower, upper, _, _, kinks = some.outlines()
    return bool((some.answer("pdf", np.column_stack([lower, upper, kinks])).value == np.inf).any())


def narrow_onto_one_point(laws: Components) -> bool:
    """Whether the narrowest of them overlap. If they are scattered, their peaks do not add up."""
    if laws.member(0).dim > 1:
        probes = np.array([_vector_probes(law) for law in laws.members()])
        centres, spreads = probes[:, 0], np.ptp(probes, axis=1).max(axis=1)
    else:
        centres, spreads = (each.ravel() for each in _bumps(laws))
    narrowest = spreads <= _ALIKE * spreads.min()
    return bool(np.ptp(centres[narrowest], axis=0).max() <= _ALIKE * spreads[narrowest].max())


def probed_errors(rule: Rule, laws: Components, at_nodes: Components) -> Array:
    """What each cell adds to the gap, at the worst of its own node's probes."""
    if at_nodes.member(0).dim > 1:
        return _of_vectors(rule, laws.members(), at_nodes.members())
    errors = np.zeros(len(at_nodes))
    for kind, x in _by_kind(at_nodes, _probes(at_nodes)[0]):
        exact = np.exp(laws.rough_logs(kind, x[rule.cell]))
        ours = np.exp(at_nodes.rough_logs(kind, x))
        exact = np.minimum(exact, _TALLEST * ours.max(axis=1)[rule.cell, None])
        gaps = np.add.reduceat(rule.weights[:, None] * (exact - ours[rule.cell]), rule.starts)
        errors = np.fmax(errors, np.fmax.reduce(np.abs(gaps), axis=1))
    return errors


def gap_from_rule(rule: Rule, laws: Components, ours: Components, weights: Array) -> float:
    """The largest gap of a mixture from the cells' rule, plus that rule's own error.

    It is for whole models and vectors, whose exact density would be slow at so many points.
    """
    if ours.member(0).dim > 1:
        mixture = VectorMixture(ours.members(), weights)
        return _FOR_THE_RULE * _gap_of_vectors(rule, laws.members(), mixture)

    def gaps(kind: Kind, x: Array) -> Array:
        exact = np.exp(laws.rough_logs(kind, x[None]))
        found = rule.weights @ exact - weights @ np.exp(ours.rough_logs(kind, x[None]))
        return np.asarray(np.abs(found) + DOUBT * np.abs((rule.weights - rule.check) @ exact))

    evenly = _evenly(weights.size, _MOST_PROBED)
    tallest = np.argsort(-weights * rough_peaks(ours))[: _MOST_PROBED // 4]
    probed = ours.take(np.union1d(evenly, tallest))
    points, spacing = _probes(probed)
    # Draws and marks owe nothing to the probes, and so show a peak that those have missed.
    marks = np.unique(probed.marks())
    others = np.append(Mixture(ours, weights).rvs(_DRAWS, 0), marks[:: marks.size // _DRAWS + 1])
    largest = 0.0
    for kind, each in _by_kind(probed, points):
        if kind == "pmf":
            x = np.union1d(each, others)
        else:
            x = np.union1d(_thinned(each.ravel(), spacing.ravel()), others)
        found = gaps(kind, x)
        if kind == "pdf" and x.size > 1:
            best = np.argsort(-found)[:_MOST_ZOOMED, None]
            found = np.append(found, gaps(kind, np.interp(best + _ZOOM, range(x.size), x).ravel()))
        largest = np.max(found, initial=largest)
    return _FOR_THE_RULE * float(largest)


def gap_of_counts(exact: Distribution, ours: Components, weights: Array) -> float:
    """The largest gap in the masses around each component; a heavy tail cannot all be listed."""
    some = _evenly(weights.size, _MOST_PROBED_COUNTS)
    probed = ours.take(some)
    around = probed.nearest_atom(_probes(probed)[0])
    x = np.unique(around[..., None] + np.array([-1, 0, 1]))
    return float(np.abs(exact.pmf(x) - Mixture(ours, weights).pmf(x)).max())


def _by_kind(laws: Components, x: Array) -> Iterator[tuple[Kind, Array]]:
    """The density at the points, and the mass at the atoms nearest to them, as the laws have."""
    if laws.has_density:
        yield "pdf", x
    if laws.has_atoms:
        yield "pmf", np.nan_to_num(laws.nearest_atom(x))


def _thinned(x: Array, spacing: Array) -> Array:
    """In order, without any point that is within its own spacing of the one before."""
    order = np.argsort(x)
    kept = [x[order[0]]]
    for point, least in zip(x[order], spacing[order], strict=True):
        if point > kept[-1] + least:
            kept.append(point)
    return np.array(kept)


def _probes(laws: Components) -> tuple[Array, Array]:
    """A row of points for each law; and how near another point must be to serve in its place."""
    lower, upper, centre, spread, kinks = laws.outlines()
    centre, spread = centre[:, None], spread[:, None]
    peaks, widths = _bumps(laws)
    points = [(peaks[..., None] + widths[..., None] * _OFFSETS).reshape(len(laws), -1)]
    for end in (lower[:, None], upper[:, None]):
        if np.isfinite(end).any():
            points.append(np.where(np.isfinite(end), end + (centre - end) * _FROM_AN_END, centre))
    is_inside = (kinks > lower[:, None]) & (kinks < upper[:, None])
    for side in (-1, 1):
        beside = np.where(is_inside, kinks + side * _BESIDE * spread, centre)
        points.append(beside[:, is_inside.any(axis=0)])
    x = np.hstack(points)
    edges = np.column_stack([lower, upper, kinks])[:, None]
    to_an_edge = np.fmin.reduce(np.abs(x[..., None] - edges), axis=2)
    to_a_bump = np.maximum(np.abs(x[..., None] - peaks[:, None]) / 2, widths[:, None]).min(axis=2)
    return x, _SPACING * np.minimum(to_a_bump, to_an_edge)


def _bumps(laws: Components) -> tuple[Array, Array]:
    """Each law's peaks and their widths. Its centre and spread fill in for any that are missing."""
    (peaks, widths), (_, _, centres, spreads, _) = laws.bumps(), laws.outlines()
    is_one = np.isfinite(peaks) & (widths > 0)
    return np.where(is_one, peaks, centres[:, None]), np.where(is_one, widths, spreads[:, None])


def _of_vectors(rule: Rule, laws: list[Distribution], at_nodes: list[Distribution]) -> Array:
    probes = [_vector_probes(law) for law in at_nodes]
    exact = np.array([law.pdf(probes[cell]) for law, cell in zip(laws, rule.cell, strict=True)])
    ours = np.array([law.pdf(x) for law, x in zip(at_nodes, probes, strict=True)])
    gaps = np.add.reduceat(rule.weights[:, None] * (exact - ours[rule.cell]), rule.starts)
    return np.asarray(np.abs(gaps).max(axis=1))


def _gap_of_vectors(rule: Rule, laws: list[Distribution], ours: VectorMixture) -> float:
    some = _evenly(ours.weights.size, _MOST_PROBED)
    x = np.unique(np.vstack([_vector_probes(ours.components[k]) for k in some]), axis=0)

    def gaps(x: Array) -> Array:
        exact = np.exp(cast(VectorDistribution, laws[0]).log_densities(laws, x).log_value)
        doubt = DOUBT * np.abs((rule.weights - rule.check) @ exact)
        return np.asarray(np.abs(rule.weights @ exact - ours.pdf(x)) + doubt)

    found = gaps(x)
    best = x[np.argsort(-found)[:_MOST_ZOOMED]]
    steps = _vector_probes(ours.components[some[some.size // 2]])
    around = best[:, None, None] + _ZOOM[:, None, None] * (steps - steps[0])[1 : 1 + ours.dim]
    return float(max(found.max(), gaps(around.reshape(-1, ours.dim)).max()))


def _vector_probes(law: Distribution) -> Array:
    """Its centre, and then points on both sides of it along each axis."""
    if isinstance(law, VectorMixture):
        return np.vstack([_vector_probes(part) for part in law.components])
    steps = np.eye(law.dim) * 0.34  # a third of the mass is about one standard deviation
    levels = 0.5 + np.vstack([np.zeros(law.dim), steps, -steps])
    return cast(VectorDistribution, law).from_unit_cube(levels)
