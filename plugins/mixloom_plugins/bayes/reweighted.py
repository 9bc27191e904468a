"""A prior times a likelihood, where they are not conjugate: by quadrature, or atom by atom.

The data may lie far from the prior, so the posterior is first looked for at every scale. That scan
also shows where the likelihood starts or stops. The law is then an `Unnormalised` density, whose
likelihood comes from a `BulkTable` if it is slow.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from mixloom import Distribution, storable
from mixloom.kit import (
    TINY,
    Array,
    Atoms,
    Estimate,
    Kind,
    Query,
    Route,
    Unnormalised,
    first_crossing,
    log_sum,
    survey,
    warn_accuracy,
    zoom_maximum,
)
from mixloom_plugins.bayes.bulk_table import BulkTable
from mixloom_plugins.bayes.likelihood import Likelihood

# Where to look.
_PRIOR_POINTS = 48  # on each side of its centre
_OBSERVED_POINTS = 33  # quantiles of the data, near one of which a location must lie
# From 0 and from the prior's ends: four to a decade at ordinary scales, and sparse beyond those.
_DISTANCES = 10.0 ** np.r_[-300:-12:24, -12:12:0.25, 12:300:24]
_THINNING = 4  # a dear likelihood is scanned at so many times fewer places
_ZOOM_POINTS = 33  # each zoom narrows the search for a possible value sixteenfold
_MOST_ZOOMS = 10  # and so to 1e-12 of a step of the scan

_LOG_UNLIKELY = -30.0  # in less of the prior than this, a missing law is put down to overflow
_LOG_VANISHED = -720.0  # beside the heaviest atom: no float shows a lighter one
_LOG_OVERFLOWING = 1e6 * _LOG_VANISHED  # beside the peak: one that stops here has overflowed
_SPARE_OBSERVATIONS = 10  # so that a few observations still allow for a deep tail
_SLOW = 1000  # a likelihood of this cost gets a table
_FAR_TAIL = 1e-13  # a quantile further out lies beyond a dear likelihood's table
_FIRST_ATOMS = 256  # on each side of the peak; they are doubled until the posterior has vanished
_MOST_ATOMS = 2**21  # bounds the memory


def places_to_look(prior: Distribution, likelihood: Likelihood) -> Array:
    """Latents to scan: across the prior, at the data, and at every scale."""
    lower, upper = prior.support()
    observed = np.quantile(likelihood.observed, np.linspace(0, 1, _OBSERVED_POINTS))
    parts = [survey(prior, _PRIOR_POINTS), observed, -_DISTANCES, _DISTANCES]
    x = np.unique(np.concatenate([*parts, lower + _DISTANCES, upper - _DISTANCES]))
    return np.asarray(x[(x > lower) & (x < upper)][:: _THINNING if likelihood.is_dear else 1])


def _with_a_possible_place(x: Array, likelihood: Likelihood) -> Array:
    """The places x, with more added if the data are impossible at all of them.

    Many observations may leave only a narrow stretch. It lies near where most are possible.
    """
    if (likelihood.roughly(x).log_value > -np.inf).any():
        return x
    near = x
    for _ in range(_MOST_ZOOMS):
        counts = likelihood.count_possible(near)
        if not counts.any() or (likelihood.roughly(near).log_value > -np.inf).any():
            break
        best = np.flatnonzero(counts == counts.max())
        lower, upper = near.take([best[0] - 1, best[-1] + 1], mode="clip")
        near = np.linspace(lower, upper, _ZOOM_POINTS)
    return np.union1d(x, near)


def _check_the_law_exists(likelihood: Likelihood, x: Array, logs: Array, log_masses: Array) -> None:
    """Raise an error if the model is no law at some x where the prior has mass to speak of."""
    if (missing := x[np.isnan(logs) & (log_masses > _LOG_UNLIKELY)]).size:
        likelihood.checked(missing[0])


def reweighted_density(prior: Distribution, likelihood: Likelihood) -> "Reweighted | None":
    """The posterior under a continuous prior; None if the data are impossible under it."""
    x = _with_a_possible_place(places_to_look(prior, likelihood), likelihood)
    logs, of_prior = likelihood.roughly(x).log_value, prior.answer("pdf", x).value
    _check_the_law_exists(likelihood, x, logs, of_prior + np.log(np.gradient(x)))
    if not (logs + of_prior > -np.inf).any():
        return None
    # Where an observation's range depends on the latent, the likelihood starts or stops at once.
    possible = logs != -np.inf
    turns = np.flatnonzero(np.diff(possible))
    if likelihood.is_dear:  # one that lies so far out is a formula's underflow
        heights = logs + of_prior
        beside = np.fmax(heights[turns], heights[turns + 1])
        depth = _LOG_UNLIKELY * (likelihood.observed.size + _SPARE_OBSERVATIONS)
        turns = turns[beside > np.nanmax(heights) + depth]
    before = possible[turns]

    def has_turned(rows: Array, at: Array) -> Array:
        return np.where(
            (likelihood.roughly(at).log_value != -np.inf) == before[rows], -np.inf, np.inf
        )

    if not turns.size:
        return Reweighted(prior, likelihood, *prior.support(), np.empty(0))
    edges = first_crossing(has_turned, x[turns], x[turns + 1])
    edges = np.where(before, np.nextafter(edges, -np.inf), edges)
    is_sharp = likelihood.roughly(edges).log_value > np.nanmax(logs) + _LOG_OVERFLOWING
    lower, upper = prior.support()
    lower = edges[0] if edges.size and is_sharp[0] and not possible[0] else lower
    upper = edges[-1] if edges.size and is_sharp[-1] and not possible[-1] else upper
    return Reweighted(prior, likelihood, float(lower), float(upper), edges[is_sharp])


@storable("reweighted")
class Reweighted(Unnormalised):
    """The prior times the likelihood, which starts or stops abruptly at the `edges`."""

    def __init__(
        self, prior: Distribution, likelihood: Likelihood, lower: float, upper: float, edges: Array
    ) -> None:
        super().__init__(lower, upper)
        self._prior, self._likelihood, self._edges = prior, likelihood, edges
        self._is_tabulated = likelihood.cost >= _SLOW or likelihood.is_dear
        self._guesses_far_out = self._is_tabulated
        self.rtol = prior.rtol
        self.table_tolerance = max(self.table_tolerance, prior.table_tolerance)
        self.point_cost = Unnormalised.point_cost + self._cost_of("pdf")

    def __repr__(self) -> str:
        likelihood = self._likelihood
        return f"posterior({likelihood!r}, {likelihood.latent}={self._prior.short_text()}, ...)"

    def support(self) -> tuple[float, float]:
        return self._limits

    def routes_for(self, query: Query) -> Iterator[Route]:
        """A user who asks about a far tail gets the likelihood itself there, however dear."""
        yield from super().routes_for(query)
        if query.is_direct and self._guesses_far_out:
            exactly = partial(self._without_guesses.answer, query.kind, log=query.log)
            yield Route("the likelihood itself", exactly)

    def _invert(self, p: Array, from_above: bool) -> Array:
        if (
            self._guesses_far_out
            and self._likelihood.is_dear
            and np.minimum(p, 1 - p).min() < _FAR_TAIL
        ):
            return self._without_guesses.isf(p) if from_above else self._without_guesses.ppf(p)
        return super()._invert(p, from_above)

    @cached_property
    def _without_guesses(self) -> "Reweighted":
        """The same law, with what is already known of it, but asking the likelihood everywhere."""
        twin = Reweighted(self._prior, self._likelihood, *self._limits, self._edges)
        vars(twin).update(
            _guesses_far_out=False,
            outline=self.outline,
            _table=self._table,
            _normaliser=self._normaliser,
        )
        return twin

    def _cost_of(self, kind: Kind) -> float:
        return self._likelihood.cost + self._prior.point_cost if kind == "pdf" else self.point_cost

    def _log_kernel(self, x: Array) -> Estimate:
        found = self._prior.answer("pdf", x).estimate()
        logs, errors = found.log_value.copy(), found.error + np.zeros(x.size)
        rows = np.flatnonzero(logs > -np.inf)
        own = self._log_likelihood(x[rows])
        logs[rows] += own.log_value
        errors[rows] += own.error
        return Estimate(logs, errors)

    def _log_likelihood(self, x: Array) -> Estimate:
        """A slow likelihood comes from a table wherever that fits."""
        if not self._is_tabulated:
            return self._likelihood(x)
        logs, errors = self._table.estimate(x, self.rtol, guesses=self._guesses_far_out)
        if (rows := np.flatnonzero(np.isnan(logs))).size:
            logs[rows], errors[rows] = self._likelihood(x[rows])
        return Estimate(logs, errors)

    @cached_property
    def _table(self) -> BulkTable:
        return BulkTable(self._prior, self._likelihood, self._limits, self._places_to_look())

    def _places_to_look(self) -> Array:
        x = places_to_look(self._prior, self._likelihood)
        lower, upper = self._limits
        if (lower, upper) == self._prior.support():
            return x
        distances = _DISTANCES[:: _THINNING if self._likelihood.is_dear else 1]
        x = np.concatenate([x, lower + distances, upper - distances])
        return np.asarray(x[(x > lower) & (x < upper)])

    def _scan(self) -> Array:
        return self._table.seen if self._is_tabulated else self._places_to_look()

    def _known_kinks(self) -> Array:
        return np.concatenate([self._prior.outline.kinks, self._edges, self._likelihood.corners])

    def _state(self) -> dict[str, Any]:
        lower, upper = self._limits
        given = {"prior": self._prior, "likelihood": self._likelihood, "edges": self._edges}
        return given | {"lower": lower, "upper": upper}


def reweighted_atoms(
    prior: Distribution, likelihood: Likelihood
) -> tuple[Distribution, float] | None:
    """The posterior and the log evidence, or None if no atom could have given the data."""

    def log_terms(atoms: Array) -> Array:
        masses = prior.answer("pmf", atoms).estimate()
        logs, errors = masses.times(likelihood(atoms))
        _check_the_law_exists(likelihood, atoms, logs, masses.log_value)
        logs = np.where(logs < np.inf, logs, -np.inf)
        shares = np.nan_to_num(np.exp(logs - log_sum(logs)))
        Estimate(np.zeros(1), np.nansum(shares * errors)).checked("A posterior", prior.rtol)
        return logs

    atoms = prior.list_atoms(TINY)
    steps = np.diff(atoms)
    if (atoms[0], atoms[-1]) != prior.support() and steps.size and np.allclose(steps, steps[0]):
        atoms = _across_the_peaks(prior, likelihood, log_terms, atoms, steps[0])
    logs = log_terms(atoms)
    if logs.max() == -np.inf:
        return None
    return Atoms(atoms, np.exp(logs - logs.max())), float(log_sum(logs))


def _across_the_peaks(
    prior: Distribution,
    likelihood: Likelihood,
    log_terms: Callable[[Array], Array],
    listed: Array,
    step: float,
) -> Array:
    """The atoms that hold the posterior, which may lie beyond those `listed` for the prior."""
    x = np.union1d(prior.nearest_atom(places_to_look(prior, likelihood)), listed[[0, -1]])
    x = x[np.abs(x) < step * 2**52]
    if (logs := log_terms(x)).max() == -np.inf:
        return listed

    def at_nearest(_: Array, points: Array) -> Array:
        return np.asarray(log_terms(prior.nearest_atom(points.ravel())).reshape(points.shape))

    beside = x.take(logs.argmax() + np.array([-1, 1]), mode="clip")
    peak, height = zoom_maximum(at_nearest, beside[:1], beside[1:])
    heavy = np.append(x[logs > height[0] + 2 * _LOG_UNLIKELY], peak)
    middle, reach = prior.nearest_atom(peak)[0], _FIRST_ATOMS
    while True:
        ends = prior.nearest_atom(middle + step * np.array([-reach, reach]))
        beyond = np.where(np.isin(ends, prior.support()), -np.inf, log_terms(ends) - height[0])
        is_covered = ends[0] <= heavy.min() and heavy.max() <= ends[1]
        if (beyond.max() < _LOG_VANISHED and is_covered) or 2 * reach >= _MOST_ATOMS:
            break
        reach *= 2
    if not is_covered or beyond.max() + np.log(reach) > np.log(prior.rtol):
        warn_accuracy(
            f"The posterior goes on beyond the {2 * reach:,} atoms that were summed. "
            "Use a continuous prior, or one with a lighter tail."
        )
    return prior.nearest_atom(ends[0] + step * np.arange(round((ends[1] - ends[0]) / step) + 1))
