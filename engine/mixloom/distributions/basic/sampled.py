"""The last resort: any law from its draws alone, with errors that say how rough they are.

In the bulk, the cdf's normal score is a monotone cubic through the quantiles of quasi-random draws.
Where that is not good to 1%, a user's query goes on to importance sampling (`rare_events`). Other
laws and strategies, which ask at every scale, get the bulk alone. The draws come in independent
replicates, whose scatter gives the errors. A doubt is an absolute error.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import TypeVar

import numpy as np
import scipy

from mixloom.distributions.core import operators
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.generic.lattices import nearest_of
from mixloom.distributions.generic.tails import complement
from mixloom.distributions.outline import Outline
from mixloom.distributions.routes.answers import Kind, Query
from mixloom.distributions.routes.router import Route
from mixloom.distributions.routes.supervision import SAMPLED_TOLERANCE
from mixloom.distributions.tables.table import DensityTable
from mixloom.numerics.arrays import Array, Function
from mixloom.numerics.estimates import Estimate, report, with_inner_error
from mixloom.numerics.rare_events import RareTail, Weighted
from mixloom.numerics.roots import first_crossing
from mixloom.numerics.sampling import REPLICATES, SIGMAS, Replicates, Sampler, Scores, error_of_mean
from mixloom.numerics.work import OutOfWork, unmetered, within, work_done

_FIRST_SIZE = 2**4  # draws in a replicate: few, since one draw may be very slow
_MOST_SIZE = 2**15  # it doubles up to this, which is half a million draws in all
_BULK_WORK = 4e7  # about a second
_MOST_WORK = 3e8  # for any one step: about twice a query's budget
_LEAST_FOR_TAILS = 2**10  # if it could not afford so many, it cannot afford importance sampling
_KNOTS = 161  # of the cubic, a twentieth apart in their normal scores
_LAST_SCORE = 4.0  # only a dozen or so draws lie beyond it
_DRAWS_IN_A_BIN = 256  # the log of a bin's width is then biased by 0.002 at most
_CLOSEST_KNOTS = 1e-100  # between closer ones, a cubic's coefficients can overflow
_STRIDES = (20, 10, 5, 2, 1)  # every so many knots are tried in turn
_LEAST_REPEATS = 4  # a value that is drawn so often is an atom
_FALLS = (0.9, 0.8)  # of a tail, over the two stretches that give its slope
_IN_A_TAIL = 0.1  # below this probability, importance sampling is the better way


_Result = TypeVar("_Result")


class Sampled(Distribution):
    """`model` turns standard normal scores into draws. Its support lies between the `ends`."""

    rtol = SAMPLED_TOLERANCE
    point_cost = 5.0
    is_sampled = True

    def __init__(
        self, model: Callable[[Scores], Array], ends: tuple[float, float], is_discrete: bool = False
    ) -> None:
        self._model, self._ends = model, ends
        self._sampler = _apart(partial(Sampler, model))
        self._draws = np.sort(_apart(self._bulk_draws), axis=1)
        self._tails: dict[int, RareTail] = {}
        distinct, counts = np.unique(self._draws, return_counts=True)
        is_atom = counts >= _LEAST_REPEATS
        if is_discrete or (is_atom.any() and np.count_nonzero(~is_atom) < _KNOTS):
            is_atom[:] = True
        self._atoms = distinct[is_atom]
        self.has_atoms, self.has_density = bool(is_atom.any()), not is_atom.all()

    def _bulk_draws(self) -> Array:
        """A row for each replicate, doubled in length for as long as the work allows."""
        generator, started = np.random.default_rng(0), work_done()
        points, draws = Replicates(self._sampler.dimension, generator), np.empty((REPLICATES, 0))
        while draws.shape[1] < _MOST_SIZE and 2 * (work_done() - started) < _BULK_WORK:
            scores = scipy.special.ndtri(points.uniforms(draws.shape[1] or _FIRST_SIZE))
            more = self._sampler.values(scores, generator).reshape(REPLICATES, -1)
            draws = np.hstack([draws, more])
        return draws

    @cached_property
    def _curve(self) -> "_SmoothCdf":
        return _SmoothCdf(
            [row[~np.isin(row, self._atoms)] for row in self._draws], self._draws.size
        )

    @cached_property
    def largest_error(self) -> float:
        """The largest absolute error of its cdf."""
        with np.errstate(all="ignore"):
            probes = np.quantile(self._draws, np.linspace(0, 1, 1001), method="nearest")
            return float(self._in_bulk("cdf", probes)[1].max())

    def find_outline(self) -> Outline:
        first, centre, third = np.quantile(self._draws, [0.25, 0.5, 0.75], method="nearest")
        marks = self._curve.knots if self.has_density else self._atoms
        spread = third - first or float(np.ptp(self._draws)) or 1.0
        return Outline(*self._ends, centre, spread, marks=marks)

    def routes_for(self, query: Query) -> Iterator[Route]:
        yield Route("quasi-Monte Carlo", partial(self._from_the_bulk, query))
        if query.is_direct:
            yield Route("importance sampling", partial(self._from_the_tails, query.kind))

    def _from_the_bulk(self, query: Query, x: Array) -> Estimate:
        values, doubts = self._in_bulk(query.kind, x)
        errors = np.fmin(doubts / values, 1.0)
        # Where no draw has fallen, 0 is only a guess. Beside a density, a mass of 0 is the rule.
        if query.is_direct and not (query.kind == "pmf" and self.has_density):
            errors[(values <= 0) & (x >= self._ends[0])] = np.inf
        return Estimate(np.log(values.clip(0, None)), errors)

    def _from_the_tails(self, kind: Kind, x: Array) -> Estimate:
        found = Estimate(np.full(x.size, np.nan), np.full(x.size, np.inf))
        below, _ = self._in_bulk("cdf", x)
        is_far = (np.minimum(below, 1 - below) < _IN_A_TAIL) & (x >= self._ends[0])
        for row in np.flatnonzero(is_far & (x <= self._ends[1])):
            at_point = self._in_tail(kind, 1 if below[row] > 0.5 else -1, x[row])
            if at_point is not None and at_point.log_value[0] > -np.inf:
                found.log_value[row], found.error[row] = at_point.log_value[0], at_point.error[0]
        return found

    def _in_bulk(self, kind: Kind, x: Array) -> tuple[Array, Array]:
        """The values, and their absolute errors."""
        values, doubts = self._curve.at(kind, x) if self.has_density else (0 * x, 0 * x)
        if self.has_atoms and kind != "pdf":
            shares = np.empty((REPLICATES, x.size))
            for of_replicate, row in zip(shares, self._draws, strict=True):
                row = row[np.isin(row, self._atoms)]
                before, up_to = (row.searchsorted(x, side) for side in ("left", "right"))
                of_replicate[:] = {"cdf": up_to, "sf": row.size - up_to, "pmf": up_to - before}[
                    kind
                ]
            shares /= self._draws.shape[1]
            values = values + shares.mean(axis=0)
            doubts = doubts + error_of_mean(shares) + SIGMAS / self._draws.size
        return values, doubts

    def _tail(self, side: int) -> RareTail:
        if side not in self._tails:
            self._tails[side] = RareTail(self._sampler, side)
        return self._tails[side]

    def _sample(self, side: int, find: Callable[[RareTail], Weighted | None]) -> Weighted | None:
        """The weighted draws that `find` takes from one tail, or None if they would be too slow."""
        if self._draws.shape[1] < _LEAST_FOR_TAILS:
            return None
        try:
            return _apart(lambda: find(self._tail(side)))
        except OutOfWork:
            return None

    def _in_tail(self, kind: Kind, side: int, x: float) -> Estimate | None:
        """The value at a far point x, by importance sampling above (side 1) or below (side -1)."""
        sample = self._sample(side, lambda tail: tail.sample_for(side * x))
        if sample is None or not sample.values.size:
            return None
        at = np.array([side * x])
        strict, inclusive = sample.tails(at), sample.tails(at, inclusive=True)
        if kind == "pmf":
            return _estimate(inclusive - strict)
        if kind == "pdf":  # from the slope of the log tail, over a short and a longer stretch
            widths = np.array([sample.distance_to(side * x, share) for share in _FALLS])
            before, after = np.log(sample.tails(at - widths)), np.log(sample.tails(at + widths))
            densities = strict * (before - after) / (2 * widths)
            logs, errors = _estimate(densities)
            found = Estimate(logs[:1], errors[:1] + np.ptp(logs) / 2)
            return found if np.isfinite(found.error).all() else None
        outer = _estimate(strict if side > 0 else inclusive)
        if (kind == "sf") == (side > 0):
            return outer
        return complement(outer) if outer.log_value[0] > -np.inf else None

    def _invert(self, p: Array, from_above: bool) -> Array:
        """Quantiles of the draws, or far out of weighted ones. Their errors are their tails'."""
        shares = 1 - p if from_above else p
        tails = np.minimum(p, 1 - p)
        if self.has_atoms:
            x = np.quantile(self._draws, shares, method="inverted_cdf")
        else:
            x = self._curve.quantiles(shares)
        errors = self._in_bulk("cdf", x)[1] / tails
        rough = np.flatnonzero((errors > self.rtol) & (tails < _IN_A_TAIL))
        is_a_grid = p.size > _KNOTS  # of a strategy, and not a user's question about a tail
        for row in () if is_a_grid else rough:
            side = 1 if shares[row] > 0.5 else -1
            sample = self._sample(side, partial(RareTail.sample_with, probability=tails[row]))
            if sample is not None and sample.values.size:
                beyond = np.cumsum(sample.weights[::-1]) / REPLICATES
                at = sample.values[::-1].take([beyond.searchsorted(tails[row])], mode="clip")
                reached = _estimate(sample.tails(at, inclusive=True))
                miss = 0.0 if self.has_atoms else abs(reached.log_value[0] - np.log(tails[row]))
                x[row], errors[row] = side * at[0], reached.error[0] + miss
        report(float(errors.max()), self.rtol, self.short_text)
        return np.asarray(x)

    def mean_of(self, f: Function, beyond: float = -np.inf) -> complex:
        """E f(X), for an f that is 0 up to `beyond`. The error is relative to the mean size."""
        sample = None
        if beyond > -np.inf and (self._draws > beyond).mean() < _IN_A_TAIL:
            sample = self._sample(1, lambda tail: tail.sample_for(beyond))
        if sample is None:
            terms = f(self._draws.ravel()).reshape(self._draws.shape)
            means, size = terms.mean(axis=1), np.abs(terms).mean()
        else:
            means = sample.means(f(sample.values))
            size = np.abs(means).mean()
        report(float(np.fmin(error_of_mean(means) / size, np.inf)), self.rtol, self.short_text)
        return complex(means.mean())

    def entropy_of_density(self) -> float:
        """The mean of -log pdf over the draws.

        It is too high by the smoothed density's divergence from the true one. That bias shows in no
        replicate, so it is measured against the density of a finer histogram.
        """

        def surprise(x: Array) -> Array:
            logs = self.answer("pdf", x).value
            return np.where(np.isfinite(logs), -logs, 0.0)  # it may be 0 at the outermost draws

        entropy = self.mean_of(surprise).real
        bins = max(self._draws.size // _DRAWS_IN_A_BIN, 1)
        edges = np.quantile(self._draws, np.linspace(0, 1, bins + 1))
        by_bins = np.log(np.diff(edges) * bins).mean()
        report(float(2 * abs(entropy - by_bins) / abs(entropy)), self.rtol, self.short_text)
        return entropy

    def find_moment(self, order: int, about: float) -> float:
        return self.mean_of(lambda x: (x - about) ** order).real

    def _cf(self, t: Array) -> Array:
        def at(frequency: float) -> complex:
            return self.mean_of(lambda x: np.exp(1j * frequency * x))

        return np.array([at(frequency) for frequency in t])

    def _shortest(self, confidence: float) -> tuple[float, float]:
        shares = np.linspace(0, 1 - confidence, 10 * _KNOTS)
        if self.has_atoms:
            lower, upper = np.quantile(self._draws, [shares, shares + confidence], method="nearest")
        else:
            lower, upper = (self._curve.quantiles(each) for each in (shares, shares + confidence))
        best = np.argmin(upper - lower)
        report(
            self.largest_error / (1 - confidence + self.largest_error), self.rtol, self.short_text
        )
        return float(lower[best]), float(upper[best])

    def _tabulate(self, floor: float) -> DensityTable | None:
        return None

    def list_atoms(self, tail: float) -> Array:
        return self._atoms

    def nearest_atom(self, x: Array) -> Array:
        return nearest_of(self._atoms, x)

    def sampled(self) -> Distribution:
        return self

    def from_scores(self, scores: Scores) -> Array:
        return self._model(scores)

    def _rvs(self, count: int, generator: "np.random.Generator") -> Array:
        return self._model(Scores(np.empty((count, 0)), generator))


def _apart(compute: Callable[[], _Result]) -> _Result:
    """compute() on a budget of its own, since the query's may be spent.

    The errors of the laws that it consults are dropped: they are far below that of sampling.
    """
    with unmetered(), np.errstate(all="ignore"):
        with_error, ran_out = within(_MOST_WORK, lambda: with_inner_error(compute))
    if with_error is None or ran_out:
        raise OutOfWork
    return with_error[0]


def _estimate(replicates: Array) -> Estimate:
    means = replicates.mean(axis=0)
    return Estimate(np.log(means), np.fmin(error_of_mean(replicates) / means, np.inf))


class _SmoothCdf:
    """A smooth cdf of the draws that are no atoms, out of `count` draws in all.

    1. The knots are quantiles of all the draws. The replicates' spread there is the cdf's noise.
    2. The cubic goes through as few of the knots as keep it within that noise at all of them.
    3. Its error is the noise, plus its misfit at each knot and half way to the next.
    """

    def __init__(self, replicates: list[Array], count: int) -> None:
        pooled = np.sort(np.concatenate(replicates))
        self._share = pooled.size / count
        levels = scipy.special.ndtr(np.linspace(-_LAST_SCORE, _LAST_SCORE, _KNOTS))
        places = np.unique([0, *np.round(levels * (pooled.size - 1)).astype(int), pooled.size - 1])
        gaps = np.diff(pooled[places], prepend=-np.inf)
        places = places[gaps > _CLOSEST_KNOTS * min(np.ptp(pooled), 1.0)]
        self.knots = pooled[places]
        self._shares = (places + 0.5) / pooled.size
        ranks = np.array([row.searchsorted(self.knots) for row in replicates])
        by_replicate = ranks * REPLICATES / pooled.size
        noise = error_of_mean(by_replicate) + SIGMAS / pooled.size
        for stride in _STRIDES:  # the fewest knots that fit, since more would trace the noise
            kept = np.union1d(np.arange(1, places.size - 1, stride), [0, places.size - 1])
            self._scores = scipy.interpolate.PchipInterpolator(
                self.knots[kept], scipy.special.ndtri(self._shares[kept])
            )
            if ((misfit := np.abs(self._cdf(self.knots) - self._shares)) < noise).all():
                break
        # Between two knots it may be off by more than at either, where the density jumps.
        middles = pooled[(places[1:] + places[:-1]) // 2]
        between = np.abs(self._cdf(middles) - (self._shares[1:] + self._shares[:-1]) / 2)
        misfit = np.max([misfit, np.append(between, 0), np.append(0, between)], axis=0)
        self._doubts, self._cells = noise + misfit, self.knots[kept]
        doubts = error_of_mean(np.diff(by_replicate[:, kept])) + 1 / pooled.size
        worst_misfits = np.maximum.reduceat(misfit, kept[:-1])
        self._slope_doubts = (doubts + 2 * worst_misfits) / np.diff(self._cells)

    def _cdf(self, x: Array) -> Array:
        """The cubic's cdf, stretched so that the outermost draws are its ends."""
        lowest, highest = self._shares[[0, -1]]
        scores = self._scores(x.clip(*self.knots[[0, -1]]))
        return np.asarray(((scipy.special.ndtr(scores) - lowest) / (highest - lowest)).clip(0, 1))

    def at(self, kind: Kind, x: Array) -> tuple[Array, Array]:
        """The values, and their absolute errors."""
        if kind == "pmf":
            return np.zeros(x.size), np.zeros(x.size)
        if kind == "pdf":
            inside = x.clip(*self.knots[[0, -1]])
            slopes = scipy.stats.norm.pdf(self._scores(inside)) * self._scores(inside, 1)
            values = np.where(inside == x, slopes / np.ptp(self._shares), 0.0)
            doubts = self._slope_doubts.take(self._cells.searchsorted(x) - 1, mode="clip")
        else:
            values = np.where(
                x >= self.knots[-1], 1.0, np.where(x > self.knots[0], self._cdf(x), 0)
            )
            values = values if kind == "cdf" else 1 - values
            doubts = np.interp(x, self.knots, self._doubts)
        return self._share * values, self._share * doubts

    def quantiles(self, shares: Array) -> Array:
        return first_crossing(
            lambda rows, x: self._cdf(x) - shares[rows],
            *(np.full(shares.size, end) for end in self.knots[[0, -1]]),
        )


operators.add_general(operators.SAMPLED, Sampled)
