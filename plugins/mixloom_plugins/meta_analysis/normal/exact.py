"""The exact posterior of an effect: normal given tau, and averaged over the posterior of tau.

Nearly every value comes from the normal mixture of the shared `rule`. Far in a tail, where that
rule's check fails, adaptive quadrature over tau takes over.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mixloom import Distribution, Guarantee, Table, storable
from mixloom.kit import (
    NORMAL_IQR,
    Approximation,
    Array,
    Batch,
    Estimate,
    Kind,
    Outline,
    Query,
    Route,
    blocks,
    charge,
    expect,
    look_up,
)
from mixloom_plugins.meta_analysis.fields import Labelled, Lazy
from mixloom_plugins.meta_analysis.heterogeneity import missing_moment
from mixloom_plugins.meta_analysis.normal.mixtures import NormalMixtures
from mixloom_plugins.meta_analysis.normal.rule import TOLERANCE, Rule
from mixloom_plugins.meta_analysis.normal.studies import Studies
from mixloom_plugins.meta_analysis.priors import BLOCK_CELLS

GUARANTEE = Guarantee("relative_error", TOLERANCE, proven=False)
_FEW_QUANTILES = 200  # for more, a table of the tail is quicker
_RULE_ERROR = 1e-12  # of the posterior's own weights


@storable("meta_fitted")
@dataclass(frozen=True, eq=False)
class Fitted(Lazy):
    """What all the posteriors of one fit share. Each is a column of the studies' conditionals."""

    studies: Studies
    tau: Distribution
    rule: Rule
    moments: Array
    """As `OverTau.moments` gives them."""

    @cached_property
    def at_nodes(self) -> tuple[Array, Array]:
        """The means and standard deviations at the rule's nodes, and then at those of its check."""
        return self.studies.conditionals(np.append(self.rule.nodes, self.rule.check_nodes))


@storable("meta_exact_posterior")
class ExactPosterior(Distribution):
    """The posterior of an effect, right to 1e-9.

    `nodes`, `weights` and `components` are those of the finite mixture that serves its bulk.
    """

    guarantee = GUARANTEE
    table_tolerance = 1e-11

    def __init__(self, fitted: Fitted, column: int) -> None:
        self.fitted, self.column = fitted, column
        self.nodes, self.weights = fitted.rule.nodes, fitted.rule.weights
        self.point_cost = 4.0 * self.nodes.size

    def __repr__(self) -> str:
        return f"<posterior, from {self.fitted.studies.y.size} studies>"

    @cached_property
    def as_mixture(self) -> Approximation:
        laws = self._laws.take(np.arange(self.nodes.size))
        moved = laws.transformed(np.ones(1), np.array([self.fitted.studies.origin]))
        return Approximation(
            moved, self.weights, self.nodes, Guarantee("kolmogorov", TOLERANCE, proven=False)
        )

    @property
    def components(self) -> list[Distribution]:
        return self.as_mixture.components

    @property
    def table(self) -> Table:
        return self.as_mixture.table

    def from_uniforms(self, u: ArrayLike, v: ArrayLike) -> Array:
        return self.as_mixture.from_uniforms(u, v)

    def support(self) -> tuple[float, float]:
        return -np.inf, np.inf

    def find_outline(self) -> Outline:
        means, sds = (each[: self.nodes.size] for each in (self._laws.loc, self._laws.scale))
        origin, median = self.fitted.studies.origin, self.fitted.rule.middle
        # A spike at tau = 0, or a second peak of tau, can make a narrow peak away from the centre.
        narrowest = sds.argmin()
        marks = origin + means[narrowest] + sds[narrowest] * np.array([-3.0, 0.0, 3.0])
        return Outline(
            -np.inf, np.inf, origin + means[median], NORMAL_IQR * sds[median], np.empty(0), marks
        )

    def routes_for(self, query: Query) -> Iterator[Route]:
        yield Route("weighted sum", partial(self._by_rule, query.kind))
        yield Route("quadrature", partial(self._by_quadrature, query.kind))

    def _by_rule(self, kind: Kind, x: Array) -> Estimate:
        rule, size = self.fitted.rule, self.nodes.size
        values, checks = np.empty(x.size), np.empty(x.size)
        for block in blocks(x.size, BLOCK_CELLS // len(self._laws)):
            terms = self._laws.evaluate(
                kind, x[None, block] - self.fitted.studies.origin, log=False
            )
            values[block] = rule.weights @ terms[:size]
            checks[block] = rule.check_weights @ terms[size:]
        left_out = rule.left_out / (self._laws.scale.min() if kind == "pdf" else 1.0)
        errors = (np.abs(values - checks) + left_out) / values + _RULE_ERROR
        return Estimate(np.log(np.where(errors < 1, values, np.nan)), errors)

    def _by_quadrature(self, kind: Kind, x: Array) -> Estimate:
        x = x - self.fitted.studies.origin

        def log_f(rows: Array, tau: Array) -> Array:
            at = np.repeat(x[rows], tau.shape[1])[:, None]
            return self._given(tau.ravel()).evaluate(kind, at).reshape(tau.shape)

        return expect(self.fitted.tau, log_f, x.size, bounded=kind != "pdf")

    def _invert(self, p: Array, from_above: bool) -> Array:
        """The mixture's quantiles, wherever the tail gives their probabilities back."""
        if p.size > _FEW_QUANTILES:
            return super()._invert(p, from_above)
        rule, size, tail = self.fitted.rule, self.nodes.size, np.minimum(p, 1 - p)
        # An upper tail is the lower one of the mirror image.
        signs = np.where((p < 0.5) == from_above, -1.0, 1.0)
        means, sds = np.broadcast_arrays(signs[:, None] * self._laws.loc, self._laws.scale)
        x = NormalMixtures(means[:, :size], sds[:, :size], rule.weights).quantiles(tail)
        checks = NormalMixtures(means[:, size:], sds[:, size:], rule.check_weights).cdf(x)
        errors = (np.abs(checks - tail) + rule.left_out) / tail + _RULE_ERROR
        x = self.fitted.studies.origin + signs * x
        if (doubtful := ~(errors < TOLERANCE)).any():
            x[doubtful] = super()._invert(p[doubtful], from_above)
        return np.asarray(x)

    def find_moment(self, order: int, about: float) -> float:
        if (known := known_moment(self.fitted.moments[:, self.column], order, about)) is not None:
            return known

        def log_f(_: Array, tau: Array) -> Array:
            moments = self._given(tau.ravel()).moment(order, about - self.fitted.studies.origin)
            return np.log(moments + 0j).reshape(tau.shape)

        return float(np.exp(expect(self.fitted.tau, log_f, 1).checked("A moment")[0]).real)

    def _cf(self, t: Array) -> Array:
        return self.as_mixture.cf(t)

    def _rvs(self, count: int, generator: "np.random.Generator") -> Array:
        return self.as_mixture.rvs(count, generator)

    def _given(self, tau: Array) -> Batch:
        """The conditionals, less the studies' origin."""
        studies = self.fitted.studies
        distinct, back = np.unique(tau, return_inverse=True)
        means, sds = np.empty((2, distinct.size))
        charge(distinct.size * studies.y.size / 2)
        for block in studies.blocks(distinct.size):
            means[block], sds[block] = (
                each[:, self.column] for each in studies.conditionals(distinct[block])
            )
        return _normals(means[back], sds[back])

    @cached_property
    def _laws(self) -> Batch:
        return _normals(*(each[:, self.column] for each in self.fitted.at_nodes))

    def _state(self) -> dict[str, Any]:
        return {"fitted": self.fitted, "column": self.column}


def known_moment(moments: Iterable[float], order: int, about: float) -> float | None:
    """One that does not exist, or that follows from the mean and the variance."""
    mean, variance, limit = moments
    if order > limit:
        return missing_moment(order)
    if order > 2:
        return None
    return float(mean - about if order == 1 else variance + (mean - about) ** 2)


def _normals(means: Array, sds: Array) -> Batch:
    laws: Batch = look_up("norm")(means, sds)
    return laws


@storable("meta_exact_posteriors")
class ExactPosteriors(Labelled):
    """Several of one fit. What they share is stored only once."""

    def __init__(self, fitted: Fitted, columns: Iterable[int]) -> None:
        super().__init__(ExactPosterior(fitted, column) for column in columns)
        self._fitted = fitted

    def _state(self) -> dict[str, Any]:
        return {"fitted": self._fitted, "columns": [law.column for law in self]}
