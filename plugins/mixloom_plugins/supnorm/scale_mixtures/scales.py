"""The law of the scale in a compound whose latent moves nothing else."""

from typing import Any, NamedTuple

import numpy as np

from mixloom import Distribution, Family, storable
from mixloom.kit import EPS, Array, Batch, Compound, ModelError, monotone, moves_steadily, preimages

_EVERY_SCALE = 2.0 ** np.arange(-996, 996, 4.0)  # across the floats, so as to bracket any root
_ROOT_COST = 200.0  # of one inversion, in evaluations of a simple formula
_RELATIVE_STEP = 2.0**-10  # balances the difference's fourth-order error against its rounding


class ScaleMixture(NamedTuple):
    """loc + A * Z, where Z is the family's standard member with these shapes."""

    family: Family
    shapes: list[float]
    loc: float
    scale: Distribution
    is_proven: bool = True
    """False if the scale's law rests on probes of the latent, between which a bump could hide."""


def only_scales_differ(laws: Batch) -> bool:
    return laws.has_density and not any(np.ptp(values) for values in laws.values[:-1])


def from_compound(model: Compound) -> ScaleMixture:
    """Without a proof from the formula, it rests on probes of the latent: see `is_proven`."""
    laws, structure = model.model.probe_laws, model.conditional.structure
    limits = model.mixing.support()
    moved = structure.moved_by(0, limits) if model.mixing.has_density else None
    if not (isinstance(laws, Batch) and only_scales_differ(laws)) or set(moved or []) - {"scale"}:
        raise ModelError(f"the latent must move only the scale of one family, unlike in {model!r}.")
    *shapes, loc = (float(value[0]) for value in laws.values[:-1])
    line = structure.dependence(0, limits)
    if line and line.power == line.slope.item() == 1 and line.fixed["scale"].item() == 0:
        return ScaleMixture(laws.family, shapes, loc, model.mixing)
    steps = np.diff(laws.scale)
    if model.mixing.has_density and (steps.max() > 0) == (steps.min() < 0):
        raise ModelError(
            "the scale must rise or fall steadily with the latent. "
            "Give the scale's own law instead, as in compound(norm(scale=a), a=halfnorm())."
        )
    scale = monotone.mapped(
        model.mixing, lambda s: _scales(model, s), lambda part: ScaleOf(model, part)
    )
    is_proven = not model.mixing.has_density or moves_steadily(model.model)
    return ScaleMixture(laws.family, shapes, loc, scale, is_proven)


def _scales(model: Compound, latents: Array) -> Array:
    laws = model.conditional.at(latents)
    assert isinstance(laws, Batch)
    return np.broadcast_to(laws.scale, latents.shape)


@storable("scale_of")
class ScaleOf(monotone.Mapped):
    """The scale as a function of the latent, inverted numerically."""

    _inverse_cost = _ROOT_COST

    def __init__(self, model: Compound, of: Distribution) -> None:
        self._model = model
        lower, upper, centre, *_ = of.outline
        around = np.add.outer([lower, upper, centre], [*-_EVERY_SCALE, 0.0, *_EVERY_SCALE])
        latents = np.union1d(model.model.probes, around)
        latents = latents[(latents >= lower) & (latents <= upper) & np.isfinite(latents)]
        with np.errstate(all="ignore"):
            logs = np.log(_scales(model, latents))
        latents, logs = latents[~np.isnan(logs)], logs[~np.isnan(logs)]
        self._sign = 1.0 if logs[-1] > logs[0] else -1.0
        self._latents, self._levels = latents, np.maximum.accumulate(self._sign * logs)
        super().__init__(of, rising=self._sign > 0)

    def __repr__(self) -> str:
        return f"<the scale in {self._model!r}>"

    def _forward(self, x: Array) -> Array:
        """At an end it may be inf / inf, as v / (1 + v) is. Its last value stands there."""
        scales = _scales(self._model, x)
        if not np.isnan(scales).any():
            return scales
        within = _scales(self._model, x.clip(self._latents[0], self._latents[-1]))
        return np.where(np.isnan(scales), within, scales)

    def _backward(self, y: Array) -> Array:
        """A root, bracketed by the rising `_levels` of the log scale at `_latents`."""
        target = self._sign * np.log(y)
        x = preimages(
            lambda rows, x: self._sign * np.log(self._forward(x)) - target[rows],
            self._latents,
            (np.zeros(y.size, int), np.full(y.size, self._levels.size - 1)),
            ftol=2 * EPS * np.maximum(np.abs(target), 1),
            at_points=lambda rows, place: self._levels[place] - target[rows],
        )
        return np.asarray(x.clip(*self._latents[[0, -1]]))

    def _log_slope(self, y: Array) -> Array:
        """By a five-point difference, good to about 1e-11."""
        x = self._backward(y)
        lower, upper = self._of.outline[:2]
        length = np.abs(x - self._of.outline.centre) + self._of.outline.spread
        step = _RELATIVE_STEP * np.minimum(np.minimum(x - lower, upper - x), length)
        far_left, left, right, far_right = (
            np.log(self._forward(x + k * step) / y) for k in (-2, -1, 1, 2)
        )
        change = 8 * (right - left) - (far_right - far_left)
        return np.asarray(np.log(12 * step) - np.log(np.abs(change)) - np.log(y))

    def _state(self) -> dict[str, Any]:
        return {"model": self._model, "of": self._of}
