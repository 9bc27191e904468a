"""One quadrature rule over the posterior of tau, which serves every other posterior.

Given tau, they are all normal, with a mean and a variance that are smooth in
u = log(1 + tau**2 / v) / 2, where v is the least of their variances at tau = 0. So the range of u
is cut into panels, within which no conditional changes by much, and each gets the Gauss rule for
the posterior's own weight there. A rule of a lower order on the same panels shows the error.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from mixloom import Distribution, storable
from mixloom.kit import Array, blocks, gauss_rules, rule_for, survey, warn_accuracy
from mixloom_plugins.meta_analysis.model import BLOCK_CELLS, Studies

TOLERANCE = 1e-9
_ORDER, _CHECK_ORDER = 12, 9
_WIDEST = 0.8  # in u. The conditionals are analytic to pi / 4 on either side of the real line
_DIVERGENCES = (3.0, 0.3, 0.03)  # across a panel; each is tried until the check is passed
_MOST_HALVINGS = 12
_PROBES = 24  # on each side of the posterior's centre, to find where its mass ends
_LOG_NEGLIGIBLE = -36.0  # 2e-16 of the mass
_CHECKED_SCORES = (-2.0, 0.5, 2.0)  # where each posterior's cdf is checked, in its typical sd


@storable("meta_rule")
@dataclass(frozen=True, eq=False)
class Rule:
    nodes: Array
    weights: Array
    check_nodes: Array
    check_weights: Array
    left_out: float
    """The mass beyond its panels."""


class Rules(NamedTuple):
    short: Rule
    long: tuple[Array, Array]
    """The nodes and weights of `short`, and the far ones on which a variance can rest."""
    fine: tuple[Array, Array]
    """Those from which both were made. They also serve tau itself, which is not smooth in u."""


def rules_over(tau: Distribution, studies: Studies, growth: float) -> Rules:
    """`growth` is the highest power of tau that must be averaged."""
    if not tau.has_density:
        atoms, masses = rule_for(tau, growth)
        return Rules(Rule(atoms, masses, atoms, masses, 0.0), (atoms, masses), (atoms, masses))
    scale = _Scale(float(studies.conditionals(np.zeros(1))[1].min()))
    for divergence in _DIVERGENCES:
        rules = _in_panels(tau, scale, _edges(tau, studies, scale, divergence), growth)
        if (error := _largest_error(rules.short, studies)) <= TOLERANCE / 10:
            break
    if error > TOLERANCE:
        warn_accuracy(f"The posteriors reached an error of {error:.1e}, not {TOLERANCE:g}.")
    return rules


class _Scale(NamedTuple):
    unit: float

    def to_u(self, tau: Array) -> Array:
        ratio = tau / self.unit
        return np.where(ratio < 1, np.log1p(ratio**2) / 2, np.log(np.hypot(1, ratio)))

    def to_tau(self, u: Array) -> Array:
        return np.asarray(self.unit * np.exp(u) * np.sqrt(-np.expm1(-2 * np.maximum(u, 0.0))))


def _edges(tau: Distribution, studies: Studies, scale: _Scale, divergence: float) -> Array:
    """In u, across all of the posterior that matters."""
    lower, upper = tau.support()
    points = np.concatenate([[lower], survey(tau, _PROBES), [upper] if upper < np.inf else []])
    logs = tau.answer("pdf", points).value + np.log(np.gradient(points))
    first, last = np.flatnonzero(logs > _LOG_NEGLIGIBLE)[[0, -1]]
    start, stop = scale.to_u(points.take([first - 1, last + 1], mode="clip"))
    edges = np.linspace(start, stop, int((stop - start) / _WIDEST) + 2)
    for _ in range(_MOST_HALVINGS):
        ends = scale.to_tau(edges)
        if not (wide := studies.largest_divergence(ends[:-1], ends[1:]) > divergence).any():
            break
        edges = np.union1d(edges, (edges[:-1] + edges[1:])[wide] / 2)
    return edges


def _in_panels(tau: Distribution, scale: _Scale, edges: Array, growth: float) -> Rules:
    # Two of the fine rule's panels lie within each of these, so it has enough points for Gauss's.
    marks = scale.to_tau(np.append(edges, (edges[:-1] + edges[1:]) / 2))
    nodes, weights = rule_for(tau, growth, marks)
    weights, u = weights / weights.sum(), scale.to_u(nodes)
    panel = np.searchsorted(edges[1:-1], u)
    inside = (u >= edges[0]) & (u <= edges[-1])
    counts = np.bincount(panel[inside], minlength=edges.size)
    reduced = inside & (counts[panel] > _ORDER)
    as_they_are = ~reduced & (inside | (weights > np.exp(_LOG_NEGLIGIBLE)))
    used, groups = np.unique(panel[reduced], return_inverse=True)

    def of_order(order: int) -> tuple[Array, Array]:
        places, masses = gauss_rules(groups, u[reduced], weights[reduced], order)
        places = scale.to_tau(places.clip(edges[used, None], edges[used + 1, None]))
        places, masses = (
            np.append(places, nodes[as_they_are]),
            np.append(masses, weights[as_they_are]),
        )
        kept = np.flatnonzero(masses)[np.argsort(places[masses > 0])]
        return places[kept], masses[kept]

    far = ~(reduced | as_they_are)
    left_out = float(weights[far].sum() + np.exp(_LOG_NEGLIGIBLE) / 10)
    rule = Rule(*of_order(_ORDER), *of_order(_CHECK_ORDER), left_out)
    far &= u > edges[-1]
    long = np.append(rule.nodes, nodes[far]), np.append(rule.weights, weights[far])
    return Rules(rule, long, (nodes, weights))


def _largest_error(rule: Rule, studies: Studies) -> float:
    """Of any posterior's cdf in its bulk."""
    median = rule.nodes[np.searchsorted(np.cumsum(rule.weights), 0.5)]
    centres, spreads = studies.conditionals(np.array([median]))
    x = centres + spreads * np.array(_CHECKED_SCORES)[:, None]
    nodes = np.append(rule.nodes, rule.check_nodes)
    signed, gaps = np.append(rule.weights, -rule.check_weights), np.zeros(x.shape)
    for block in blocks(nodes.size, BLOCK_CELLS // studies.y.size):
        means, sds = studies.conditionals(nodes[block])
        gaps += signed[block] @ scipy.special.ndtr((x[:, None] - means) / sds)
    return float(np.abs(gaps).max())
