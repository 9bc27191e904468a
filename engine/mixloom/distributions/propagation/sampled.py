"""Randomised quasi-Monte Carlo, for a formula with no exact form, and for Sobol's indices.

Several independent scramblings of Sobol's points give the law, and their spread gives its error
(Owen, 1997). The cdf's normal score is a monotone cubic through the draws' quantiles.
"""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import scipy

from mixloom.distributions.core.atoms import Atoms
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.functions.parts import Parts, joined
from mixloom.distributions.outline import Outline
from mixloom.distributions.propagation import graph
from mixloom.distributions.propagation.graph import Input, Node
from mixloom.distributions.routes.answers import Kind, Query
from mixloom.distributions.routes.router import Route
from mixloom.distributions.tables.table import SLOW_LAW
from mixloom.errors import ModelError
from mixloom.numerics.arrays import LEAST_UNIFORM, Array
from mixloom.numerics.estimates import Estimate, report, with_inner_error
from mixloom.numerics.work import unmetered, within
from mixloom.table import Table

REPLICATES, POINTS = 8, 2**16
_MOST_VALUES = 2**23  # of all the inputs together; with more inputs, there are fewer points
_QUANTILE_WORK = 3e7  # under a second
_SIGMAS = 4  # an error is this many standard errors
_KNOTS, _LAST_SCORE = 161, 4.0
_CLOSEST_KNOTS = 1e-100  # between closer ones, a cubic's coefficients can overflow
_STRIDES = (20, 10, 5, 2, 1)  # every so many knots are tried in turn
_LEAST_REPEATS = 4  # a value that is drawn so often is an atom
_ROUGH = 0.1  # a relative error above this warns again, at the query


def draws_of(inputs: list[Input], replicates: int) -> list[dict[Input, Array]]:
    """One set of points for each replicate. A vector has its coordinates along the first axis."""
    count = min(POINTS, 2 ** int(np.log2(_MOST_VALUES / replicates / len(inputs))))
    generator = np.random.default_rng(0)
    cubes = [
        scipy.stats.qmc.Sobol(len(inputs), seed=generator).random(count) for _ in range(replicates)
    ]
    columns = {}
    for each, uniforms in zip(inputs, np.vstack(cubes).T.clip(LEAST_UNIFORM), strict=True):
        columns[each] = np.split(_mapped(each.law, uniforms, generator).T, replicates, axis=-1)
    return [{each: parts[k] for each, parts in columns.items()} for k in range(replicates)]


def _mapped(law: Distribution, uniforms: Array, generator: "np.random.Generator") -> Array:
    """By the quantile function; or, if that is too slow, by plain draws put in the same order."""
    if law.dim > 1:
        return law.rvs(uniforms.size, generator)
    budget = _QUANTILE_WORK if law.point_cost >= SLOW_LAW else np.inf
    found, ran_out = within(budget, lambda: with_inner_error(partial(law.ppf, uniforms))[0])
    if found is not None and not ran_out:
        return np.asarray(found)
    rows = uniforms.reshape(REPLICATES, -1)
    draws = np.sort(law.rvs(rows.shape, generator), axis=1)
    return np.take_along_axis(draws, rows.argsort(axis=1).argsort(axis=1), axis=1).ravel()


def _values(node: Node, given: Mapping[Input, Array]) -> Array:
    values = graph.evaluated(node, given)
    if not (finite := np.isfinite(values)).all():
        at = (f"{each.name} = {x[np.argmin(finite)]:g}" for each, x in given.items() if x.ndim == 1)
        raise ModelError(f"propagate: the formula is undefined or infinite at {', '.join(at)}.")
    return values


def sampled_law(node: Node) -> tuple[Distribution, float]:
    """With an estimate of the largest error of its cdf."""
    with unmetered():
        draws = np.sort([_values(node, given) for given in draws_of(list(node.inputs), REPLICATES)])
    distinct, counts = np.unique(draws, return_counts=True)
    is_atom = counts >= _LEAST_REPEATS
    if is_atom.any() and np.count_nonzero(~is_atom) < _KNOTS * REPLICATES:
        is_atom[:] = True
    parts: Parts = []
    if is_atom.any():
        parts.append((counts[is_atom].sum(), _SampledAtoms(distinct[is_atom], counts[is_atom])))
    if not is_atom.all():
        smooth = [row[~np.isin(row, distinct[is_atom])] for row in draws]
        parts.append((counts[~is_atom].sum(), _Sampled(smooth)))
    law = joined(parts)
    probes = np.quantile(draws, np.linspace(0, 1, 1001), method="nearest")
    shares = np.array([row.searchsorted(probes, side="right") for row in draws]) / draws.shape[1]
    misfit = np.abs(law.answer("cdf", probes, log=False).value - shares.mean(axis=0))
    return law, float((_error_of_mean(shares) + misfit).max())


def _error_of_mean(replicates: Array) -> Array:
    return np.asarray(_SIGMAS * replicates.std(axis=0, ddof=1) / np.sqrt(len(replicates)))


class _SampledAtoms(Atoms):
    rtol = _ROUGH


class _Sampled(Distribution):
    rtol, point_cost = _ROUGH, 5.0

    def __init__(self, replicates: list[Array]) -> None:
        self._replicates = replicates
        pooled = np.sort(np.concatenate(replicates))
        levels = scipy.special.ndtr(np.linspace(-_LAST_SCORE, _LAST_SCORE, _KNOTS))
        places = np.unique([0, *np.round(levels * (pooled.size - 1)).astype(int), pooled.size - 1])
        gaps = np.diff(pooled[places], prepend=-np.inf)
        first = np.flatnonzero(gaps > _CLOSEST_KNOTS * min(np.ptp(pooled), 1.0))
        self._knots = pooled[places[first]]
        self._shares = (places[first] + 0.5) / pooled.size
        own = np.array([row.searchsorted(self._knots) / row.size for row in replicates])
        noise = _error_of_mean(own) + _SIGMAS / pooled.size
        for stride in _STRIDES:  # the fewest knots that fit, since more would trace the noise
            kept = np.union1d(np.arange(1, first.size - 1)[::stride], [0, first.size - 1])
            self._scores = scipy.interpolate.PchipInterpolator(
                self._knots[kept], scipy.special.ndtri(self._shares[kept])
            )
            if ((misfit := np.abs(self._curve(self._knots) - self._shares)) < noise).all():
                break
        self._doubts, self._cells = noise + misfit, self._knots[kept]
        doubts = _error_of_mean(np.diff(own[:, kept])) + 1 / pooled.size
        self._slope_doubts = doubts / np.diff(self._cells)

    def _curve(self, x: Array, *, slope: bool = False) -> Array:
        """The cdf or the density, stretched so that the outermost draws are the ends."""
        scores, (lowest, highest) = self._scores(x), self._shares[[0, -1]]
        if slope:
            return np.asarray(
                scipy.stats.norm.pdf(scores) * self._scores(x, 1) / (highest - lowest)
            )
        return np.asarray((scipy.special.ndtr(scores) - lowest) / (highest - lowest))

    def _describe(self) -> Outline:
        first, centre, third = np.interp([0.25, 0.5, 0.75], self._curve(self._knots), self._knots)
        return Outline(
            self._knots[0], self._knots[-1], centre, third - first, marks=self._knots[1:-1]
        )

    def _routes(self, query: Query) -> Iterator[Route]:
        yield Route("quasi-Monte Carlo", partial(self._interpolated, query.kind))

    def _interpolated(self, kind: Kind, x: Array) -> Estimate:
        if kind == "pdf":
            cells = (self._cells.searchsorted(x) - 1).clip(0, self._cells.size - 2)
            values, doubts = self._curve(x, slope=True), self._slope_doubts[cells]
        else:
            values = self._curve(x) if kind == "cdf" else 1 - self._curve(x)
            doubts = np.interp(x, self._knots, self._doubts)
        return Estimate(np.log(values.clip(0)), doubts / np.abs(values))

    def _moment(self, order: int, about: float) -> float:
        powers = [(row - about) ** order for row in self._replicates]
        means, size = (
            np.array([each.mean() for each in powers]),
            np.abs(np.concatenate(powers)).mean(),
        )
        report(float(_error_of_mean(means) / size), self.rtol, self.short_text)
        return float(means.mean())


def contributions(node: Node, groups: Mapping[str, list[Input]]) -> Table:
    """Sobol's first-order and total indices, by the estimators in Saltelli and others (2010)."""
    inputs = list(node.inputs)
    twins = [Input(each.name, lambda each=each: each.law) for each in inputs]  # type: ignore[misc]
    with unmetered():
        sets = draws_of([*inputs, *twins], 2)
        first = {each: np.concatenate([own[each] for own in sets], axis=-1) for each in inputs}
        second = {
            each: np.concatenate([own[twin] for own in sets], axis=-1)
            for each, twin in zip(inputs, twins, strict=True)
        }
        one, other = _values(node, first), _values(node, second)
        swapped = [
            _values(node, first | {k: second[k] for k in own if k in second})
            for own in groups.values()
        ]
    both = np.append(one, other)
    changes, variance = np.array(swapped) - one, both.var() or np.nan
    total = (changes**2).mean(axis=1) / 2 / variance
    alone = ((other - both.mean()) * changes).mean(axis=1) / variance
    return Table(
        {
            "input": list(groups),
            "first_order": alone.clip(0, total.clip(max=1)),
            "total": total.clip(max=1),
        }
    )
