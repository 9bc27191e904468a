"""Many fits of a mixture at once: the EM algorithm, and which of the fits are worth keeping."""

from typing import NamedTuple

import numpy as np

from mixloom.kit import TINY, Array
from mixloom_plugins.fitting.ascent import CONVERGED, SAME_OPTIMUM
from mixloom_plugins.fitting.mixtures.kinds import Kind
from mixloom_plugins.fitting.narrowness import CLEARLY_NARROW, fewest_points
from mixloom_plugins.fitting.sample import Sample

_LOG_NO_SHARE = -300.0  # as good as 0, and no slow denormal
_SOFTNESS = 1e-3  # of each observation, a start gives this share to the other components
_CHANCE_TIES = 20  # rounding alone can tie so many observations,
_CHANCE_SHARE = 0.1  # as long as they are no more than this share of all


class Fits(NamedTuple):
    """Each field has a row for each fit."""

    log_weights: Array
    parameters: Array
    levels: Array
    """The mean log-likelihoods."""

    def take(self, rows: Array | list[int]) -> "Fits":
        return Fits(*(each[rows] for each in self))

    @classmethod
    def join(cls, *several: "Fits") -> "Fits":
        return cls(*map(np.concatenate, zip(*several, strict=True)))


def expected(
    kind: Kind, log_weights: Array, parameters: Array, sample: Sample
) -> tuple[Array, Array]:
    """The E step: the responsibilities, and each fit's total log-likelihood."""
    logs = kind.log_terms(parameters, sample)
    logs += log_weights[..., None]
    top = logs.max(axis=1, keepdims=True)
    logs -= top
    responsibilities = np.exp(np.fmax(logs, _LOG_NO_SHARE, out=logs), out=logs)
    totals = responsibilities.sum(axis=1, keepdims=True)
    responsibilities *= sample.counts / totals
    return responsibilities, np.fmax((np.log(totals) + top)[:, 0] @ sample.counts, -np.inf)


def responsibilities_of(kind: Kind, fits: Fits, sample: Sample) -> Array:
    return expected(kind, fits.log_weights, fits.parameters, sample)[0]


def started(kind: Kind, memberships: Array, sample: Sample, steps: int) -> Fits:
    """After so many steps from each start. Those are softened, so that no component is empty."""
    soft = (memberships + _SOFTNESS * memberships.mean(axis=-1, keepdims=True) ** 2) + 1e-12
    return _by_em(kind, soft / soft.sum(axis=1, keepdims=True) * sample.counts, None, sample, steps)


def further(kind: Kind, fits: Fits, sample: Sample, steps: int) -> Fits:
    return _by_em(kind, responsibilities_of(kind, fits, sample), fits.parameters, sample, steps)


def _by_em(
    kind: Kind, responsibilities: Array, parameters: Array | None, sample: Sample, steps: int
) -> Fits:
    size, totals = sample.counts.sum(), np.full(len(responsibilities), -np.inf)
    for _ in range(steps):
        log_weights = np.log(np.maximum(responsibilities.sum(axis=-1) / size, TINY))
        if parameters is None:
            parameters = kind.first(responsibilities, sample)
        else:
            parameters = kind.improved(parameters, responsibilities, sample)
        before = totals
        responsibilities, totals = expected(kind, log_weights, parameters, sample)
        if (totals - before < CONVERGED * size).all():
            break
    assert parameters is not None
    return Fits(log_weights, parameters, totals / size)


def ranked(kind: Kind, fits: Fits, sample: Sample, kept: int | None = None) -> Fits:
    """Distinct fits, the highest first. Spurious ones count only if there are no others."""
    is_sound = ~is_spurious(kind, fits, sample) & np.isfinite(fits.levels)
    rows = np.flatnonzero(is_sound | ~is_sound.any())
    rows = rows[np.argsort(-fits.levels[rows], kind="stable")]
    is_repeated = -np.diff(fits.levels[rows], prepend=np.inf) < SAME_OPTIMUM
    return fits.take(rows[~is_repeated][:kept])


def is_spurious(kind: Kind, fits: Fits, sample: Sample) -> Array:
    """Whether a narrow component rests on a few observations that lie close by chance."""
    log_widths = np.log(kind.widths(fits.parameters))
    typical = (np.exp(fits.log_weights)[..., None] * log_widths).sum(axis=1, keepdims=True)
    is_narrow = (log_widths - typical < np.log(CLEARLY_NARROW)).any(axis=-1)
    is_on_ties = (log_widths < np.log(2 * kind.floor)).any(axis=-1)
    if not (is_narrow | is_on_ties).any():
        return np.zeros(len(fits.parameters), bool)
    observations = responsibilities_of(kind, fits, sample) @ (sample.worth / sample.counts)
    is_few = observations < fewest_points(dimension=len(sample.x))
    is_chance_tie = (observations < _CHANCE_TIES) & (fits.log_weights < np.log(_CHANCE_SHARE))
    return np.asarray(((is_narrow & is_few) | (is_on_ties & (is_few | is_chance_tie))).any(axis=1))
