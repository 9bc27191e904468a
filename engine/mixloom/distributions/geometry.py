"""How a conditional's ends, centre and kinks move with the latent.

Quadrature over the latent finds a narrow peak or a jump only if it is told where to look.
"""

from functools import cached_property

import numpy as np

from mixloom.distributions.base import Shape
from mixloom.distributions.components import Shapes
from mixloom.distributions.hierarchy import Hierarchy
from mixloom.distributions.weights import weighted_bulk
from mixloom.numerics.arrays import Array, pad_rows
from mixloom.numerics.roots import first_crossing, local_maxima


class Geometry:
    def __init__(self, model: Hierarchy, has_density: bool) -> None:
        self.conditional, self.mixing, self.probes = model.conditional, model.mixing, model.probes
        self._has_density = has_density

    def _features(self, latents: Array) -> Array:
        """The conditional's ends, centre and kinks, a row for each."""
        lower, upper, centre, _, kinks = self.conditional.at(latents).shapes()
        width = self.probe_shapes.kinks.shape[1]
        kinks = np.pad(kinks, ((0, 0), (0, width)), constant_values=np.nan)[:, :width]
        return np.vstack([lower, upper, centre, kinks.T])

    @cached_property
    def probe_shapes(self) -> Shapes:
        return self.conditional.at(self.probes).shapes()

    @cached_property
    def _turns(self) -> Array:
        """Latent values at which a feature turns back, and two crossings can hide side by side."""
        if not self.mixing._has_density:
            return np.empty(0)
        turns = [
            local_maxima(
                lambda s, row=row, sign=sign: sign * self._features(s)[row],  # type: ignore[misc]
                self.probes,
                sign * curve,
                most=32,
            )[0]
            for row, curve in enumerate(self._features(self.probes))
            for sign in (1, -1)
            if self._has_density and np.isfinite(curve).any()
        ]
        return np.unique(np.concatenate([np.empty(0), *turns]))

    @cached_property
    def _curves(self) -> tuple[Array, Array]:
        latents = np.union1d(self.probes, self._turns)
        return latents, self._features(latents)

    def breaks(self, x: Array) -> Array:
        """For each x, the latents that put a feature on it: there the integrand peaks or bends."""
        latents, curves = self._curves
        moving = np.flatnonzero(
            np.nanmax(curves, axis=1, initial=-np.inf) > np.fmin.reduce(curves, axis=1)
        )
        passed = curves[moving] >= x[:, None, None]
        row, curve, cell = np.nonzero(passed[..., 1:] != passed[..., :-1])
        sign = np.where(passed[row, curve, cell], -1.0, 1.0)

        def residual(which: Array, latent: Array) -> Array:
            feature = self._features(latent)[moving[curve[which]], np.arange(which.size)]
            return np.asarray(sign[which] * (feature - x[row[which]]))

        ends = [sign * (curves[moving[curve], cell + side] - x[row]) for side in (0, 1)]
        # An end or a kink must be located exactly; a peak only well within its width.
        ftol = np.where(moving[curve] == 2, 1e-2 * np.nanmin(self.probe_shapes.spread), 1e-300)
        if not self._has_density:
            ftol = np.maximum(ftol, 0.5 + np.sqrt(np.abs(x[row])) / 8)
        roots = first_crossing(
            residual, latents[cell], latents[cell + 1], values=(ends[0], ends[1]), ftol=ftol
        )
        return np.hstack([pad_rows(row, roots, x.size), np.tile(self._turns, (x.size, 1))])

    def shape(self) -> Shape:
        mixing, probes, shapes = self.mixing, self.probes, self.probe_shapes
        weights = mixing._at("pmf", probes, log=False)
        if mixing._has_density:
            weights += np.nan_to_num(mixing.pdf(probes) * np.gradient(probes), posinf=0.0)
        bulk = weighted_bulk(shapes.centre, shapes.spread, weights + 1e-300)
        corners = np.concatenate([mixing._shape.kinks, mixing.support(), self._turns])
        corners = corners if mixing._has_density else probes
        at_corners = self._features(corners)
        lower, upper = self._support(at_corners)
        # The density bends where a feature stands still, or where the mixing law cuts it off.
        curves = self._curves[1]
        still = curves[(curves == curves[:, :1]).all(axis=1), 0]
        kinks = np.unique(np.append(still, np.delete(at_corners, 2, axis=0)))
        marks = np.append(self._features(mixing._shape.marks)[2], at_corners[2])
        if not mixing._has_density:
            marks = (marks[:, None] + shapes.spread[:, None] * [-1, 0, 1])[weights > 1e-17]
        kinks, marks = (np.unique(p[(p > lower) & (p < upper)]) for p in (kinks, marks))
        return Shape(lower, upper, *bulk, kinks, marks)

    def _support(self, at_corners: Array) -> tuple[float, float]:
        latents, curves = self._curves
        possible = (self.mixing._at("pdf", latents) > -np.inf) | (self.mixing.pmf(latents) > 0)
        ends = np.hstack([curves[:2, possible], at_corners[:2]])
        lower, upper = np.nanmin(ends[0]), np.nanmax(ends[1])
        # At an end of the mixing law the conditional may be undefined: take its limit.
        for end, nearest in zip(self.mixing.support(), latents[[0, -1]], strict=True):
            if np.isinf(end):
                far = np.sign(end) * np.ldexp(max(abs(nearest), 1.0), [0, 4])
                far = far if self.mixing._has_density else self.mixing._nearest_atom(far)
                (low, lower_still), (high, higher_still) = self._features(far)[:2]
                lower = -np.inf if lower_still < low - 1e-3 * abs(low) < -1e-9 else lower
                upper = np.inf if higher_still > high + 1e-3 * abs(high) > 1e-9 else upper
            elif self.mixing._has_density:
                inward = max(abs(np.spacing(end)), 1e-300) * np.sign(nearest - end)
                low, high = self._features(np.array([end + inward]))[:2, 0]
                lower, upper = np.fmin(lower, _rounded(low)), np.fmax(upper, _rounded(high))
        return float(lower), float(upper)


def _rounded(limit: float) -> float:
    """A value taken just inside an end, as the limit that it stands for."""
    return 0.0 if abs(limit) < 1e-100 else np.sign(limit) * np.inf if abs(limit) > 1e100 else limit
