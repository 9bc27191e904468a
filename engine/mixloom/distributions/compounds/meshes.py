"""Averages over latents by the trapezoidal rule, on meshes that every point shares.

In a coordinate where the integrand is smooth and dies away on both sides, the rule converges faster
than any power of its step (Trefethen and Weideman, 2014). A mesh is then a finite mixture. Its
error has three parts: that of the step, the share of the outermost nodes, which stand for all
beyond them, and the conditionals' own errors. Each point moves on to a finer or a wider mesh until
these are small. `even_mesh` and `score_mesh` choose the coordinates.
"""

from collections.abc import Callable, Iterator
from functools import cache
from itertools import count
from typing import NamedTuple

import numpy as np

from mixloom.distributions.basic.components import Components
from mixloom.distributions.mixtures.mixture import Mixture
from mixloom.distributions.outline import Outline
from mixloom.distributions.routes.answers import Answer
from mixloom.numerics.arrays import Array, blocks
from mixloom.numerics.estimates import Estimate
from mixloom.numerics.work import CALL, OutOfWork, charge

_TERMS_AT_ONCE = 2**16  # laws times points: few enough to stay in the processor's cache
LOG_NEGLIGIBLE = -400.0
"""Far below what any mesh resolves. Terms are raised to it, as exp is slow where it underflows."""
_RIM_SHARE = 0.01  # of the tolerance: with more on its rim, a mesh is too narrow

Terms = Callable[[Components, Array], Answer]
"""From laws and the numbers of some rows to a value for each law and each of those rows."""


class Mesh(NamedTuple):
    laws: Components
    log_weights: Array
    rim: Array
    """For each node, how many times its term counts as error; 0 but for the outermost."""
    probe: Array | None = None
    """Two rows whose products with the terms give the step's error, as the parts of an amplitude.
    Without them, that error is the change from the mesh before."""
    doubtful_mass: float = 0.0
    doubtful_density: float = 0.0
    """What the nodes may have stepped over, as an absolute error in a probability or a density."""
    heaviest: Outline | None = None
    """Of the conditional with the most weight, where that is known."""

    def as_mixture(self, least_log_weight: float) -> Mixture:
        kept = np.flatnonzero(self.log_weights > least_log_weight)
        return Mixture(self.laws.take(kept), np.exp(self.log_weights[kept]))


class _Sums(NamedTuple):
    log_total: Array
    log_size: Array
    """Of the average of the modulus, to which the rest are relative."""
    rim: Array
    amplitude: Array
    inherited: Array


class Meshes:
    """`build(level, width)` gives each mesh when a point first needs it, or None if there is none.

    If the meshes are `nested`, each level is both finer and wider, and `width` stays 0.
    """

    def __init__(
        self, build: Callable[[int, int], Mesh | None], tolerance: float, *, nested: bool = False
    ) -> None:
        self.mesh, self._tolerance, self._nested = cache(build), tolerance, nested

    def ever_finer(self) -> Iterator[Mesh]:
        for level in count():
            if (mesh := self.mesh(level, 0)) is None:
                return
            yield mesh

    def average(
        self, terms: Terms, size: int, *, density: bool = False, most_nodes: float = np.inf
    ) -> Estimate:
        """Of `size` rows. Each keeps its value from the last mesh that it reached."""
        logs, errors = np.full(size, np.nan), np.full(size, np.inf)
        previous = np.full(size, np.nan)  # from the last mesh of the same width
        pending = {(0, 0): np.arange(size)}
        while pending:
            level, width = min(pending)
            rows = pending.pop((level, width))
            try:
                if (mesh := self.mesh(level, width)) is None:
                    continue
                sums = _sums(mesh, terms, rows)
            except OutOfWork:
                if (level, width) == (0, 0):
                    raise
                break
            if np.iscomplexobj(sums.log_total):
                logs, previous = logs.astype(complex), previous.astype(complex)
            step = _change(previous[rows], sums) if mesh.probe is None else sums.amplitude
            if doubt := mesh.doubtful_density if density else mesh.doubtful_mass:
                step = step + doubt * np.exp(-sums.log_size)
            logs[rows] = sums.log_total
            errors[rows] = np.fmin(step + sums.rim + sums.inherited, np.inf)
            if self._nested:
                wider, finer = np.zeros(rows.size, bool), ~(step + sums.rim < self._tolerance)
            else:
                wider = sums.rim > _RIM_SHARE * self._tolerance
                finer = ~wider & ~(step <= self._tolerance / 2)
            if mesh.rim.size > most_nodes or not (wider.any() or finer.any()):
                continue
            previous[rows] = np.where(wider, np.nan, sums.log_total)
            for key, chosen in (((level, width + 1), wider), ((level + 1, width), finer)):
                if chosen.any():
                    pending[key] = np.append(pending.get(key, rows[:0]), rows[chosen])
        return Estimate(logs, errors)


def _change(previous: Array, sums: _Sums) -> Array:
    """From one average to the next. NaN if there was none before."""
    change = np.abs(np.exp(sums.log_total - sums.log_size) - np.exp(previous - sums.log_size))
    both_zero = np.where(previous.real == -np.inf, 0.0, np.nan)
    return np.where(sums.log_size == -np.inf, both_zero, change)


def _sums(mesh: Mesh, terms: Terms, rows: Array) -> _Sums:
    probe = np.zeros((2, mesh.rim.size)) if mesh.probe is None else mesh.probe
    checks = np.vstack([np.ones(mesh.rim.size), mesh.rim, probe])
    found = []
    for block in blocks(rows.size, _TERMS_AT_ONCE // mesh.rim.size):
        answer = terms(mesh.laws, rows[block])
        charge(CALL + 1.5 * answer.value.size)
        values, factors, unit = _in_plain_numbers(answer, mesh, checks)
        sizes = np.abs(values) if np.iscomplexobj(values) else values
        size, rim, cosine, sine = factors @ sizes
        total = size if sizes is values else factors[0] @ values
        inherited = np.zeros(size.size)
        if answer.error.any():
            inherited = factors[0] @ (sizes * np.minimum(answer.error, 1.0))
        shares = np.array([rim, np.hypot(cosine, sine), inherited]) / size
        shares[:, (size == 0) | (unit == -np.inf)] = 0.0
        found.append((np.log(total) + unit, np.log(size) + unit, *shares))
    return (
        _Sums(*found[0])
        if len(found) == 1
        else _Sums(*map(np.concatenate, zip(*found, strict=True)))
    )


def _in_plain_numbers(answer: Answer, mesh: Mesh, checks: Array) -> tuple[Array, Array, Array]:
    """Values and rows of factors whose products are the sums, in units of exp(the third array)."""
    if not answer.log:
        return answer.value, checks * np.exp(mesh.log_weights), np.zeros(1)
    logs = answer.value + mesh.log_weights[:, None]
    peak = logs.real.max(axis=0)
    logs -= np.where(np.isfinite(peak), peak, 0.0)
    np.maximum(logs.real, LOG_NEGLIGIBLE, out=logs.real)
    return np.exp(logs, out=logs), checks, peak
