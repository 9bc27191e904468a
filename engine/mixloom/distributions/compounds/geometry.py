"""How a conditional's ends, centre and kinks move with the latent.

Quadrature over the latent finds a narrow peak or a jump only if it is told where to look.
"""

from functools import cached_property, partial, reduce

import numpy as np

from mixloom.distributions.basic.components import Components
from mixloom.distributions.basic.weights import marks_around, weighted_bulk
from mixloom.distributions.compounds.hierarchy import Hierarchy
from mixloom.distributions.outline import Outline, Outlines
from mixloom.numerics.arrays import TINY, Array, as_rows
from mixloom.numerics.roots import first_crossing, local_maxima

_CENTRE = 2  # the row of the features that holds the centre, after the two ends
_MOST_TURNS = 32  # of one feature
_LEAST_WEIGHT = 1e-17  # a lighter atom's peak does not show
_STILL_MOVING, _LEAST_SIZE = 1e-3, 1e-9  # an end that grows by this share far out has no limit
_AS_GOOD_AS_INFINITE = 1e100
_TOWARDS_ZERO = np.array([1e-20, 1e-50, 1e-110, 1e-250])  # beyond the probes, for far lower tails


class Geometry:
    def __init__(self, model: Hierarchy, has_density: bool) -> None:
        self._conditional, self._mixing = model.conditional, model.quick_mixing
        self._probes, self.probe_laws = model.probes, model.probe_laws
        self.has_density = has_density

    @cached_property
    def probe_outlines(self) -> Outlines:
        return self.probe_laws.outlines()

    def breaks(self, x: Array) -> Array:
        """For each x, the latents that put a feature on it: there the integrand peaks or bends."""
        latents, curves = self._curves
        sharp, spread = self._sharpness
        moving = np.flatnonzero(sharp.any(axis=1))
        passed = curves[moving] >= x[:, None, None]
        row, curve, cell = np.nonzero((passed[..., 1:] != passed[..., :-1]) & sharp[moving])
        curve = moving[curve]
        sign = np.where(curves[curve, cell] >= x[row], -1.0, 1.0)

        def residual(which: Array, latent: Array) -> Array:
            feature = self._features(latent)[curve[which], np.arange(which.size)]
            return np.asarray(sign[which] * (feature - x[row[which]]))

        before, after = (sign * (curves[curve, cell + side] - x[row]) for side in (0, 1))
        # An end or a kink must be located exactly; a peak only well within its width.
        ftol = np.where(curve == _CENTRE, spread[cell] / 8, TINY)
        ftol = ftol if self.has_density else np.maximum(ftol, 0.5)
        roots = first_crossing(
            residual, *latents[[cell, cell + 1]], values=(before, after), ftol=ftol
        )
        beside: Array = np.searchsorted(latents, self._turns)[:, None] + [-2, -1, 0, 1]
        turns = self._turns[np.take(np.asarray(sharp.any(axis=0)), beside, mode="clip").any(axis=1)]
        return np.hstack([as_rows(row, roots, x.size), np.tile(turns, (x.size, 1))])

    def outline(self) -> Outline:
        mixing, probes, outlines = self._mixing, self._probes, self.probe_outlines
        weights = mixing.answer("pmf", probes, log=False).value
        corners = probes
        if mixing.has_density:
            weights += np.nan_to_num(
                mixing.answer("pdf", probes, log=False).value * np.gradient(probes), posinf=0.0
            )
            corners = np.concatenate(
                [
                    mixing.outline.kinks,
                    mixing.support(),
                    self._turns,
                    probes[mixing.pmf(probes) > 0],
                ]
            )
        at_corners = self._features(corners)
        lower, upper = self._support(at_corners)
        # The density bends where a feature stands still, or where the mixing law cuts it off.
        curves = self._curves[1]
        still = curves[(curves == curves[:, :1]).all(axis=1), 0]
        kinks = np.append(still, np.delete(at_corners, _CENTRE, axis=0))
        if mixing.has_density:
            marks = np.append(self._features(mixing.outline.marks)[_CENTRE], at_corners[_CENTRE])
        else:
            marks = marks_around(
                outlines.centre[weights > _LEAST_WEIGHT], outlines.spread[weights > _LEAST_WEIGHT]
            )
        kinks, marks = (np.unique(each[(each > lower) & (each < upper)]) for each in (kinks, marks))
        known = np.isfinite(outlines.centre + outlines.spread)
        bulk = weighted_bulk(outlines.centre[known], outlines.spread[known], weights[known] + TINY)
        return Outline(lower, upper, *bulk, kinks, marks)

    def _features(self, latents: Array) -> Array:
        """The conditional's ends, centre and kinks, a row for each."""
        lower, upper, centre, _, kinks = self._conditional.at(latents).outlines()
        features = np.repeat(lower[None], 3 + self.probe_outlines.kinks.shape[1], axis=0)
        known = np.vstack([lower, upper, centre, kinks.T])[: len(features)]
        features[: len(known)] = known
        return features

    def _signed_feature(self, row: int, sign: int, latents: Array) -> Array:
        return np.asarray(sign * self._features(latents)[row])

    @cached_property
    def _turns(self) -> Array:
        """Latent values at which a feature turns back, and two crossings can hide side by side."""
        turns = [np.empty(0)]
        if self._mixing.has_density and self.has_density:
            for row, curve in enumerate(self._features(self._probes)):
                for sign in (1, -1):
                    feature = partial(self._signed_feature, row, sign)
                    turns.append(
                        local_maxima(feature, self._probes, sign * curve, most=_MOST_TURNS)[0]
                    )
        return np.unique(np.concatenate(turns))

    @cached_property
    def _curves(self) -> tuple[Array, Array]:
        latents = np.union1d(self._probes, self._turns)
        if self._mixing.has_density and self._mixing.support()[0] == 0:
            smaller = latents[0] * _TOWARDS_ZERO
            latents = np.union1d(latents, smaller[self._conditional.at(smaller).valid()])
        return latents, self._features(latents)

    @cached_property
    def _sharpness(self) -> tuple[Array, Array]:
        """Between which probes each feature moves enough to matter; and the spread there."""
        latents, curves = self._curves
        spread = self._conditional.at(latents).outlines().spread
        spread = np.minimum(spread[:-1], spread[1:])
        moved = np.abs(np.diff(curves, axis=1))
        sharp = moved > 0
        sharp[_CENTRE] = moved[_CENTRE] > spread / 2
        return sharp, spread

    def _support(self, at_corners: Array) -> tuple[float, float]:
        latents, curves = self._curves
        possible = (self._mixing.answer("pdf", latents).value > -np.inf) | (
            self._mixing.pmf(latents) > 0
        )
        ends = np.hstack([curves[:2, possible], at_corners[:2]])
        lower, upper = np.nanmin(ends[0]), np.nanmax(ends[1])
        # At an end of the mixing law the conditional may be undefined: take its limit.
        for end, nearest in zip(self._mixing.support(), latents[[0, -1]], strict=True):
            if np.isinf(end):
                far = np.sign(end) * np.ldexp(max(abs(nearest), 1.0), [0, 4])
                far = far if self._mixing.has_density else self._mixing.nearest_atom(far)
                (low, lower_still), (high, higher_still) = self._features(far)[:2]
                lower = (
                    -np.inf
                    if lower_still < low - _STILL_MOVING * abs(low) < -_LEAST_SIZE
                    else lower
                )
                upper = (
                    np.inf
                    if higher_still > high + _STILL_MOVING * abs(high) > _LEAST_SIZE
                    else upper
                )
            elif self._mixing.has_density:
                inward = max(abs(np.spacing(end)), TINY) * np.sign(nearest - end)
                low, high = self._features(np.array([end + inward]))[:2, 0]
                lower, upper = np.fmin(lower, _rounded(low)), np.fmax(upper, _rounded(high))
        return float(lower), float(upper)


class _Ends(Geometry):
    """The conditional's ends alone, which are quick to find however large a model it is."""

    def support(self) -> tuple[float, float]:
        corners = np.concatenate([self._mixing.support(), self._turns])
        return self._support(self._features(corners))

    def _features(self, latents: Array) -> Array:
        ends = np.full((2, latents.size), np.nan)
        for law, rows in self._conditional.each(latents):
            ends[:, rows] = np.array(law.support())[:, None]
        return ends


def outline_from_mesh(model: Hierarchy, laws: Components, weights: Array) -> Outline:
    """For conditionals that are dear to build: from a few of them. Its kinks are those of all."""
    lower, upper = _Ends(model, has_density=True).support()
    outlines = [law.outline for law in laws.members()]
    centres, spreads = np.array([(each.centre, each.spread) for each in outlines]).T
    kinks = reduce(
        np.intersect1d, (np.append(each.kinks, [each.lower, each.upper]) for each in outlines)
    )
    kinks = kinks[(kinks > lower) & (kinks < upper)]
    return Outline(lower, upper, *weighted_bulk(centres, spreads, weights), kinks)


def _rounded(limit: float) -> float:
    """A value taken just inside an end, as the limit that it stands for."""
    if abs(limit) > _AS_GOOD_AS_INFINITE:
        return float(np.sign(limit) * np.inf)
    return 0.0 if abs(limit) < 1 / _AS_GOOD_AS_INFINITE else limit
