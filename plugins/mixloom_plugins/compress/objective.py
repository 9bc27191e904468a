"""The error of a trial mixture on a fixed quadrature grid, and its local minimisation.

Each metric is written as a sum of squares, for the Levenberg-Marquardt method. With p the law's
density, q the trial's and r = log(q / p), the symmetric KL divergence is the mean under p of
r (exp(r) - 1), which is never negative and so is a square. Total variation is approached through a
smoothed absolute value, and a largest gap through sums of ever higher powers of the gaps.

The error here is only an estimate, since the optimiser can fit the grid's own points. It guides
the search; the error that is reported is measured separately.
"""

import copy
from functools import partial

import numpy as np
import scipy

from mixloom import Distribution
from mixloom.kit import TINY, Array, Kind, log_sum, rule_for, with_inner_error
from mixloom_plugins.compress.spaces import Space

_NEGLIGIBLE = 1e-15  # a node's share of the mass and second moment that rounding would hide
_DRAWS = 400  # of a vector, which stand for a rule; a few latents are fitted to them

# Choosing a component to add.
_MOST_CANDIDATES = 300  # a larger pool is thinned, since each member is evaluated at every node
_MOST_LOG_SHORTFALL = 30  # so that a far tail which the trial misses cannot decide alone
_MOST_LOG_CANDIDATE = 50  # of a candidate's density over the law's, whose square must stay finite

# The powers of the gaps that are minimised in turn. Each stage gives the next a smooth start.
_POWERS = {
    "symmetric_kl": [2.0],
    "total_variation": [2.0, 1.0],
    "sup_density": [2.0, 8.0, 40.0],
    "kolmogorov": [2.0, 8.0, 40.0],
}

# These keep the residuals finite, however bad a trial is.
_LEAST_LOG_RATIO = -1e8  # stands for q = 0
_MOST_LOG_RATIO = 100  # exp() of it is far from overflow
_NEAR_ZERO_LOG_RATIO = 1e-12  # at exactly 0, the residual's slope would be 0 / 0
_MOST_RELATIVE_GAP = 1e3  # its 40th power is still a float
_UNDEFINED_RESIDUAL = 1e30  # makes the optimiser reject the step

_SMOOTHING_PARTS = 30  # |gap| is rounded off below the mean relative error, over about this

# Levenberg-Marquardt.
_DIFFERENCE_STEP = 1e-6  # for forward differences, in coordinates whose natural unit is 1
_COST_TOLERANCE = 1e-4  # relative; a smaller gain would seldom change the number of components
_STEP_TOLERANCE = 1e-10  # this and the next are tight, so that the cost decides when to stop
_GRADIENT_TOLERANCE = 1e-14


class Objective:
    """A trial is a row for each component: its log weight, then its coordinates."""

    def __init__(self, law: Distribution, space: Space, metric: str, variance: float) -> None:
        self.space, self._metric = space, metric
        self.has_variance = bool(np.isfinite(variance))
        # The rule only guides the search, and the result is measured afresh.
        self._x, self._masses = _draws(law) if law.dim > 1 else _rule(law, self.has_variance)
        self._density: Kind = "pdf" if law.has_density else "pmf"
        self._log_p = law.answer(self._density, self._x).value
        self._widths = np.exp(np.log(self._masses) - self._log_p)  # the rule's weights for dx
        self._kind: Kind = self._density
        self._target = np.exp(self._log_p)
        """What is compared at the nodes, and the law's values of it."""
        if metric == "kolmogorov":
            self._kind, self._target = "cdf", law.answer("cdf", self._x, log=False).value

    def in_space(self, space: Space) -> "Objective":
        other = copy.copy(self)
        other.space = space
        return other

    def error(self, trial: Array) -> float:
        log_q = self._mixed(trial, self._kind)
        gap = np.exp(log_q) - self._target
        if self._metric == "symmetric_kl":
            error = self._widths @ (gap * (log_q - self._log_p))
        elif self._metric == "total_variation":
            error = self._widths @ np.abs(gap) / 2
        else:
            error = np.abs(gap).max()
        return float(np.nan_to_num(error, nan=np.inf, posinf=np.inf))

    def most_wanted(self, trial: Array) -> Array:
        """The pool's members that would add most where the trial has too little, best first."""
        stride = len(self.space.pool) // _MOST_CANDIDATES + 1
        pool = self.space.pool[::stride]
        logs = self._logs(pool, self._density)
        shortfall = self._log_p - self._mixed(trial, self._density)
        shortfall = np.clip(shortfall, -_MOST_LOG_SHORTFALL, _MOST_LOG_SHORTFALL)
        ratios = np.exp(np.minimum(logs - self._log_p, _MOST_LOG_CANDIDATE))
        # The sum of squares that each member explains, in a regression of the shortfall on it.
        products = ratios @ (self._masses * shortfall)
        gain = products.clip(0) ** 2 / (ratios**2 @ self._masses)
        return np.asarray(pool[np.argsort(-np.nan_to_num(gain))])

    def improved(self, trial: Array, effort: int) -> Array:
        """The best trial found from this one, in about `effort` evaluations of the residuals."""
        powers = _POWERS[self._metric]
        best = trial
        for power in powers:
            trial = self._least_squares(trial, power, effort // len(powers))
            best = min(best, trial, key=self.error)
        return best

    def _logs(self, coordinates: Array, kind: Kind) -> Array:
        """A row for each component, and a column for each node."""
        laws = self.space.laws(coordinates)
        if self._x.ndim == 1:
            return laws.answer(kind, self._x[None]).value
        logs = np.full((len(laws), len(self._x)), np.nan)
        for row in np.flatnonzero(laws.valid()).tolist():
            logs[row] = laws.member(row).answer(kind, self._x).value
        return logs

    def _mixed(self, trial: Array, kind: Kind) -> Array:
        """The log of the trial's density or cdf at the nodes."""
        logs = self._logs(trial[:, 1:], kind)
        return log_sum(logs + trial[:, :1], axis=0) - log_sum(trial[:, 0])

    def _mixed_with_slopes(self, trial: Array) -> tuple[Array, Array]:
        """log q at each node, and a row of its slopes in the entries of the flattened trial."""
        count, columns = trial.shape
        # Copy 0 of the components is unchanged, and copy j has a step added in column j.
        copies = trial + _DIFFERENCE_STEP * np.eye(columns)[:, None, :]
        logs = self._logs(copies[:, :, 1:].reshape(columns * count, -1), self._kind)
        logs = np.broadcast_to(logs, (columns * count, len(self._x))).reshape(columns, count, -1)

        unchanged = logs[0]
        log_weights = trial[:, :1] - log_sum(trial[:, 0])
        log_q = log_sum(unchanged + log_weights, axis=0)
        responsibilities = np.exp(unchanged + log_weights - log_q)
        slopes = responsibilities * (logs - unchanged) / _DIFFERENCE_STEP
        slopes[0] = responsibilities - np.exp(log_weights)  # in the log weights, exactly
        return log_q, slopes.T.reshape(len(self._x), -1)

    def _residuals(self, log_q: Array, power: float, unit: float) -> tuple[Array, Array]:
        """The residuals, with gaps measured in `unit`; and their slopes in log q."""
        if self._metric == "symmetric_kl":
            return self._kl_residuals(log_q)
        q = np.exp(log_q)
        gap = (q - self._target) / unit
        if self._metric == "total_variation":
            # A square is gap**2 / sqrt(floor + gap**2), which tends to |gap|. The first stage
            # drops the second gap**2, and is weighted least squares.
            floor = (self._target / _SMOOTHING_PARTS + TINY) ** 2
            damping = (1.0 if power == 1 else 0.0) * gap**2
            divisor = damping + floor + TINY
            weight = np.sqrt(self._widths) * divisor**-0.25
            return weight * gap, weight * (1 - damping / divisor / 2) * q / unit
        weight = np.minimum(np.abs(gap), _MOST_RELATIVE_GAP) ** (power / 2 - 1)
        return weight * gap, power / 2 * weight * q / unit

    def _kl_residuals(self, log_q: Array) -> tuple[Array, Array]:
        r = np.clip(log_q - self._log_p, _LEAST_LOG_RATIO, _MOST_LOG_RATIO)
        r = np.where(np.abs(r) < _NEAR_ZERO_LOG_RATIO, _NEAR_ZERO_LOG_RATIO, r)
        root = np.sign(r) * np.sqrt(r * np.expm1(r))
        slope = (np.expm1(r) + r * np.exp(r)) / (2 * root)
        return np.sqrt(self._masses) * root, np.sqrt(self._masses) * slope

    def _least_squares(self, trial: Array, power: float, effort: int) -> Array:
        unit = min(self.error(trial), 1 / TINY) or 1.0
        free = np.ones(trial.shape, bool)
        free[trial[:, 0].argmax(), 0] = False  # weights are relative, so the largest is held
        if not free.any():
            return trial
        # Rows of zeros are added, since the solver needs no fewer residuals than unknowns.
        unknowns = int(free.sum())

        def trial_with(values: Array) -> Array:
            changed = trial.copy()
            changed[free] = values
            return changed

        def residuals(values: Array) -> Array:
            found, _ = self._residuals(self._mixed(trial_with(values), self._kind), power, unit)
            large = _UNDEFINED_RESIDUAL
            found = np.nan_to_num(found, nan=large, posinf=large, neginf=-large)
            return np.append(found, np.zeros(unknowns))

        def jacobian(values: Array) -> Array:
            log_q, log_q_slopes = self._mixed_with_slopes(trial_with(values))
            _, residual_slopes = self._residuals(log_q, power, unit)
            rows = log_q_slopes[:, free.ravel()] * residual_slopes[:, None]
            rows = np.nan_to_num(rows, posinf=0.0, neginf=0.0)
            return np.vstack([rows, np.zeros((unknowns, unknowns))])

        solution = scipy.optimize.least_squares(
            residuals,
            trial[free],
            jacobian,
            method="lm",
            x_scale=1.0,
            ftol=_COST_TOLERANCE,
            xtol=_STEP_TOLERANCE,
            gtol=_GRADIENT_TOLERANCE,
            max_nfev=effort,
        )
        return trial_with(solution.x)


def _rule(law: Distribution, has_variance: bool) -> tuple[Array, Array]:
    (x, masses), _ = with_inner_error(partial(rule_for, law, growth=2 * has_variance))
    # Near a break point the rule's nodes crowd, and far out they weigh nothing.
    standardised = (x - law.outline.centre) / law.outline.spread
    kept = masses * (1 + standardised**2) > _NEGLIGIBLE
    return x[kept], masses[kept]


def _draws(law: Distribution) -> tuple[Array, Array]:
    return law.rvs(_DRAWS, 0), np.full(_DRAWS, 1 / _DRAWS)
