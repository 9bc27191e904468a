"""Averages over two or three latents, by the trapezoidal rule in their normal scores.

There the integrand is smooth and dies like a Gaussian, so the rule converges faster than any
power. Each mesh is a finite mixture; finer or wider ones are taken until two agree.
"""

from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from mixloom.distributions.compounds.conditional import Conditional
from mixloom.distributions.compounds.hierarchy import NEGLIGIBLE
from mixloom.distributions.compounds.latents import Latents
from mixloom.distributions.core.components import Components
from mixloom.distributions.mixtures.mixture import Mixture
from mixloom.numerics.arrays import Array, blocks, log_sum
from mixloom.numerics.quadrature import TOLERANCE, Integral

_STEPS = 0.6 / 1.5 ** np.arange(10)
_RADII = (9.0, 13.0, 19.0, 27.0, 37.0)

Query = Callable[[Components, Array], Array]
"""From laws and the numbers of some rows to a logarithm for each law and each of those rows."""


class Mesh(NamedTuple):
    laws: Components
    log_weights: Array
    on_rim: Array

    def as_mixture(self, least_log_weight: float) -> Mixture:
        kept = np.flatnonzero(self.log_weights > least_log_weight)
        return Mixture(self.laws.take(kept), np.exp(self.log_weights[kept]))


class ScoreMeshes:
    def __init__(self, conditional: Conditional, latents: Latents) -> None:
        self._conditional, self._latents = conditional, latents
        self._mesh = cache(self._built)

    def ever_finer(self) -> Iterator[Mesh]:
        for level in range(len(_STEPS)):
            if (mesh := self._mesh(level, 0)) is None:
                return
            yield mesh

    def average(self, query: Query, count: int) -> Integral:
        """Each row goes to a wider mesh while its rim counts, and otherwise to a finer one."""
        logs, errors = np.full(count, -np.inf + 0j), np.full(count, np.inf)
        previous = np.full(count, np.nan + 0j)
        pending = {(0, 0): np.arange(count)}
        while pending:
            level, width = min(pending)
            rows = pending.pop((level, width))
            if (mesh := self._mesh(level, width)) is None:
                continue
            total, size, rim = _sums(mesh, query, rows)
            change = _change(previous[rows], total, size)
            logs[rows], errors[rows] = total, np.fmin(change + rim, np.inf)
            wider = rim > TOLERANCE / 100
            finer = ~wider & ~(change <= TOLERANCE / 2)
            previous[rows] = np.where(wider, np.nan, total)
            for key, chosen in (((level, width + 1), wider), ((level + 1, width), finer)):
                if chosen.any():
                    pending[key] = np.append(pending.get(key, rows[:0]), rows[chosen])
        return Integral(logs if logs.imag.any() else logs.real.copy(), errors)

    def _built(self, level: int, width: int) -> Mesh | None:
        """None if there is no such mesh, or it would be too large."""
        if level == len(_STEPS) or width == len(_RADII):
            return None
        if (found := self._latents.mesh(_STEPS[level], _RADII[width])) is None:
            return None
        values, logs, distances = found
        if not self._conditional.vectorised and logs.size > 20_000:
            return None
        laws = self._conditional.at(values)
        if not (valid := laws.valid()).all() and log_sum(logs[~valid]) > np.log(NEGLIGIBLE):
            self._conditional.law(values[~valid][logs[~valid].argmax()])  # raises, with the cause
        rim = min(_RADII[width], distances[~valid].min(initial=np.inf)) - 0.7
        return Mesh(laws.take(np.flatnonzero(valid)), logs[valid], distances[valid] > rim)


def _change(previous: Array, total: Array, size: Array) -> Array:
    """From one log average to the next, relative to exp(size). NaN if there was none before."""
    change = np.abs(np.exp(total - size) - np.exp(previous - size))
    return np.where(size == -np.inf, np.where(previous.real == -np.inf, 0.0, np.nan), change)


def _sums(mesh: Mesh, query: Query, rows: Array) -> tuple[Array, Array, Array]:
    """The log average, the log average of the absolute value, and the rim's share of the latter."""
    total, size, rim = np.empty(rows.size, complex), np.empty(rows.size), np.empty(rows.size)
    for block in blocks(rows.size, 2**18 // mesh.log_weights.size):
        logs = query(mesh.laws, rows[block]) + mesh.log_weights[:, None]
        size[block] = log_sum(logs.real, axis=0)
        total[block] = log_sum(logs, axis=0) if np.iscomplexobj(logs) else size[block]
        rim[block] = np.exp(log_sum(logs.real[mesh.on_rim], axis=0) - size[block])
    return total, size, np.nan_to_num(rim)
