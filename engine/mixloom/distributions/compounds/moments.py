"""A compound's moments: the conditional's, averaged over the latent.

Through an exponential link, the conditional's moment overflows long before the mixing density
underflows, and whether the average exists is decided beyond that point. There the moment's
logarithm is continued as c + A u**b, in the latent's size u, or in -log of its distance from an
end. It is fitted twice, to neighbouring points, and the difference is its error.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from mixloom.distributions.compounds.hierarchy import Hierarchy
from mixloom.distributions.compounds.saturation import outermost
from mixloom.distributions.generic.expectation import expect
from mixloom.distributions.parametric.batch import Batch
from mixloom.numerics.arrays import Array
from mixloom.numerics.estimates import Estimate, report, with_inner_error

_NEAR_OVERFLOW = 1e250  # leaves room for the products inside a moment's formula
_OVERFLOWED = 1e100  # a moment that is smaller just before it turns infinite really is infinite
_AT_AN_END = 1e-10  # a moment that overflows this near to an end does so because of the end
_UNSETTLED = 0.1  # an average size with a larger error may well be infinite
_RATIO = 0.8  # between the sizes of the latents that are fitted
_LEAST_EXPONENT = 0.02  # for a smaller b, the moment is a power of the latent
# Rounding the fit keeps an exact balance, as of exp(z) against exp(-z), from tipping either way.
_EXPONENT_DIGITS = 8
_FACTOR_DIGITS = 11


def compound_moment(
    model: Hierarchy, order: int, about: float, marks: Array, two_sided: bool
) -> float:
    """E (X - about)**order. `two_sided` says that X is unbounded both ways.

    1. If a possible conditional has no such moment, neither has the compound.
    2. An odd moment of a two-sided law exists only if the mean of its size does.
    3. A location or a scale that is a straight line in the latent gives a formula.
    4. Otherwise the positive and the negative moments are averaged apart, in logarithms.
    """
    signed = _ConditionalMoment(model, order, about)
    logs, signs = signed.at(model.probes)
    missing = ~(logs.log_value < np.inf) & ~np.isnan(model.probe_laws.outlines().centre)
    missing[missing] = model.plausibility(model.probes[missing]) > 0
    if missing.any():
        return float((signs * np.exp(logs.log_value))[missing].sum())

    if order % 2 and two_sided and _size_diverges(model, order, about, marks):
        return np.nan
    if order <= 2 and (found := _by_the_latents_moments(model, order, about)) is not None:
        return found

    def log_side(rows: Array, latents: Array) -> Estimate:
        (logs, errors), signs = signed.at(latents)
        return Estimate(np.where(signs * (1 - 2 * rows[:, None]) < 0, -np.inf, logs), errors)

    sides = expect(model.mixing, log_side, 1 + order % 2, marks=marks)
    return float(np.exp(sides.checked("A moment")) @ [1, -1][: 1 + order % 2])


def _by_the_latents_moments(model: Hierarchy, order: int, about: float) -> float | None:
    """If it is a + b Z, with a or b a straight line in the latent, two moments of each will do."""
    line = model.conditional.structure.dependence(0, model.mixing.support())
    if line is None or line.power != 1 or line.parameter not in ("loc", "scale"):
        return None
    if not isinstance(model.probe_laws, Batch):
        return None
    mixing, slope = model.mixing, line.slope.item()
    standard = model.probe_laws.standard_members().member(0)
    z_mean, latent_mean = standard.mean(), mixing.mean()
    values = {"scale": 1.0} | {name: each.item() for name, each in line.fixed.items()}
    values[line.parameter] += slope * latent_mean
    found = values["loc"] - about + values["scale"] * z_mean
    if order == 2:
        gain = 1.0 if line.parameter == "loc" else standard.moment(2)
        found = found**2 + values["scale"] ** 2 * standard.var() + gain * slope**2 * mixing.var()
    return found if np.isfinite(found) else None


def _size_diverges(model: Hierarchy, order: int, about: float, marks: Array) -> bool:
    """An odd moment may cancel within each conditional, and still not exist."""
    square = _ConditionalMoment(model, 2, about)
    # Where the conditional has no variance, its size is unknown. An overflow is another matter.
    has_variance = (square.at(model.probes)[0].log_value < np.inf).all()

    def log_size(_: Array, latents: Array) -> Array:
        logs = square.at(latents)[0].log_value
        return np.where(has_variance | (logs < np.inf), logs * order / 2, -np.inf)

    found, _ = with_inner_error(lambda: expect(model.mixing, log_size, 1, marks=marks))
    if has_variance and found.log_value[0] < np.inf and found.error[0] > _UNSETTLED:
        report(float(found.error[0]), model.mixing.rtol, lambda: "A moment")
    return bool(found.log_value[0] == np.inf)


class _Continuation(NamedTuple):
    edge: float
    """The last latent at which the moment is a float."""
    end: float
    """The end of the mixing law that it nears, or infinity."""
    sizes: Array
    logs: Array
    """Four sizes u of the latent, from the edge inwards, and the log moment at each."""
    sign: float

    def at(self, latents: Array) -> Estimate:
        size = -np.log(np.abs(latents - self.end)) if np.isfinite(self.end) else np.abs(latents)
        first, second = (_continued(self.sizes[k:], self.logs[k:], size) for k in (0, 1))
        return Estimate(first, np.nan_to_num(np.expm1(np.abs(first - second)), posinf=np.inf))


def _continued(sizes: Array, logs: Array, size: Array) -> Array:
    """c + A size**b through the first three points, whose sizes fall by a constant ratio."""
    rise = logs[0] - logs[1]
    exponent = np.log((logs[1] - logs[2]) / rise) / np.log(_RATIO)
    if not exponent > _LEAST_EXPONENT:
        power = float(f"{rise / -np.log(_RATIO):.{_FACTOR_DIGITS}g}")
        return np.asarray(logs[0] + power * np.log(size / sizes[0]))
    exponent = round(exponent, _EXPONENT_DIGITS)
    factor = float(f"{rise / (sizes[0] ** exponent - sizes[1] ** exponent):.{_FACTOR_DIGITS}g}")
    grown = np.minimum(factor * size**exponent, np.finfo(float).max / 2)
    return np.asarray(logs[0] - factor * sizes[0] ** exponent + grown)


class _ConditionalMoment:
    def __init__(self, model: Hierarchy, order: int, about: float) -> None:
        self._model, self._order, self._about = model, order, about
        self._continuation = cache(self._fitted)

    def at(self, latents: Array) -> tuple[Estimate, Array]:
        """The logarithm of its size, and its sign."""
        moments, error = self._plain(latents)
        logs, signs = np.log(np.abs(moments)), np.where(moments < 0, -1.0, 1.0)
        errors = np.full(latents.shape, error)
        if (large := ~(np.abs(moments) < _NEAR_OVERFLOW)).any():
            for side in (-1, 1):
                on_side = large & (side * (latents - self._model.mixing.outline.centre) > 0)
                if on_side.any() and (beyond := self._continuation(side)) is not None:
                    past = on_side & (side * (latents - beyond.edge) > 0)
                    (logs[past], errors[past]), signs[past] = beyond.at(latents[past]), beyond.sign
        return Estimate(logs, errors), signs

    def _plain(self, latents: Array) -> tuple[Array, float]:
        """The moments as the conditionals give them, and their largest error."""
        at, flat = self._model.conditional.at, latents.ravel()
        moments, error = with_inner_error(lambda: at(flat).moment(self._order, self._about))
        return moments.reshape(latents.shape), error

    def _fitted(self, side: int) -> _Continuation | None:
        """None unless the moment, or the conditional itself, ends by overflowing on this side."""
        model, outline = self._model, self._model.mixing.outline

        def in_range(latents: Array) -> Array:
            if not model.mixing.has_density:
                latents = model.mixing.nearest_atom(latents)
            return np.asarray(np.abs(self._plain(latents)[0]) < _NEAR_OVERFLOW)

        if not in_range(np.array([outline.centre]))[0]:
            return None
        edge = outermost(outline, side, in_range, many=False)
        end = outline.upper if side > 0 else outline.lower
        if np.isinf(edge):
            return None
        at_an_end = abs(edge - end) < _AT_AN_END
        sizes = (-np.log(abs(edge - end)) if at_an_end else abs(edge)) * _RATIO ** np.arange(4)
        latents = end - side * np.exp(-sizes) if at_an_end else np.sign(edge) * sizes
        moments, _ = self._plain(latents)
        saturated = (last := model.edge(side)) is not None and side * (edge - last.latent) >= 0
        if not (abs(moments[0]) > _OVERFLOWED or saturated) or not np.isfinite(moments).all():
            return None
        logs = np.log(np.maximum(np.abs(moments), 1 / _NEAR_OVERFLOW))
        return _Continuation(edge, end if at_an_end else np.inf, sizes, logs, np.sign(moments[0]))
