"""What is fitted: a sample, a table of density values, or a distribution."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

import mixloom
from mixloom import Distribution, Table
from mixloom.kit import Array, LimitError, Model, ModelError, as_numbers

Data: TypeAlias = Model | Table | ArrayLike
MOST_GRID_POINTS = 5000
_FEWEST_VALUES = 5


class DensityValues(NamedTuple):
    x: Array
    density: Array


def read(of: Any) -> Array | DensityValues | Distribution:
    """A sample comes back checked, and in its own order."""
    if isinstance(of, str) or hasattr(type(of), "cdf"):
        law = mixloom.distribution(of)
        if law.has_atoms or law.dim > 1:
            raise ModelError(
                f"{law!r} must be a continuous law on the line. Give a sample as numbers."
            )
        return law
    if isinstance(of, Mapping):
        if len(of) == 1:
            return checked_sample(*of.values())
        if not {"x", "density"} <= set(of):
            raise ModelError(
                "a table needs the columns x and density. For a sample, name its column."
            )
        x, density = (as_numbers(of[name], name) for name in ("x", "density"))
        sound = x.shape == density.shape and (np.isfinite(x + density) & (density >= 0)).all()
        if not sound or x.size < 3:
            raise ModelError("a table needs three or more finite rows, and no negative density.")
        return DensityValues(np.sort(x), density[np.argsort(x)])
    return checked_sample(of)


def checked_sample(values: ArrayLike, fewest: int = _FEWEST_VALUES) -> Array:
    sample = as_numbers(values, "a sample")
    if sample.ndim != 1 or sample.size < fewest:
        raise ModelError(
            f"a sample must be a list of at least {fewest} numbers, not of {sample.size}."
        )
    if not (finite := np.isfinite(sample)).all():
        row = int(finite.argmin())
        raise ModelError(
            f"the sample has {sample[row]} in row {row + 1}; {(~finite).sum()} in all "
            "are not finite."
        )
    if sample.min() == sample.max():
        raise ModelError(f"the sample is constant at {sample[0]:g}, so it has no scale to fit.")
    return sample


def centre_of(data: Array | DensityValues | Distribution, centre: bool | float | None) -> float:
    """With None, a sample's median is used only if a sign test shows that it is not 0."""
    if centre is not None and centre is not True:
        return float(centre)
    if isinstance(data, Distribution):
        median = float(data.median())
        return median if abs(median) > 1e-12 * data.outline.spread else 0.0
    if isinstance(data, DensityValues):
        peak = int(data.density.argmax())
        beside_zero = data.x[max(peak - 1, 0)] < 0 < data.x[min(peak + 1, data.x.size - 1)]
        return 0.0 if beside_zero or peak in (0, data.x.size - 1) else float(data.x[peak])
    signs = np.sign(data)
    off_centre = centre or abs(signs.sum()) > min(3 * np.sqrt(np.abs(signs).sum()), data.size - 1)
    return float(np.median(data)) if off_centre else 0.0


def checked_grid(values: ArrayLike, name: str, *, least: float | None = None) -> Array:
    grid = np.atleast_1d(as_numbers(values, name))
    if grid.ndim != 1 or not grid.size or not np.isfinite(grid).all():
        raise ModelError(f"{name} must be a list of finite numbers.")
    if grid.size > MOST_GRID_POINTS:
        raise LimitError(f"{name} may have at most {MOST_GRID_POINTS:,} points, not {grid.size:,}.")
    if least is not None and grid.min() < least:
        raise ModelError(f"{name} holds scales, which must be positive, not {grid.min():g}.")
    return grid


def geometric_scales(least: float, greatest: float) -> Array:
    """Four to an octave, and at most 100."""
    return np.geomspace(least, greatest, int(np.clip(4 * np.log2(greatest / least), 2, 100)))


def default_scales(sizes: Array) -> Array:
    """From sorted distances to the centre. Exact ties with it say nothing about a scale."""
    sizes = sizes[np.searchsorted(sizes, 0, side="right") :]
    return geometric_scales(sizes[sizes.size // 10], 2 * sizes[-1])
