"""The likelihood of a group: the product of its rows', averaged over the latents that they share.

1. Continuous latents are written in their normal scores, in which each mixing law is a standard
   normal. The integrand is then nearly normal too, and one rule is laid over each group's own peak.
2. If that rule does not settle, or there is a second peak, a single latent is integrated piece by
   piece. With several, the error stands.
3. If a latent has atoms, the outermost is taken alone. At each of its values, go back to 1.

A *cell* is one integral: one group at one row of parameter values. A latent that is *pinned* is
held at a value, and a *free* one is still to be averaged over.
"""

import numpy as np

from mixloom.distributions.lists.bulk.averages import heaviest_atoms, over_ever_more_atoms
from mixloom.distributions.lists.bulk.base import NOTHING, Need, either
from mixloom.distributions.lists.groups.integrand import Cells, Integrand
from mixloom.distributions.lists.law_list import as_bulk
from mixloom.distributions.parametric.broadcasting import Broadcasting
from mixloom.distributions.routes.answers import Kind
from mixloom.numerics.arrays import Array
from mixloom.numerics.estimates import Estimate, total, total_along
from mixloom.numerics.integrals.modes import (
    Peaks,
    PointsIntegrand,
    in_a_team_with,
    integrate_peaks,
    peaks_above,
)
from mixloom.numerics.integrals.quadrature import between, integrate
from mixloom.numerics.integrals.zooming import Bearings, integrate_smooth

_USUAL_NODES = (30, 50, 200)  # for one, two and three latents
_ROUGH_TOLERANCE = 1e-4  # whoever asks for less than this, and does not insist, is searching
_RULES_IN_A_SEARCH = 2  # it strays to values that deserve no more
_OTHER_STARTS = np.array([[-3.0], [-1.0], [1.0], [3.0]])  # normal scores, to find a second peak
_FEWEST_ATOMS = 32  # the first try
_MOST_ATOMS = 2**15  # no single law takes over from a group, so it goes far
_MOST_ATOMS_IN_A_SEARCH = 2**10


class LatentAverage:
    def __init__(self, integrand: Integrand) -> None:
        self.integrand = integrand
        self._last_peaks = Peaks.standard(integrand.groups.number, len(integrand.latents))
        self._have_atoms: dict[str, bool] = {}

    def __call__(self, cells: Cells, need: Need) -> Estimate:
        free = [name for name in self.integrand.latents if name not in cells.pinned]
        if not free:
            return self.integrand(cells, need, np.empty((1, cells.size, 0))).reshape((cells.size,))
        if any(self._has_atoms(name, cells) for name in free):
            return self._over_one(cells, free, need, [])
        over_peaks = self._over_all_peaks if need.insists else self._over_the_last_peaks
        (logs, errors), peaks = over_peaks(cells, len(free), need)
        if len(free) > 1:  # piece by piece, each latent would take hundreds of times the nodes
            return Estimate(logs, errors)
        is_open = errors > need.tolerance if _is_careful(need) else logs == -np.inf
        if (rows := np.flatnonzero(in_a_team_with(is_open, cells.groups) & ~np.isnan(logs))).size:
            own = [each.take(rows) for each in peaks]
            logs[rows], errors[rows] = self._over_one(cells.take(rows), free, need, own)
        return Estimate(logs, errors)

    def cost(self, values: Array) -> float:
        return self.integrand.cost(values) * _USUAL_NODES[len(self.integrand.latents) - 1]

    def at_each(self, cells: Cells, name: str, kind: Kind, places: Array, need: Need) -> Estimate:
        """With this latent pinned on each of a row of places for each cell."""
        many = cells.take(np.arange(cells.size).repeat(places.shape[1]))
        many.pinned[name] = kind, places.ravel()
        return self(many, need).reshape(places.shape)

    def _has_atoms(self, name: str, cells: Cells) -> bool:
        if name not in self._have_atoms:
            self._have_atoms[name] = self.integrand.law_of(name, cells.take(slice(1))).has_atoms
        return self._have_atoms[name]

    # All the continuous latents at once.

    def _over_all_peaks(self, cells: Cells, size: int, need: Need) -> tuple[Estimate, list[Peaks]]:
        """Any other peak that is found from some side counts as an error."""
        starts = np.vstack([np.zeros(size), np.kron(_OTHER_STARTS, np.eye(size))])
        every = np.arange(len(starts) * cells.size)
        guesses = Peaks.standard(every.size, size)._replace(tops=starts.repeat(cells.size, axis=0))
        found = peaks_above(self._log_f(cells.take(every % cells.size), need), guesses)
        first, *others = peaks = [found.take(each) for each in every.reshape(-1, cells.size)]
        logs, errors = integrate_peaks(
            self._log_f(cells, need), first, need.tolerance, cells.groups
        )
        return Estimate(logs, errors + sum(map(first.share_of, others))), peaks

    def _over_the_last_peaks(
        self, cells: Cells, size: int, need: Need
    ) -> tuple[Estimate, list[Peaks]]:
        """A search asks about values near each other, so a group's last peak will mostly do."""
        if cells.pinned:
            return self._over_new_peaks(cells, Peaks.standard(cells.size, size), need)
        peaks, log_f = self._last_peaks.take(cells.groups), self._log_f(cells, need)
        logs, errors = integrate_peaks(
            log_f, peaks, need.tolerance, cells.groups, _RULES_IN_A_SEARCH
        )
        if (rows := np.flatnonzero(in_a_team_with(errors > need.tolerance, cells.groups))).size:
            lost = np.flatnonzero(logs == -np.inf)  # from there, no peak could be found
            peaks.put(lost, Peaks.standard(lost.size, size))
            found, [new] = self._over_new_peaks(cells.take(rows), peaks.take(rows), need)
            logs[rows], errors[rows] = found
            peaks.put(rows, new)
            kept = rows[(cells.trials[rows] == 0) & np.isfinite(new.heights)]
            self._last_peaks.put(cells.groups[kept], peaks.take(kept))
        return Estimate(logs, errors), [peaks]

    def _over_new_peaks(
        self, cells: Cells, guesses: Peaks, need: Need
    ) -> tuple[Estimate, list[Peaks]]:
        log_f, most_rules = self._log_f(cells, need), 0 if _is_careful(need) else _RULES_IN_A_SEARCH
        peaks = peaks_above(log_f, guesses)
        return integrate_peaks(log_f, peaks, need.tolerance, cells.groups, most_rules), [peaks]

    def _log_f(self, cells: Cells, need: Need) -> PointsIntegrand:
        return lambda rows, scores: self.integrand(cells.take(rows), need, scores)

    # The outermost of the free latents alone.

    def _over_one(self, cells: Cells, free: list[str], need: Need, peaks: list[Peaks]) -> Estimate:
        laws = self.integrand.law_of(free[0], cells)
        parts = [self._over_atoms(cells, free[0], laws, need)] if laws.has_atoms else []
        if laws.has_density:
            logs, errors = np.full((2, cells.size), np.nan)
            if (rows := np.flatnonzero(laws.valid())).size:
                own = cells.take(rows)
                bearings = self._bearings(own, free, [each.take(rows) for each in peaks])
                logs[rows], errors[rows] = self._over_density(own, free[0], bearings, need)
            parts.append(Estimate(logs, errors))
        return total(parts)

    def _bearings(self, cells: Cells, free: list[str], peaks: list[Peaks]) -> Bearings:
        lower, upper, centre, spread, kinks = self.integrand.law_of(free[0], cells).outlines()
        places, widths = [centre], [spread]
        for each in peaks:
            scores = each.tops + np.reshape([0, 1], (2, 1, 1)) * np.linalg.norm(each.axes, axis=1)
            top, beside = self.integrand.value_of(free[0], cells, scores)
            places, widths = [*places, top], [*widths, np.abs(beside - top)]
        if len(free) == 1:
            guesses = np.array([centre, centre + np.minimum(spread, upper - centre) / 4])
            kinks = np.hstack([kinks, self.integrand.kinks(free[0], cells, guesses)])
        return Bearings(between(lower, upper, kinks), np.transpose(places), np.transpose(widths))

    def _over_density(self, cells: Cells, name: str, bearings: Bearings, need: Need) -> Estimate:
        def log_f(rows: Array, places: Array, _: object = None) -> Estimate:
            return self.at_each(cells.take(rows), name, "pdf", places, need)

        logs, errors = integrate_smooth(log_f, bearings, need.tolerance, insists=need.insists)
        # There may be a kink that the formula does not show.
        is_open = (errors > need.tolerance) & need.insists
        if (rows := np.flatnonzero(is_open)).size:
            edges, peaks, widths, _ = bearings.take(rows)
            points = between(edges.min(axis=1), edges.max(axis=1), np.hstack([edges, peaks]))
            logs[rows], errors[rows] = integrate(
                lambda some, x: log_f(rows[some], x), points, widths[:, 0], rtol=need.tolerance / 4
            )
        return Estimate(logs, errors)

    def _over_atoms(self, cells: Cells, name: str, laws: Broadcasting, need: Need) -> Estimate:
        valid = np.flatnonzero(laws.valid())

        def sum_of_terms(some: Array, count: int) -> tuple[Estimate, Array]:
            rows = valid[some]
            own = as_bulk(laws.take(rows))
            places, masses, log_rest = heaviest_atoms(own, rows.size, count, need)
            terms = self.at_each(cells.take(rows), name, "pmf", places, need)
            terms = either(masses.log_value == -np.inf, NOTHING, terms)
            found = total_along(terms, axis=1)
            # No other atom is taken to fit the observations better than the best so far.
            best = np.fmax.reduce(terms.log_value - masses.log_value, axis=1)
            rest = np.nan_to_num(np.exp(log_rest + best - found.log_value), nan=1.0)
            return found, np.where(log_rest == -np.inf, 0.0, rest)

        logs, errors = np.full((2, cells.size), np.nan)
        fewest = np.full(valid.size, _FEWEST_ATOMS)
        most = _MOST_ATOMS if _is_careful(need) else _MOST_ATOMS_IN_A_SEARCH
        logs[valid], errors[valid] = over_ever_more_atoms(
            sum_of_terms, fewest, most, need.tolerance
        )
        return Estimate(logs, errors)


def _is_careful(need: Need) -> bool:
    """Whether it is more than a search."""
    return need.insists or need.tolerance <= _ROUGH_TOLERANCE
