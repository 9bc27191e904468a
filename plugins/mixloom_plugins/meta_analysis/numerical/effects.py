"""The posterior density of mu, of a new study's effect, or of one study's own.

Each is the density of mu given tau, blurred by a normal of width tau (or not at all, for mu itself)
and averaged over tau. For a study's own effect, its likelihood is first divided out at mu and then
put back at the effect.

The joint's `grid` has a *row* for each tau, on which the log density of mu is a polynomial on each
of several *panels*. A panel that is narrow beside tau is summed by its own Gauss rule. A wider one
is interpolated, within a few times tau of each point. A *doubt* is an estimate of an error.
"""

import numpy as np
from numpy.polynomial import legendre

from mixloom.kit import Array, Estimate, blocks, log_panels, log_sum
from mixloom_plugins.meta_analysis.numerical.joint import Joint
from mixloom_plugins.meta_analysis.numerical.likelihoods import LEAST_TAU, LOG_ROOT_TWO_PI

MU, PREDICTIVE, FIRST_STUDY = range(3)
"""The columns of a fit."""

_WIDEST = 8.0  # in tau: across a wider panel, the normal is too sharp for that panel's own rule
_WINDOW = 7.0  # in tau, on either side of a point: the normal has all but 3e-12 within it
_WINDOW_NODES, _WINDOW_WEIGHTS = legendre.leggauss(24)
_SAME_MEAN = 1e-10  # in tau: within the window, so short a move changes a normal by under 1e-9
_TERMS_AT_ONCE = 2**16  # they stay in the processor's cache
_SAFETY = 30  # Gauss's error is about the square of the last coefficients; this covers the rest
_LOG_FLOOR = -700.0  # an exponential that underflows is slow


class EffectDensity:
    """Called with points, it gives the log density of the effect in this `column`, with errors."""

    def __init__(self, joint: Joint, column: int) -> None:
        self._joint, self._column, grid = joint, column, joint.grid
        self._blur = np.maximum(grid.tau * (column != MU), LEAST_TAU)
        panels, masses = grid.over_mu, grid.log_masses
        if column >= FIRST_STUDY:
            study, left_out = np.array(column - FIRST_STUDY), joint.data.log_marginal
            logs = panels.logs - left_out(study, panels.nodes, grid.tau[panels.row, None])
            panels = panels._replace(logs=logs)
            masses = masses - left_out(study, grid.atoms, grid.tau[:, None])

        is_sharp = self._blur == LEAST_TAU
        self.log_masses = log_sum(masses[is_sharp], axis=0) + self._own_likelihood(grid.atoms)
        """Of the atoms of mu, where tau leaves them as they are."""

        is_wide = panels.right - panels.left > _WIDEST * self._blur[panels.row]
        self._wide, narrow = panels.take(is_wide), panels.take(~is_wide)
        self._slopes = self._wide.logs @ log_panels.TO_SERIES[:, 1]
        self._slopes *= 2 / (self._wide.right - self._wide.left)
        self._doubts = np.minimum(self._wide.last_terms + self._wide.errors, 1.0)

        # Each node of a narrow panel, and each blurred atom, is a normal. They are in order of tau.
        row, atom = np.nonzero(~is_sharp[:, None] & (masses > -np.inf))
        rows = np.append(np.repeat(narrow.row, log_panels.ORDER), row)
        means = np.append(narrow.nodes, grid.atoms[atom])
        log_weights = np.append(narrow.log_terms, masses[row, atom])
        rows, self._means, log_weights = self._distinct(rows, means, log_weights)
        self._rows, self._starts = np.unique(rows, return_index=True)
        self._sharpness = 1 / (np.sqrt(2) * self._blur[rows])
        self._levels = log_weights - np.log(self._blur[rows]) - LOG_ROOT_TWO_PI

    def _distinct(self, rows: Array, means: Array, logs: Array) -> tuple[Array, Array, Array]:
        """The normals in order, with those that coincide as one. Beside a pole, most of them do."""
        order = np.lexsort([means, rows])
        rows, means, logs = rows[order], means[order], logs[order]
        places = np.round(means / self._blur[rows] / _SAME_MEAN)
        is_repeat = (np.diff(rows, prepend=-1) == 0) & (np.diff(places, prepend=np.nan) == 0)
        first = np.flatnonzero(~is_repeat)
        return rows[first], means[first], np.logaddexp.reduceat(logs, first)

    def __call__(self, x: Array) -> Estimate:
        values, doubts, grid = np.empty(x.size), np.empty(x.size), self._joint.grid
        for block in blocks(x.size, max(_TERMS_AT_ONCE // max(self._means.size // 4, 200), 1)):
            likelihood = self._own_likelihood(x[block])
            by_row, doubts[block] = self._from_wide_panels(x[block], likelihood)
            if self._rows.size:
                terms = (x[block, None] - self._means) * self._sharpness
                terms *= -terms
                terms += self._levels
                terms += likelihood[:, None]
                terms = np.exp(np.maximum(terms, _LOG_FLOOR, out=terms), out=terms)
                by_row[:, self._rows] += np.add.reduceat(terms, self._starts, axis=1)
            values[block] = by_row.sum(axis=1)
            doubts[block] += _error_over_tau(by_row[:, : grid.over_tau.logs.size])
        return Estimate(np.log(values), np.fmin(doubts / values, 1.0))

    def _own_likelihood(self, x: Array) -> Array:
        """The study's log-likelihood at these effects; 0 for mu and for a new study."""
        if self._column < FIRST_STUDY:
            return np.zeros(x.size)
        return self._joint.data.log_given(np.array(self._column - FIRST_STUDY), x)

    def _from_wide_panels(self, x: Array, likelihood: Array) -> tuple[Array, Array]:
        """The wide panels' terms, a column for each tau; and the absolute error of their sum."""
        wide, blur = self._wide, self._blur[self._wide.row]
        drift = (self._slopes * blur).clip(-_WINDOW, _WINDOW)  # a slope moves the integrand's peak
        lower = np.maximum((wide.left - x[:, None]) / blur, drift - _WINDOW)
        upper = np.minimum((wide.right - x[:, None]) / blur, drift + _WINDOW)
        point, panel = np.nonzero(lower < upper)
        lower, half = lower[point, panel], (upper - lower)[point, panel] / 2
        if self._column == MU:
            share = np.where(half < _WINDOW, 0.5, 1.0)  # on an edge, two panels share the point
            values = share * np.exp(wide.at(panel, x[point, None])[:, 0])
        else:
            z = lower[:, None] + half[:, None] * (1 + _WINDOW_NODES)
            logs = wide.at(panel, x[point, None] + blur[panel, None] * z)
            logs += likelihood[point, None] - LOG_ROOT_TWO_PI - z * z / 2
            values = half * (np.exp(logs, out=logs) @ _WINDOW_WEIGHTS)
        size = self._blur.size
        by_row = np.bincount(point * size + wide.row[panel], values, x.size * size).astype(float)
        doubts = np.bincount(point, values * self._doubts[panel], x.size)
        return by_row.reshape(x.size, size), doubts


def _error_over_tau(terms: Array) -> Array:
    """The error of Gauss's rule over tau, from a row of its terms for each point."""
    values = terms.reshape(len(terms), -1, log_panels.ORDER) / log_panels.WEIGHTS
    last = np.abs(values @ log_panels.TO_SERIES[:, -2:]).sum(axis=2)
    size = values.max(axis=2, initial=0)
    return np.asarray(np.nansum(np.minimum(last * _SAFETY * (last / size) ** 2, last), axis=1))
