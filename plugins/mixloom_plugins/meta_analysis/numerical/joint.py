"""The joint posterior of mu and tau, on panels: first over mu for each tau, and then over tau.

tau is knee * sinh(v), with panels in v. The knee is about the standard error of mu, below which
little depends on tau; or far less if a prior makes small values of tau special. The panels' Gauss
rules then make the posterior a `Grid` of weighted points, over which each effect is averaged.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mixloom import Distribution, storable
from mixloom.kit import (
    TINY,
    Array,
    Atoms,
    Estimate,
    ModelError,
    blocks,
    fast_version,
    log_panels,
    log_sum,
    total,
    total_along,
)
from mixloom_plugins.meta_analysis import priors
from mixloom_plugins.meta_analysis.heterogeneity import tau_posterior
from mixloom_plugins.meta_analysis.normal.studies import Studies
from mixloom_plugins.meta_analysis.numerical.likelihoods import Data

TOLERANCE = 1e-6

_CELLS_AT_ONCE = 2**12  # times the nodes of each, this stays in the processor's cache
_MOST_ATOMS = 10_000  # of a prior, since each takes a row or a column of the grid
_LOG_DROPPED = 1.5 * log_panels.LOG_LEFT_OUT  # a lighter panel shows in no effect's density

# The first panels over mu.
_MU_STEPS = np.array([-9.6, -4.8, 0.0, 4.8, 9.6])  # in standard errors: a normal is then negligible
_PRIOR_STEPS = np.array([-4.0, 0.0, 4.0])  # in spreads: across a prior's bulk

# Those over tau.
_WIDEST = 1.7  # in v: across a wider panel, the effects' densities change too much for its rule
_STEP = 1.5  # between the first edges, which is within that
_CORNER = 1e-7  # in standard errors: so near to a kink or an atom of mu, a density may warn
_POWER_KNEE = 1e-150  # makes v a logarithm, in which a pole or a zero of tau's prior is a line
_LARGEST_TAU = 1e100  # its square is a float
_SETTLED = 1e-3  # an exponent this near to its limit has reached it

LogPanels = log_panels.LogPanels


class Grid(NamedTuple):
    """The posterior, normalised, with a row for each tau. The first rows are in `over_tau`."""

    tau: Array
    weights: Array
    log_likelihoods: Array
    """Of tau, with mu integrated out."""
    over_mu: LogPanels
    """The density of mu, times the row's weight."""
    atoms: Array
    log_masses: Array
    """Of the atoms of mu, likewise."""
    over_tau: LogPanels
    evidence: Estimate


class _Rows(NamedTuple):
    """The integrals over mu at some values of tau."""

    tau: Array
    over_mu: LogPanels
    log_masses: Array
    totals: Estimate


@storable("meta_joint")
@dataclass(frozen=True, eq=False)
class Joint:
    data: Data
    mu_prior: Distribution | None
    """None is flat."""
    tau_prior: Distribution | str

    @cached_property
    def rough(self) -> Studies:
        """The normal approximation under a flat prior, which says where to look."""
        return Studies(self.data.y, self.data.se, 0.0, np.inf)

    def log_likelihood(self, mu: Array, tau: Array) -> Array:
        logs, studies = np.empty(mu.size), np.arange(self.data.y.size)
        for block in blocks(mu.size, max(_CELLS_AT_ONCE // studies.size, 1)):
            logs[block] = self.data.log_marginal(studies, mu[block, None], tau[block, None]).sum(1)
        return logs

    def log_mu_prior(self, mu: Array) -> Estimate:
        if self.mu_prior is None:
            return Estimate(np.zeros(mu.size), np.zeros(()))
        return fast_version(self.mu_prior).answer("pdf", mu).estimate()

    def log_tau_prior(self, tau: Array) -> Estimate:
        prior = self.tau_prior if isinstance(self.tau_prior, str) else fast_version(self.tau_prior)
        return priors.log_density(prior, self.data.se, tau)

    @cached_property
    @np.errstate(all="ignore")
    def tau(self) -> Distribution:
        """Its posterior."""
        return tau_posterior(TauMarginal(self), self.tau_prior)[0]

    @cached_property
    @np.errstate(all="ignore")
    def grid(self) -> Grid:
        fitted: list[_Rows] = []  # every integral over mu, since the last ones are wanted again

        def log_likelihood(_: Array, v: Array) -> Estimate:
            fitted.append(self._given(self.knee * np.sinh(v)))
            return fitted[-1].totals

        def log_prior(_: Array, v: Array) -> Estimate:
            return self.log_tau_prior(self.knee * np.sinh(v)).times(np.log(self.knee * np.cosh(v)))

        # 1. A rule for the prior of tau: Gauss's on the posterior's panels, and any atoms.
        over_tau, prior = _no_panels(), self.tau_prior
        if isinstance(prior, str) or prior.has_density:
            factors = [log_likelihood, log_prior]
            over_tau = log_panels.fit_panels(factors, *self._tau_edges(), self._too_wide)
        v = over_tau.nodes.ravel()
        tau = self.knee * np.sinh(v)
        log_rule = (over_tau.log_terms - over_tau.logs).ravel() + log_prior(v, v).log_value
        evidence = over_tau.totals(1)
        if isinstance(prior, Distribution) and prior.has_atoms:
            atoms = _atoms_of(prior, "tau_prior")
            fitted.append(self._given(atoms))
            tau, log_rule = np.append(tau, atoms), np.append(log_rule, prior.logpmf(atoms))
            on_atoms = total_along(fitted[-1].totals.times(prior.logpmf(atoms)).reshape((1, -1)), 1)
            evidence = total([evidence, on_atoms])
        evidence = Estimate(evidence.log_value, evidence.error + np.zeros(1))
        if not np.isfinite(level := evidence.log_value[0]):
            raise ModelError("the data are impossible under these priors.")

        # 2. The panels over mu at that rule's nodes, each times its weight.
        rows, shift = _gathered(fitted, tau), log_rule - level
        over_mu = rows.over_mu._replace(logs=rows.over_mu.logs + shift[rows.over_mu.row, None])
        over_mu = over_mu.take(np.flatnonzero(log_sum(over_mu.log_terms) > _LOG_DROPPED))
        logs, log_masses = rows.totals.log_value, rows.log_masses + shift[:, None]
        weights = np.exp(logs + shift)
        return Grid(tau, weights, logs, over_mu, self._mu_atoms, log_masses, over_tau, evidence)

    @np.errstate(all="ignore")
    def density(self, mu: Array, tau: Array) -> Array:
        """With a row for each tau, and a column for each mu."""
        logs = self.log_likelihood(np.tile(mu, tau.size), tau.repeat(mu.size)).reshape(tau.size, -1)
        logs += self.log_mu_prior(mu).log_value + self.log_tau_prior(tau).log_value[:, None]
        return np.asarray(np.exp(logs - self.grid.evidence.log_value))

    def evidence_at(self, *, mu: float | None = None, tau: float | None = None) -> float:
        """The log evidence, if one of the two is known."""
        mu_prior = self.mu_prior if mu is None else Atoms([mu])
        tau_prior = self.tau_prior if tau is None else Atoms([tau])
        found = replace(self, mu_prior=mu_prior, tau_prior=tau_prior).grid.evidence
        return float(found.checked("A Bayes factor", TOLERANCE)[0])

    @cached_property
    def least_error(self) -> float:
        """The standard error of mu if tau is 0."""
        return float(self.rough.conditionals(np.zeros(1))[1][0, 0])

    @cached_property
    def knee(self) -> float:
        prior = self.tau_prior
        has_density = isinstance(prior, str) or prior.has_density
        if has_density and not np.isfinite(self.log_tau_prior(np.zeros(1)).log_value[0]):
            return self._finest * _POWER_KNEE
        return self._finest

    @cached_property
    def _finest(self) -> float:
        """The narrowest feature in the posterior of mu. A new study's effect blurs it by tau."""
        if (prior := self.mu_prior) is None:
            return self.least_error
        lower, upper, _, spread, kinks, marks = prior.outline
        if prior.has_atoms or kinks.size or np.isfinite([lower, upper]).any():
            return min(self.least_error, spread) * _CORNER
        gaps = np.diff(np.unique(marks))
        return float(min(self.least_error, spread / 2, gaps.min(initial=np.inf) / 2))

    def _too_wide(self, panels: LogPanels) -> Array:
        """The effects' densities change with every factor of tau, even where its own does not."""
        is_felt = self.knee * np.sinh(panels.right) > self._finest
        return np.asarray(is_felt & (panels.right - panels.left > _WIDEST))

    def _tau_edges(self) -> tuple[Array, tuple[float, float]]:
        """Even steps across the data's scales, and more where the prior is narrow or far off."""
        least = self.least_error
        lower, upper, tau = 0.0, _LARGEST_TAU, np.empty(0)
        most = 3 * self.rough.extent
        if isinstance(prior := self.tau_prior, Distribution):
            lower, upper, centre, spread, kinks, marks = prior.outline
            tau, upper = np.concatenate([kinks, marks]), min(upper, _LARGEST_TAU)
            if spread < centre / 2 or not least < centre < most:
                tau = np.append(tau, centre + spread * _PRIOR_STEPS * (spread < centre / 4))
        start, stop, *limits = np.arcsinh(np.array([self._finest, most, lower, upper]) / self.knee)
        even = np.arange(start if start > 1 else 0.0, stop + _STEP, _STEP)
        return np.append(even, np.arcsinh(tau / self.knee))[None], (limits[0], limits[1])

    @cached_property
    def _mu_atoms(self) -> Array:
        return np.empty(0) if self.mu_prior is None else _atoms_of(self.mu_prior, "mu_prior")

    def _mu_edges(self, tau: Array) -> Array:
        """For each tau: across the likelihood's normal approximation, and across the prior."""
        means, sds = self.rough.conditionals(tau)
        centre, width = self.rough.origin + means[:, :1], sds[:, :1]
        edges = centre + width * _MU_STEPS
        if self.mu_prior is None:
            return np.asarray(edges)
        outline = self.mu_prior.outline
        bulk = outline.centre + outline.spread * _PRIOR_STEPS
        # A prior that is wide beside the likelihood needs no edges of its own within it.
        is_idle = (np.abs(bulk - centre) < _MU_STEPS[-1] * width) & (outline.spread > 3 * width)
        corners = np.tile(np.append(outline.kinks, outline.marks), (tau.size, 1))
        return np.hstack([edges, np.where(is_idle, centre, bulk), corners])

    def _given(self, tau: Array) -> _Rows:
        """The integral over mu, for each tau."""
        prior, atoms, panels = self.mu_prior, self._mu_atoms, _no_panels()
        if prior is None or prior.has_density:
            limits = (-np.inf, np.inf) if prior is None else prior.support()
            factors: list[log_panels.Factor] = [
                lambda rows, mu: self.log_likelihood(mu, tau[rows]),
                lambda _, mu: self.log_mu_prior(mu),
            ]
            panels = log_panels.fit_panels(factors, self._mu_edges(tau), limits)
        totals, log_masses = panels.totals(tau.size), np.empty((tau.size, 0))
        if prior is not None and atoms.size:
            log_masses = self.log_likelihood(np.tile(atoms, tau.size), np.repeat(tau, atoms.size))
            log_masses = log_masses.reshape(tau.size, -1) + prior.logpmf(atoms)
            totals = total([totals, Estimate(log_sum(log_masses), np.zeros(()))])
        return _Rows(tau, panels, log_masses, Estimate(totals.log_value, totals.error + 0 * tau))


@storable("meta_tau_marginal")
@dataclass(frozen=True, eq=False)
class TauMarginal:
    """The likelihood of tau, with mu integrated out, interpolated on the grid's panels."""

    joint: Joint
    rtol = TOLERANCE

    @property
    def se(self) -> Array:
        return self.joint.data.se

    @property
    def extent(self) -> float:
        return self.joint.rough.extent

    @property
    def tail_power(self) -> int:
        return int(self.joint.data.is_informative.sum()) - (self.joint.mu_prior is None)

    def log_likelihood(self, tau: Array) -> Estimate:
        grid, panels = self.joint.grid, self._panels
        found = Estimate(np.full(tau.size, -np.inf), np.zeros(tau.size))
        if panels.left.size:
            found = self._interpolated(np.arcsinh(tau / self.joint.knee))
        if (atoms := grid.tau[panels.logs.size :]).size:
            rows = np.flatnonzero(np.isin(tau, atoms))
            place = panels.logs.size + np.searchsorted(atoms, tau[rows])
            found.log_value[rows], found.error[rows] = grid.log_likelihoods[place], 0.0
        return found

    def _interpolated(self, v: Array) -> Estimate:
        """Beyond the panels it is a power of tau, which is right if it has reached its limit."""
        panels = self._panels
        panel = np.maximum(np.searchsorted(panels.left, v, side="right") - 1, 0)
        inside = np.clip(v, panels.left[panel], panels.right[panel])
        logs = panels.at(panel, inside[:, None])[:, 0]
        between_nodes = np.diff(panels.logs) / np.diff(panels.nodes)
        slopes = np.where(v < inside, between_nodes[panel, 0], between_nodes[panel, -1])
        limit = np.where(v < inside, 0.0, -self.tail_power)
        unsettled = np.abs(slopes - limit)
        logs += np.where(unsettled < _SETTLED, limit, slopes) * (v - inside)
        errors = (panels.errors + panels.last_terms)[panel]
        errors += np.where(v == inside, 0.0, np.minimum(unsettled * np.abs(v - inside), unsettled))
        return Estimate(logs, np.minimum(errors, 1.0))

    @cached_property
    def _panels(self) -> LogPanels:
        grid = self.joint.grid
        logs = grid.over_tau.logs
        return grid.over_tau._replace(logs=grid.log_likelihoods[: logs.size].reshape(logs.shape))


def _no_panels() -> LogPanels:
    nothing = np.empty(0)
    return LogPanels(np.empty(0, int), nothing, nothing, np.empty((0, log_panels.ORDER)), nothing)


def _atoms_of(prior: Distribution, name: str) -> Array:
    if (atoms := prior.list_atoms(TINY)).size > _MOST_ATOMS:
        raise ModelError(f"{name} may have at most {_MOST_ATOMS:,} atoms, not {atoms.size:,}.")
    return np.asarray(atoms[prior.pmf(atoms) > 0])


def _gathered(fitted: list[_Rows], tau: Array) -> _Rows:
    """Of all the rows that were fitted on the way, those for these values of tau."""
    every = np.concatenate([rows.tau for rows in fitted])
    starts = np.cumsum([0, *(rows.tau.size for rows in fitted)])
    moved = [
        r.over_mu._replace(row=r.over_mu.row + s) for r, s in zip(fitted, starts, strict=False)
    ]
    panels = LogPanels(*map(np.concatenate, zip(*moved, strict=True)))
    order = np.argsort(every, kind="stable")
    chosen = order[np.searchsorted(every[order], tau)]
    place = np.full(every.size, -1)
    place[chosen] = np.arange(tau.size)
    panels = panels._replace(row=place[panels.row])
    totals = Estimate(*map(np.concatenate, zip(*(rows.totals for rows in fitted), strict=True)))
    log_masses = np.concatenate([rows.log_masses for rows in fitted])
    kept = panels.take(np.flatnonzero(panels.row >= 0))
    return _Rows(tau, kept, log_masses[chosen], totals.take(chosen))
