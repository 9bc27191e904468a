"""The error of a trial mixture on a fixed quadrature grid, written as a sum of squares."""

import numpy as np
import scipy

from mixloom import Distribution
from mixloom.kit import Array, Kind, log_sum, rule_for
from mixloom_plugins.compress.spaces import Space

_STEP = 1e-6


class Objective:
    """A trial is a row for each component: its log weight, then its coordinates."""

    def __init__(self, law: Distribution, space: Space, metric: str, variance: float) -> None:
        self._space, self._metric = space, metric
        x, masses = rule_for(law, growth=2 if np.isfinite(variance) else 0)
        self._density: Kind = "pdf" if law.has_density else "pmf"
        # Near a break point the rule's nodes crowd, and far out they weigh nothing.
        kept = masses * (1 + ((x - law.outline.centre) / law.outline.spread) ** 2) > 1e-15
        self._x, self._masses = x[kept], masses[kept]
        self._log_p = law.answer(self._density, self._x).value
        self._widths = np.exp(np.log(self._masses) - self._log_p)
        self._kind: Kind = "cdf" if metric == "kolmogorov" else self._density
        self._target = law.answer(self._kind, self._x, log=False).value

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
        pool = self._space.pool[:: len(self._space.pool) // 300 + 1]
        logs = self._space.laws(pool).evaluate(self._density, self._x[None])
        ratio = np.clip(self._log_p - self._mixed(trial, self._density), -30, 30)
        weights = np.exp(np.minimum(logs - self._log_p, 50))
        gain = (weights @ (self._masses * ratio)).clip(0) ** 2 / (weights**2 @ self._masses)
        return np.asarray(pool[np.argsort(-np.nan_to_num(gain))])

    def improved(self, trial: Array, effort: int) -> Array:
        """A largest gap or an absolute sum is reached through a few powers of the gaps."""
        powers = {"symmetric_kl": [2.0], "total_variation": [2.0, 1.0]}.get(
            self._metric, [2.0, 8.0, 40.0]
        )
        best = trial
        for power in powers:
            trial = self._least_squares(trial, power, effort // len(powers))
            best = min(best, trial, key=self.error)
        return best

    def _mixed(self, trial: Array, kind: Kind) -> Array:
        logs = self._space.laws(trial[:, 1:]).evaluate(kind, self._x[None])
        return log_sum(logs + trial[:, :1], axis=0) - log_sum(trial[:, 0])

    def _residuals(self, log_q: Array, power: float, size: float) -> tuple[Array, Array]:
        """And their slopes in log q."""
        if self._metric == "symmetric_kl":
            ratio = np.clip(log_q - self._log_p, -1e8, 100)
            ratio = np.where(np.abs(ratio) < 1e-12, 1e-12, ratio)
            root = np.sign(ratio) * np.sqrt(ratio * np.expm1(ratio))
            slope = (np.expm1(ratio) + ratio * np.exp(ratio)) / (2 * root)
            return np.sqrt(self._masses) * root, np.sqrt(self._masses) * slope
        q = np.exp(log_q)
        gap = (q - self._target) / size
        if self._metric == "total_variation":
            # Gaps count in squares while they are small for their place, and then in size.
            rough = gap**2 * (power == 1) + (self._target / 30 + 1e-300) ** 2 + 1e-300
            weight = np.sqrt(self._widths) * rough**-0.25
            return weight * gap, weight * (1 - (power == 1) * gap**2 / rough / 2) * q / size
        weight = np.minimum(np.abs(gap), 1e3) ** (power / 2 - 1)
        return weight * gap, power / 2 * weight * q / size

    def _least_squares(self, trial: Array, power: float, effort: int) -> Array:
        size, shape = min(self.error(trial), 1e300) or 1.0, trial.shape
        free = np.arange(trial.size) != trial[:, 0].argmax() * shape[1]  # weights are relative

        def whole(values: Array) -> Array:
            filled = trial.ravel().copy()
            filled[free] = values
            return filled.reshape(shape)

        def residuals(values: Array) -> Array:
            found = self._residuals(self._mixed(whole(values), self._kind), power, size)[0]
            return np.nan_to_num(
                np.append(found, np.zeros(values.size)), nan=1e30, posinf=1e30, neginf=-1e30
            )

        def jacobian(values: Array) -> Array:
            now = whole(values)
            moved = now[None, :, 1:] + _STEP * np.eye(shape[1])[:, None, 1:]
            logs = self._space.laws(moved.reshape(trial.size, -1)).evaluate(
                self._kind, self._x[None]
            )
            logs = np.broadcast_to(logs, (trial.size, self._x.size)).reshape(shape[1], shape[0], -1)
            log_weights = now[:, :1] - log_sum(now[:, 0])
            log_q = log_sum(logs[0] + log_weights, axis=0)
            shares = np.exp(logs[0] + log_weights - log_q)
            slopes = shares * (logs - logs[0]) / _STEP
            slopes[0] = shares - np.exp(log_weights)
            rows = (
                slopes.transpose(2, 1, 0).reshape(self._x.size, -1)[:, free]
                * self._residuals(log_q, power, size)[1][:, None]
            )
            return np.vstack(
                [np.nan_to_num(rows, posinf=0.0, neginf=0.0), np.zeros((values.size, values.size))]
            )

        if not free.any():
            return trial
        found = scipy.optimize.least_squares(
            residuals,
            trial.ravel()[free],
            jacobian,
            method="lm",
            x_scale=1.0,
            ftol=1e-4,
            xtol=1e-10,
            gtol=1e-14,
            max_nfev=effort,
        )
        return whole(found.x)
