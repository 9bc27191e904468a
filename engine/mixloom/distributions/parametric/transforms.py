"""The transform of a family's members, from its formula for the log mgf."""

import numpy as np

from mixloom.distributions.generic.transforms import Transform
from mixloom.distributions.parametric.batch import Batch
from mixloom.numerics.arrays import CACHE_BLOCK, Array, blocks, log_sum
from mixloom.numerics.work import charge


class OfMembers(Transform):
    """The moment generating function of a mixture of members of one family."""

    def __init__(self, batch: Batch, weights: Array) -> None:
        self._batch, self._log_weights, self.cost = batch, np.log(weights)[:, None], len(batch)
        lower, upper = batch.family.mgf_interval(*batch.theta)
        self.interval = float(np.max(lower / batch.scale)), float(np.min(upper / batch.scale))
        self.may_recur = batch.has_atoms

    def along(self, theta: float, t: Array) -> Array:
        return self._total(theta + 1j * t, modulus=False)

    def real(self, theta: Array) -> Array:
        return self._total(theta + 0j, modulus=True)

    def envelope(self, theta: float, t: Array) -> Array:
        # On a lattice the waves fall into step again at every full turn.
        return self._total(theta + 1j * (0 * t if self._batch.has_atoms else t), modulus=True)

    def _total(self, s: Array, *, modulus: bool) -> Array:
        charge(s.size * self.cost)
        batch, total = self._batch, np.empty(s.size, float if modulus else complex)
        shapes = [value[:, None] for value in batch.theta]
        for block in blocks(s.size, CACHE_BLOCK // len(batch)):
            logs = batch.family.log_mgf(batch.scale[:, None] * s[block], *shapes)
            logs = logs + batch.loc[:, None] * s[block] + self._log_weights
            logs = logs.real if modulus else logs
            total[block] = logs[0] if len(logs) == 1 else log_sum(logs, axis=0)
        return total
