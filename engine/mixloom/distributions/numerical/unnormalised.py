"""A law known only by its log density, up to a constant."""

from functools import cached_property, partial

import numpy as np

from mixloom.distributions.core.base import Distribution, Kind, Outline
from mixloom.distributions.generic import fallbacks
from mixloom.errors import ModelError
from mixloom.numerics.arrays import LOG_HALF, Array, filled, log_complement
from mixloom.numerics.cumulative import Cumulative
from mixloom.numerics.quadrature import integrate
from mixloom.numerics.roots import local_maxima

_MOST_PEAKS = 200
_DISTANCES = np.concatenate(
    [
        np.geomspace(1e-300, 1e-8, 300),
        np.geomspace(1e-8, 1e-2, 200),
        np.geomspace(1e-2, 1e4, 3000),
        np.geomspace(1e4, 1e10, 300),
        np.geomspace(1e10, 1e300, 300),
    ]
)


class Unnormalised(Distribution):
    """A subclass gives `_log_kernel`. Its peaks are found by a scan, and the rest by quadrature."""

    point_cost = 1000.0
    table_tolerance = 1e-12

    def __init__(self, lower: float, upper: float) -> None:
        self._limits = lower, upper

    def _log_kernel(self, x: Array) -> Array:
        raise NotImplementedError

    def _scan(self) -> Array:
        """Where to look for peaks: at every scale around 0 and the ends, and evenly between."""
        lower, upper = self._limits
        parts = [-_DISTANCES, np.zeros(1), _DISTANCES, lower + _DISTANCES, upper - _DISTANCES]
        if np.isfinite(upper - lower):
            parts.append(np.linspace(lower, upper, 4097))
        return np.concatenate(parts)

    def _known_kinks(self) -> Array:
        return np.empty(0)

    def _describe(self) -> Outline:
        lower, upper = self._limits
        grid = np.unique(self._scan())
        grid = grid[(grid > lower) & (grid < upper)]
        logs = np.nan_to_num(self._log_kernel(grid), nan=-np.inf, posinf=np.inf, neginf=-np.inf)
        if not np.isfinite(logs).any():
            raise ModelError(f"{self!r} is zero or undefined everywhere in its range.")
        peaks, heights = local_maxima(self._log_kernel, grid, logs, _MOST_PEAKS)
        # A narrow peak falls between the scanned points, so look at every scale around each.
        near = np.abs(peaks[:, None]) * 2.0 ** -np.arange(2, 46)
        extra = np.concatenate([peaks, *(peaks[:, None] + near), *(peaks[:, None] - near)])
        extra = np.setdiff1d(extra[(extra > lower) & (extra < upper)], grid)
        order = np.argsort(np.append(grid, extra))
        grid, logs = np.append(grid, extra)[order], np.append(logs, self._log_kernel(extra))[order]

        log_masses = np.where(np.isfinite(logs), logs, -np.inf) + np.log(np.gradient(grid))
        shares = np.cumsum(np.exp(log_masses - log_masses.max()))
        first, centre, third = grid[np.searchsorted(shares, shares[-1] * np.array([1, 2, 3]) / 4)]
        spread = float(third - first) or float(np.gradient(grid)[log_masses.argmax()])
        kinks = np.append(self._known_kinks(), peaks[heights > heights.max(initial=0) - 1e4])
        kinks = np.unique(kinks[(kinks > lower) & (kinks < upper)])
        return Outline(lower, upper, float(centre), spread, kinks)

    @cached_property
    def log_total(self) -> float:
        """The logarithm of the normalising constant."""
        outline = self.outline
        total = integrate(
            lambda _, x: self._log_kernel(x.ravel()).reshape(x.shape),
            outline.points[None],
            outline.spread,
        )
        if not np.isfinite(total.log_value[0]):
            raise ModelError(f"{self!r} cannot be normalised: its integral is not finite.")
        with np.errstate(all="ignore"):
            total._replace(log_value=np.zeros(1)).checked("The normalising constant")
        return float(total.log_value[0])

    def _at(self, kind: Kind, x: Array, *, log: bool = True) -> Array:
        if kind == "pdf":  # it costs one formula, unlike the tails
            return self._exactly(kind, x.ravel(), log).reshape(x.shape)
        return super()._at(kind, x, log=log)

    def _log(self, kind: Kind, x: Array) -> Array:
        if kind == "pdf":
            return np.fmax(self._log_kernel(x), -np.inf) - self.log_total
        logs = np.full(x.size, np.nan)
        if self._cumulative is not None and kind != "pmf":
            logs = self._cumulative(x, above=kind == "sf")
        return filled(logs, partial(self._integrated, kind), x)

    @cached_property
    def _cumulative(self) -> Cumulative | None:
        """For the bulk, which quantiles and grids ask about many times."""
        outline = self.outline
        if abs(outline.centre) > 1e3 * outline.spread or outline.kinks.size > 4:
            return None
        steps = np.sinh(np.linspace(-3, 3, 25))
        anchors = np.union1d(outline.centre + outline.spread * steps, outline.kinks)
        margin = 1e-6 * outline.spread
        anchors = np.unique(np.clip(anchors, outline.lower + margin, outline.upper - margin))
        below, above = fallbacks.log_density_mass(
            self, np.array([outline.lower, anchors[-1]]), np.array([anchors[0], outline.upper])
        )
        table = Cumulative(lambda x: self._log("pdf", x), anchors, (below, above))
        # The cells are cut more coarsely than the normalising integral, which is a check on them.
        return table if abs(table.log_total) < 1e-11 else None

    def _integrated(self, kind: Kind, x: Array) -> Array:
        # The tail that leads away from the centre is the cheaper and the more accurate.
        outer = (x > self.outline.centre) == (kind == "sf")
        logs = np.empty(x.size)
        other = fallbacks.log_tail(self, "sf" if kind == "cdf" else "cdf", x[~outer])
        logs[~outer] = log_complement(other)
        outer[~outer] = other > LOG_HALF / 10
        logs[outer] = fallbacks.log_tail(self, kind, x[outer])
        return logs
