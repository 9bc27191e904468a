"""The upper tail of a sampled function, to a relative error, however small the probability is.

The function's arguments are *scores*: independent standard normal variables.

1. Subset simulation (Au and Beck, 2001) climbs through levels, each about a quarter as likely as
   the last. It finds where the scores lie that pass a level. Draws with a wider spread look for
   any other such region.
2. A mixture of normals is fitted to those scores, and improved by the cross-entropy method
   (Rubinstein and Kroese, 2004).
3. Importance sampling from that mixture, by quasi-Monte Carlo, gives the tail up to the next level.
   Only this step's values count, so the first two cannot bias them.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy

from mixloom.numerics.arrays import Array, log_sum
from mixloom.numerics.sampling import REPLICATES, Replicates, Sampler, error_of_mean
from mixloom.numerics.work import charge, work_done

TARGET = 0.008
"""The relative error at which sampling stops."""
_PASSING_SHARE = 0.25  # of the chains pass each level: enough to restart all from them
_MOST_LEVELS = 28  # which reach a probability of 1e-17
_CHAINS = 2048  # so a region with 1% of a level's mass keeps about twenty
_MOVES = 8  # of each chain at each level, so that copies of one start part ways
_FIRST_STEP, _LONGEST_STEP = 0.4, 0.95  # the sd of a move's fresh noise; 1 would forget the start
_BEST_ACCEPTANCE = 0.4  # the usual aim for a random walk in few dimensions
_EXPLORERS = 2**15  # draws that look for regions which the chains have lost
_EXPLORING_SPREADS = (1.5, 2.0, 3.0, 4.0)  # the widest often reaches 8 sds
_REGIONS = (1, 12)  # how many normals are tried; in many dimensions, one is easier to fit
_K_MEANS_ROUNDS = 8  # the clusters only start a fit, so they need not settle
_PILOT_SIZE = 2**14  # draws, to which a proposal is fitted again
_PILOT_ROUNDS = 3  # the cross-entropy method gains most in its first few
_LEAST_WEIGHT = 0.005  # of a region, so that one that was underrated is still visited
_WIDER = 1.6  # a fitted variance is widened, since too narrow a proposal has huge weights
_FITTED_SHARE = 0.7  # of a proposal. The other two parts guard against a fit that is too narrow:
_STANDARD_SHARE = 0.27  # normals of unit variance at the fitted means,
_WIDE_SHARE = 0.03  # and one wide normal around 0
_FIRST_SIZE = 2**11  # of a replicate. Sobol's points need a power of two
_MOST_SIZE = 2**17  # two million draws in all
_MOST_WORK = 1.2e8  # about two seconds


class Weighted(NamedTuple):
    """Draws in rising order, each with its weight and its replicate."""

    values: Array
    weights: Array
    replicate: Array

    def tails(self, x: Array, *, inclusive: bool = False) -> Array:
        """The weight beyond each x, with a row for each replicate."""
        tails = np.empty((REPLICATES, x.size))
        for k in range(REPLICATES):
            rows = self.replicate == k
            beyond = np.append(np.cumsum(self.weights[rows][::-1])[::-1], 0.0)
            tails[k] = beyond[self.values[rows].searchsorted(x, "left" if inclusive else "right")]
        return tails

    def distance_to(self, x: float, share: float) -> float:
        """How much further on the tail has fallen to this share of what it is at x."""
        beyond = np.cumsum(self.weights[::-1])[::-1]
        start = beyond.take(self.values.searchsorted(x), mode="clip")
        return float(self.values.take((-beyond).searchsorted(-share * start), mode="clip") - x)

    def means(self, terms: Array) -> Array:
        """Each replicate's weighted sum of `terms`, which has one for each draw."""
        return np.bincount(self.replicate, self.weights * terms, REPLICATES)


class _Draws(NamedTuple):
    """Rows of scores, and the function's value at each."""

    scores: Array
    values: Array

    def above(self, level: float) -> "_Draws":
        passes = self.values > level
        return _Draws(self.scores[passes], self.values[passes])


class RareTail:
    """Weighted samples for the upper tail of `sign` times the sampler's values, level by level."""

    def __init__(self, sampler: Sampler, sign: int) -> None:
        self._sampler, self._sign = sampler, sign
        generator = np.random.default_rng(1)
        spreads = np.resize(_EXPLORING_SPREADS, (_EXPLORERS, 1))
        scores = spreads * generator.standard_normal((_EXPLORERS, sampler.dimension))
        self._explorers = _Draws(scores, self._values(scores, generator))
        scores = generator.standard_normal((_CHAINS, sampler.dimension))
        self._chains = _Draws(scores, self._values(scores, generator))
        self._levels: list[float] = []
        self._seeds: list[Array] = []  # for each level, scores that pass it
        self._samples: dict[int, Weighted] = {}

    def sample_for(self, x: float) -> Weighted | None:
        """The sample that serves the tail at x; None if x is in the bulk."""
        while (not self._levels or self._levels[-1] < x) and self._climb():
            pass
        level = int(np.searchsorted(self._levels, x)) - 1
        return None if level < 0 else self._sample(level)

    def sample_with(self, probability: float) -> Weighted | None:
        """The sample that serves the quantile with this tail; None if there is no level."""
        level = max(int(np.log(probability) / np.log(_PASSING_SHARE)) - 1, 0)
        while len(self._levels) <= level and self._climb():
            pass
        if not self._levels:
            return None
        level = min(level, len(self._levels) - 1)
        while level and self._tail_at(level, level) < probability:
            level -= 1
        while (level + 1 < len(self._levels) or self._climb()) and (
            self._tail_at(level, level + 1) > probability
        ):
            level += 1
        return self._sample(level)

    def _tail_at(self, sample: int, level: int) -> float:
        """The probability of passing level number `level`, by sample number `sample`."""
        return float(self._sample(sample).tails(np.array([self._levels[level]])).mean())

    def _values(self, scores: Array, generator: "np.random.Generator") -> Array:
        values = self._sampler.values(scores, generator, may_stray=True)
        return np.asarray(np.fmax(self._sign * values, -np.inf))

    def _climb(self) -> bool:
        """Add the next level, if anything is known to pass it."""
        if len(self._levels) == _MOST_LEVELS:
            return False
        generator = np.random.default_rng([2, len(self._levels)])
        level = float(np.quantile(self._chains.values, 1 - _PASSING_SHARE, method="lower"))
        starts = self._chains.above(level)
        if not starts.values.size:
            starts = self._explorers.above(level)
        if not starts.values.size:
            return False
        self._chains = self._moved(starts, level, generator)
        self._levels.append(level)
        self._seeds.append(self._chains.scores)
        return True

    def _moved(self, starts: _Draws, level: float, generator: "np.random.Generator") -> _Draws:
        """Chains from these starts, moved towards the normal law given that it passes the level.

        A Crank-Nicolson proposal keeps the normal law, so any that passes the level is accepted.
        """
        rows = np.resize(generator.permutation(starts.values.size), _CHAINS)
        scores, values, step = starts.scores[rows], starts.values[rows], _FIRST_STEP
        for _ in range(_MOVES):
            noise = generator.standard_normal(scores.shape)
            proposed = np.sqrt(1 - step**2) * scores + step * noise
            reached = self._values(proposed, generator)
            passes = reached > level
            scores[passes], values[passes] = proposed[passes], reached[passes]
            step = min(step * np.exp(2 * (passes.mean() - _BEST_ACCEPTANCE)), _LONGEST_STEP)
        return _Draws(scores, values)

    def _sample(self, level: int) -> Weighted:
        if level not in self._samples:
            if level + 1 == len(self._levels):
                self._climb()
            generator = np.random.default_rng([3, level])
            self._samples[level] = self._sampled(self._proposal(level, generator), level, generator)
        return self._samples[level]

    def _proposal(self, level: int, generator: "np.random.Generator") -> "_Proposal":
        """Step 2: of the mixtures fitted on the way, the one with the least variance."""
        threshold, seeds = self._levels[level], self._seeds[level]
        explorers = self._explorers.above(threshold)
        if explorers.values.size:
            moved = self._moved(explorers, threshold, generator)
            seeds = np.vstack([seeds, moved.scores[: _CHAINS // 2]])
        tried = []
        for regions in _REGIONS:
            proposal = _fitted(seeds, np.eye(regions)[_clusters(seeds, regions, generator)])
            for _ in range(_PILOT_ROUNDS):
                uniforms = generator.random((_PILOT_SIZE, self._sampler.dimension + 1))
                scores = proposal.scores(uniforms)
                scores = scores[self._values(scores, generator) > threshold]
                if len(scores) <= regions:
                    tried.append((np.inf, proposal))
                    break
                # The mean square of the weights is what the estimate's variance grows with.
                tried.append((float(log_sum(2 * proposal.log_weights(scores))), proposal))
                proposal = _fitted(scores, proposal.memberships(scores))
        _, best = min(tried, key=lambda trial: trial[0])
        return best

    def _sampled(
        self, proposal: "_Proposal", level: int, generator: "np.random.Generator"
    ) -> Weighted:
        """Step 3: a sample that doubles until the tail is accurate at this level and the next."""
        served = np.array(self._levels[level : level + 2])
        lowest = served[0] - np.ptp(served)  # a density needs some draws on either side
        points = Replicates(self._sampler.dimension + 1, generator)
        kept: list[tuple[Array, Array, Array]] = []
        size, started = 0, work_done()
        while True:
            more = size or _FIRST_SIZE
            scores = proposal.scores(points.uniforms(more))
            values = self._values(scores, generator)
            rows = np.flatnonzero(values >= lowest)
            kept.append((values[rows], np.exp(proposal.log_weights(scores[rows])), rows // more))
            size += more
            values, weights, replicate = map(np.concatenate, zip(*kept, strict=True))
            order = np.argsort(values)
            sample = Weighted(values[order], weights[order] / size, replicate[order])
            tails = sample.tails(served)
            is_accurate = (error_of_mean(tails) <= TARGET * tails.mean(axis=0)).all()
            is_too_dear = 2 * (work_done() - started) > _MOST_WORK
            if is_accurate or is_too_dear or size >= _MOST_SIZE:
                return sample


class _Proposal(NamedTuple):
    """A mixture of normals. `factors` turn standard scores into each one's deviations."""

    weights: Array
    means: Array
    factors: Array

    def scores(self, uniforms: Array) -> Array:
        """A draw for each row of uniforms, whose first column picks the component."""
        charge(uniforms.size * (2 + uniforms.shape[1] / 50))
        chosen = np.cumsum(self.weights)[:-1].searchsorted(uniforms[:, 0])
        scores = np.asarray(scipy.special.ndtri(uniforms[:, 1:]))
        for k, (mean, factor) in enumerate(zip(self.means, self.factors, strict=True)):
            rows = np.flatnonzero(chosen == k)
            scores[rows] = mean + scores[rows] @ factor.T
        return scores

    def _log_terms(self, scores: Array) -> Array:
        charge(self.weights.size * (len(scores) + scores.size * (0.1 + scores.shape[1] / 200)))
        terms = np.empty((self.weights.size, len(scores)))
        for k, (mean, factor) in enumerate(zip(self.means, self.factors, strict=True)):
            standard = (scores - mean) @ np.linalg.inv(factor).T
            squares = np.einsum("ij,ij->i", standard, standard)
            terms[k] = np.log(self.weights[k]) - np.linalg.slogdet(factor)[1] - squares / 2
        return terms

    def log_weights(self, scores: Array) -> Array:
        """The log ratio of the standard normal density to this one, at each row."""
        return np.asarray(-(scores**2).sum(axis=1) / 2 - log_sum(self._log_terms(scores), axis=0))

    def memberships(self, scores: Array) -> Array:
        """Each draw's importance weight, shared out among the regions."""
        fitted, standard = np.split(self._log_terms(scores)[:-1], 2)
        shares = scipy.special.softmax(np.logaddexp(fitted, standard), axis=0).T
        return np.asarray(shares * scipy.special.softmax(self.log_weights(scores))[:, None])


def _clusters(scores: Array, count: int, generator: "np.random.Generator") -> Array:
    """Each row's cluster by k-means, from starts far apart (Arthur and Vassilvitskii, 2007)."""
    centres = scores[:1]
    for _ in range(count - 1):
        distances = scipy.spatial.distance.cdist(scores, centres, "sqeuclidean").min(axis=1) + 1e-12
        chosen = generator.choice(len(scores), p=distances / distances.sum())
        centres = np.vstack([centres, scores[chosen]])
    for _ in range(_K_MEANS_ROUNDS):
        nearest = scipy.spatial.distance.cdist(scores, centres, "sqeuclidean").argmin(axis=1)
        centres = np.array([scores[nearest == k].mean(axis=0) for k in np.unique(nearest)])
    return np.asarray(nearest)


def _shrunk(estimate: Any, simpler: Any, odds: float) -> Any:
    """The weighted mean of the two, with these odds on the estimate."""
    return (odds * estimate + simpler) / (odds + 1)


def _fitted(scores: Array, memberships: Array) -> _Proposal:
    """The proposal for these scores; `memberships` has a column of weights for each region.

    A covariance is shrunk towards simpler ones, as far as its draws are too few to show it.
    """
    dimension = scores.shape[1]
    totals, identity = memberships.sum(axis=0), np.eye(dimension)
    means, factors = [], []
    for shares in (memberships[:, totals > 0] / totals[totals > 0]).T:
        mean = shares @ scores
        deviations = scores - mean
        covariance = (deviations.T * shares) @ deviations
        draws = 1 / (shares @ shares)  # the effective number
        # A variance, a diagonal and a matrix have ever more numbers, and need ever more draws.
        overall = _shrunk(np.trace(covariance) / dimension, 1.0, draws / 10)
        diagonal = _shrunk(np.diag(covariance), overall, draws / (4 * dimension))
        covariance = _shrunk(covariance, np.diag(diagonal), draws / (4 * dimension**2))
        variances, axes = np.linalg.eigh(covariance)
        # The first of Sobol's coordinates are the most even. They go to the axes that point most
        # nearly at the region, along which the weights change fastest.
        order = np.argsort(-np.abs(axes.T @ mean))
        unlike_standard = np.minimum(np.abs(np.log(variances)), 1)
        widened = variances * _WIDER ** (unlike_standard / np.sqrt(dimension))
        means.append(mean)
        factors.append((axes * np.sqrt(widened))[:, order])
    weights = np.maximum(totals[totals > 0] / totals.sum(), _LEAST_WEIGHT)
    weights /= weights.sum()
    radius = np.sqrt(1 + min(mean @ mean for mean in means) / dimension)
    return _Proposal(
        np.concatenate([_FITTED_SHARE * weights, _STANDARD_SHARE * weights, [_WIDE_SHARE]]),
        np.array([*means, *means, np.zeros(dimension)]),
        np.array([*factors, *[identity] * len(means), radius * identity]),
    )
