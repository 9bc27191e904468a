"""How a conditional's features move with the latent: its two ends, its centre and its kinks.

Each feature is a curve over the latent, traced at the *probes*: values that cover the mixing law.
The curves give the compound's own *outline*: its ends, its bulk, its *kinks* (where the density is
not smooth) and its *marks* (points in and around each peak).

They also tell quadrature over the latent where to look: it finds a narrow peak or a jump only if it
knows the latent at which a feature passes the point asked about.
"""

from functools import cached_property, partial, reduce

import numpy as np

from mixloom.distributions.basic.components import Components
from mixloom.distributions.basic.weights import marks_around, weighted_bulk
from mixloom.distributions.compounds.hierarchy import Hierarchy
from mixloom.distributions.outline import Outline, Outlines
from mixloom.numerics.arrays import TINY, Array, as_rows
from mixloom.numerics.integrals.quadrature import NO_MARKS
from mixloom.numerics.roots import first_crossing, local_maxima

_CENTRE = 2  # the row of the features that holds the centre, after the two ends
_MOST_TURNS = 32  # of one feature; each may become a break point of the integrals
_LEAST_WEIGHT = 1e-17  # a lighter atom's peak does not show
_FURTHER_OUT = 16  # times the outermost probe: there an end is seen to have stopped, or not
_STILL_MOVING = 1e-3  # an end that grows by this share on the way has no limit
_LEAST_SIZE = 1e-9  # unless it is as small as this, and so on its way to 0
_AS_GOOD_AS_INFINITE = 1e100  # an end of the conditional, at the float next to the latent's end
_AROUND_THE_BULK = np.outer([-1, 1], [0.7, 1.6, 3.3, 7]).ravel()  # in spreads; a table starts there
_TOWARDS_ZERO = np.array([1e-20, 1e-50, 1e-110, 1e-250])  # beyond the probes, for far lower tails


class Geometry:
    def __init__(self, model: Hierarchy) -> None:
        self._conditional, self._mixing = model.conditional, model.quick_mixing
        self._probes, self._probe_laws = model.probes, model.probe_laws

    @cached_property
    def probe_outlines(self) -> Outlines:
        return self._probe_laws.outlines()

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
        ftol = ftol if self._probe_laws.has_density else np.maximum(ftol, 0.5)
        roots = first_crossing(
            residual, latents[cell], latents[cell + 1], values=(before, after), ftol=ftol
        )
        # A turn counts too, if some feature moves sharply within two cells of it.
        nearby: Array = np.searchsorted(latents, self._turns)[:, None] + [-2, -1, 0, 1]
        is_sharp = np.asarray(sharp.any(axis=0)).take(nearby, mode="clip").any(axis=1)
        return np.hstack([as_rows(row, roots, x.size), np.tile(self._turns[is_sharp], (x.size, 1))])

    def outline(self, *, is_smooth: bool) -> Outline:
        """The compound's outline. `is_smooth` promises no narrow peak, which can save a search."""
        mixing, outlines = self._mixing, self.probe_outlines
        weights = self._probe_weights()
        known = np.isfinite(outlines.centre + outlines.spread)
        bulk = weighted_bulk(outlines.centre[known], outlines.spread[known], weights[known] + TINY)

        # The density bends where a feature stands still.
        curves = self._as_features(outlines)
        if is_smooth and np.delete(_stand_still(curves), _CENTRE).all():
            ends = float(curves[0, 0]), float(curves[1, 0])
            centre, spread = bulk
            kinks = curves[_stand_still(curves), 0]
            marks = centre + spread * _AROUND_THE_BULK if self._probe_laws.has_density else NO_MARKS
            return Outline(*ends, *bulk, _between(*ends, kinks), _between(*ends, marks))

        # It also bends where the mixing law cuts an edge off, and peaks where it cuts the centre.
        if mixing.has_density:
            atoms = self._probes[mixing.pmf(self._probes) > 0]
            corners = np.concatenate([mixing.outline.kinks, mixing.support(), self._turns, atoms])
            at_corners = self._features(corners)
            marks = np.append(self._features(mixing.outline.marks)[_CENTRE], at_corners[_CENTRE])
        else:
            at_corners, shows = curves, weights > _LEAST_WEIGHT
            marks = marks_around(outlines.centre[shows], outlines.spread[shows])
        _, curves = self._curves
        kinks = np.append(curves[_stand_still(curves), 0], np.delete(at_corners, _CENTRE, axis=0))
        ends = self._support(at_corners)
        return Outline(*ends, *bulk, _between(*ends, kinks), _between(*ends, marks))

    def _probe_weights(self) -> Array:
        """Roughly, the mixing mass that each probe stands for."""
        weights = np.zeros(self._probes.size)
        if self._mixing.has_atoms:
            weights += self._mixing.answer("pmf", self._probes, log=False).value
        if self._mixing.has_density:
            densities = self._mixing.answer("pdf", self._probes, log=False).value
            weights += np.nan_to_num(densities * np.gradient(self._probes), posinf=0.0)
        return weights

    def _features(self, latents: Array) -> Array:
        """The conditional's ends, centre and kinks, a row for each."""
        return self._as_features(self._conditional.at(latents).outlines())

    def _as_features(self, outlines: Outlines) -> Array:
        """A row for each feature, with as many kinks as the probes have; the lower end pads."""
        lower, upper, centre, _, kinks = outlines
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
        if self._mixing.has_density and self._probe_laws.has_density:
            for row, curve in enumerate(self._features(self._probes)):
                for sign in (1, -1):
                    feature = partial(self._signed_feature, row, sign)
                    found, _ = local_maxima(feature, self._probes, sign * curve, most=_MOST_TURNS)
                    turns.append(found)
        return np.unique(np.concatenate(turns))

    @cached_property
    def _curves(self) -> tuple[Array, Array]:
        """Latents between which every feature is monotone, and the features there."""
        latents = np.union1d(self._probes, self._turns)
        if self._mixing.has_density and self._mixing.support()[0] == 0:
            smaller = latents[0] * _TOWARDS_ZERO
            latents = np.union1d(latents, smaller[self._conditional.at(smaller).valid()])
        return latents, self._features(latents)

    @cached_property
    def _sharpness(self) -> tuple[Array, Array]:
        """Between which latents each feature moves enough to matter; and the spread there."""
        latents, curves = self._curves
        spread = self._conditional.at(latents).outlines().spread
        spread = np.minimum(spread[:-1], spread[1:])
        moved = np.abs(np.diff(curves, axis=1))
        sharp = moved > 0
        sharp[_CENTRE] = moved[_CENTRE] > spread / 2
        return sharp, spread

    def _support(self, at_corners: Array) -> tuple[float, float]:
        """The compound's ends: the conditional's furthest, along the curves and at corners."""
        (latents, curves), mixing = self._curves, self._mixing
        possible = (mixing.answer("pdf", latents).value > -np.inf) | (mixing.pmf(latents) > 0)
        ends = np.hstack([curves[:_CENTRE, possible], at_corners[:_CENTRE]])
        lower, upper = np.nanmin(ends[0]), np.nanmax(ends[1])
        # At an end of the mixing law the conditional may be undefined: take its limit.
        for end, nearest in zip(mixing.support(), latents[[0, -1]], strict=True):
            if np.isinf(end):
                far = np.sign(end) * max(abs(nearest), 1.0) * np.array([1, _FURTHER_OUT])
                far = far if mixing.has_density else mixing.nearest_atom(far)
                lows, highs = self._features(far)[:_CENTRE]
                lower = -np.inf if _still_grows(*-lows) else lower
                upper = np.inf if _still_grows(*highs) else upper
            elif mixing.has_density:
                inward = max(abs(np.spacing(end)), TINY) * np.sign(nearest - end)
                low, high = self._features(np.array([end + inward]))[:_CENTRE, 0]
                lower, upper = np.fmin(lower, _as_limit(low)), np.fmax(upper, _as_limit(high))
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


def outline_from_a_few(model: Hierarchy, laws: Components, weights: Array) -> Outline:
    """The outline from a few dear conditionals, with only the kinks that they all have."""
    ends, outlines = _Ends(model).support(), [law.outline for law in laws.members()]
    centres, spreads = np.array([(each.centre, each.spread) for each in outlines]).T
    edges = (np.append(each.kinks, [each.lower, each.upper]) for each in outlines)
    kinks = _between(*ends, reduce(np.intersect1d, edges))
    return Outline(*ends, *weighted_bulk(centres, spreads, weights), kinks)


def _stand_still(curves: Array) -> Array:
    """Whether each feature is the same at every latent."""
    return np.asarray((curves == curves[:, :1]).all(axis=1))


def _between(lower: float, upper: float, points: Array) -> Array:
    return np.unique(points[(points > lower) & (points < upper)])


def _still_grows(far: float, further: float) -> bool:
    """Whether an end, seen at two latents far out, is rising without limit."""
    return further > far + _STILL_MOVING * abs(far) > _LEAST_SIZE


def _as_limit(value: float) -> float:
    """A value taken just inside an end, as the limit that it stands for."""
    if abs(value) > _AS_GOOD_AS_INFINITE:
        return float(np.sign(value) * np.inf)
    return 0.0 if abs(value) < 1 / _AS_GOOD_AS_INFINITE else value
