"""One Gauss rule over the posterior of tau, which serves every other posterior.

Given tau, they are all normal, with a mean and a variance that are smooth in
u = log(1 + tau**2 / v) / 2, where v is the least of their variances at tau = 0.

1. The range of u is cut into panels, within which no conditional changes by much.
2. `rule_for` gives a fine rule for the posterior of tau, with many nodes in each panel.
3. `gauss_rules` reduces each panel's nodes to a few that average polynomials in u just as well.
4. A rule of a lower order shows the error. If that is too large, the panels are made narrower.

Means and variances also take in the fine rule's nodes beyond the panels, since much of a variance
can come from tau's far tail.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from mixloom import Distribution, storable
from mixloom.kit import Array, gauss_rules, rule_for, survey, warn_accuracy
from mixloom_plugins.meta_analysis.heterogeneity import tail_index
from mixloom_plugins.meta_analysis.normal.studies import Studies

TOLERANCE = 1e-9

# A seed's draws come from the rule's nodes, so they change if any of these does.
_ORDER = 12
_CHECK_ORDER = 9  # near enough to the other that its error does not overstate by far
_WIDEST = 0.8  # in u. The conditionals are analytic to pi / 4 on either side of the real line
_DIVERGENCES = (3.0, 0.3, 0.03)  # across a panel; each is tried until the check is passed
_MOST_HALVINGS = 12  # each takes a panel's divergence down about fourfold
_PROBES = 24  # on each side of the posterior's centre, to find where its mass ends
_LOG_NEGLIGIBLE = -36.0  # 2e-16 of the mass
_CHECKED_SCORES = (-2.0, 0.5, 2.0)  # where each posterior's cdf is checked, in its typical sd

_LIGHT_TAIL_INDEX = 4  # below it, tau's own variance may rest on a tail too far out for the rule


@storable("meta_rule")
@dataclass(frozen=True, eq=False)
class Rule:
    nodes: Array
    weights: Array
    check_nodes: Array
    check_weights: Array
    left_out: float
    """The mass beyond its panels."""

    @property
    def middle(self) -> int:
        """The place of the median among the nodes."""
        return int(np.searchsorted(np.cumsum(self.weights), 0.5))


class OverTau:
    """The `rule` for one posterior of tau, and the averages that need more than it."""

    def __init__(self, tau: Distribution, studies: Studies) -> None:
        self._tau, self._studies, self._tail_index = tau, studies, tail_index(tau)
        growth = 2 if self._tail_index > 2 else 0  # the highest power of tau that is averaged
        if not tau.has_density:
            self._fine = self._long = rule_for(tau, growth)
            self.rule = Rule(*self._fine, *self._fine, 0.0)
            return
        scale = _Scale(float(studies.conditionals(np.zeros(1))[1].min()))
        for divergence in _DIVERGENCES:
            edges = _edges(tau, studies, scale, divergence)
            # Two of the fine rule's panels lie in each of these, so it has enough nodes to reduce.
            marks = scale.to_tau(np.append(edges, (edges[:-1] + edges[1:]) / 2))
            nodes, weights = rule_for(tau, growth, marks)
            self._fine = nodes, weights / weights.sum()
            self.rule, self._long = _reduced(*self._fine, scale, edges)
            if (error := _largest_error(self.rule, studies)) <= TOLERANCE / 10:
                break
        if error > TOLERANCE:
            warn_accuracy(f"The posteriors reached an error of {error:.1e}, not {TOLERANCE:g}.")

    def moments(self) -> Array:
        """Rows of each posterior's mean, its variance, and the order from which none is finite."""
        studies, (nodes, weights) = self._studies, self._long
        overall = np.where(studies.spreading, self._tail_index, np.inf)
        limit = np.append(overall, np.full(studies.y.size, np.inf))
        # Moments are taken about a typical conditional and in its sd, to avoid cancellation.
        [typical_mean], [typical_sd] = studies.conditionals(np.array([self._tau.outline.centre]))
        first, second = np.zeros(limit.size), np.zeros(limit.size)
        for block in studies.blocks(nodes.size):
            means, sds = studies.conditionals(nodes[block])
            shift = (means - typical_mean) / typical_sd
            first += weights[block] @ shift
            second += weights[block] @ (shift**2 + (sds / typical_sd) ** 2)
        has_mean, has_variance = limit > 1, limit > 2
        mean = np.where(has_mean, studies.origin + typical_mean + typical_sd * first, np.nan)
        variance = np.where(has_variance, typical_sd**2 * (second - first**2), np.inf)
        return np.array([mean, np.where(has_mean, variance, np.nan), limit])

    def own_mean_and_sd(self) -> tuple[float, float]:
        """Those of tau itself, which is not smooth in u."""
        tau, (nodes, weights) = self._tau, self._fine
        if tau.has_atoms or self._tail_index < _LIGHT_TAIL_INDEX:
            return float(tau.mean()), float(tau.std())
        mean, unit = weights @ nodes, tau.outline.spread or 1.0
        variance = weights @ ((nodes - mean) / unit) ** 2
        return float(mean), float(unit * np.sqrt(variance))

    def shares(self) -> Array:
        """Each study's share in the posterior mean of mu."""
        studies, (nodes, weights) = self._studies, self._long
        parts = [weights[x] @ studies.shares(nodes[x]) for x in studies.blocks(nodes.size)]
        return np.asarray(np.sum(parts, axis=0))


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


def _reduced(
    nodes: Array, weights: Array, scale: _Scale, edges: Array
) -> tuple[Rule, tuple[Array, Array]]:
    """The rule; and its nodes and weights together with the fine rule's in the far tail."""
    u = scale.to_u(nodes)
    panel = np.searchsorted(edges[1:-1], u)
    inside = (u >= edges[0]) & (u <= edges[-1])
    counts = np.bincount(panel[inside], minlength=edges.size)
    reduced = inside & (counts[panel] > _ORDER)
    as_they_are = ~reduced & (inside | (weights > np.exp(_LOG_NEGLIGIBLE)))
    used, groups = np.unique(panel[reduced], return_inverse=True)

    def of_order(order: int) -> tuple[Array, Array]:
        places, masses = gauss_rules(groups, u[reduced], weights[reduced], order)
        places = scale.to_tau(places.clip(edges[used, None], edges[used + 1, None]))
        places = np.append(places, nodes[as_they_are])
        masses = np.append(masses, weights[as_they_are])
        kept = np.flatnonzero(masses)[np.argsort(places[masses > 0])]
        return places[kept], masses[kept]

    far = ~(reduced | as_they_are)
    left_out = float(weights[far].sum() + np.exp(_LOG_NEGLIGIBLE) / 10)
    rule = Rule(*of_order(_ORDER), *of_order(_CHECK_ORDER), left_out)
    far &= u > edges[-1]
    return rule, (np.append(rule.nodes, nodes[far]), np.append(rule.weights, weights[far]))


def _largest_error(rule: Rule, studies: Studies) -> float:
    """Of any posterior's cdf in its bulk."""
    centres, spreads = studies.conditionals(rule.nodes[[rule.middle]])
    x = centres + spreads * np.array(_CHECKED_SCORES)[:, None]
    nodes = np.append(rule.nodes, rule.check_nodes)
    signed, gaps = np.append(rule.weights, -rule.check_weights), np.zeros(x.shape)
    for block in studies.blocks(nodes.size):
        means, sds = studies.conditionals(nodes[block])
        gaps += signed[block] @ scipy.special.ndtr((x[:, None] - means) / sds)
    return float(np.abs(gaps).max())
