"""What is fitted: a sample, a table of density values, or a distribution."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

import mixloom
from mixloom import Distribution, Table
from mixloom.kit import Array, LimitError, Model, ModelError, as_numbers

Data: TypeAlias = Model | Table | ArrayLike

MOST_GRID_POINTS = 5000  # two such grids make a matrix of 200 MB
LEAST_SCALE = 1e-300  # any positive scale whose reciprocal is a float
_FEWEST_VALUES = 5  # fewer say next to nothing about a law of scales
_AT_ZERO = 1e-12  # in spreads; a law's median this near to 0 is 0
_SIGN_TEST_SDS = 3  # about 1 centred sample in 370 is taken to be off centre

# The default grid of scales.
_SCALES_PER_OCTAVE = 4  # normals whose scales differ by 19% are already hard to tell apart
_MOST_SCALES = 100  # keeps the solvers quick when the data span many octaves
_SKIPPED_PARTS = 10  # it starts at the first decile of the distances; the very least is erratic
BEYOND_LARGEST = 2  # it ends at this multiple of the largest, so that weight need not pile there


class DensityValues(NamedTuple):
    x: Array
    density: Array


Read: TypeAlias = Array | DensityValues | Distribution
"""The three forms of `Data`, once it has been read."""


def read(of: Any, *, for_scales: bool = True) -> Read:
    """A sample comes back checked, and in its own order."""
    if isinstance(of, str) or hasattr(type(of), "cdf"):
        law = mixloom.distribution(of)
        if (law.has_atoms and for_scales) or law.dim > 1:
            raise ModelError(
                f"{law!r} must be a continuous law on the line. Give a sample as numbers."
            )
        return law
    if isinstance(of, Mapping):
        return checked_sample(*of.values()) if len(of) == 1 else _checked_table(of)
    return checked_sample(of)


def _checked_table(table: Mapping[str, ArrayLike]) -> DensityValues:
    if not {"x", "density"} <= set(table):
        raise ModelError("a table needs the columns x and density. For a sample, name its column.")
    x, density = as_numbers(table["x"], "x"), as_numbers(table["density"], "density")
    sound = x.shape == density.shape and (np.isfinite(x + density) & (density >= 0)).all()
    if not sound or x.size < 3:
        raise ModelError("a table needs three or more finite rows, and no negative density.")
    return DensityValues(np.sort(x), density[np.argsort(x)])


def checked_sample(values: ArrayLike, fewest: int = _FEWEST_VALUES) -> Array:
    sample = as_numbers(values, "a sample")
    if sample.ndim != 1 or sample.size < fewest:
        raise ModelError(
            f"a sample must be a list of at least {fewest} numbers, not of {sample.size}."
        )
    finite = np.isfinite(sample)
    if not finite.all():
        row = int(finite.argmin())
        raise ModelError(
            f"the sample has {sample[row]} in row {row + 1}; {(~finite).sum()} in all "
            "are not finite."
        )
    if sample.min() == sample.max():
        raise ModelError(f"the sample is constant at {sample[0]:g}, so it has no scale to fit.")
    return sample


def centre_of(data: Read, centre: bool | float | None) -> float:
    """With None, a sample's median is used only if a sign test shows that it is not 0."""
    if centre is not None and centre is not True:
        return float(centre)
    if isinstance(data, Distribution):
        median = float(data.median())
        return median if abs(median) > _AT_ZERO * data.outline.spread else 0.0
    if isinstance(data, DensityValues):
        return _peak_of(data)
    return float(np.median(data)) if centre is True or _fails_sign_test(data) else 0.0


def _peak_of(table: DensityValues) -> float:
    """0 if the highest row is an end of the table, or if 0 lies between its neighbours."""
    peak = int(table.density.argmax())
    if peak in (0, table.x.size - 1) or table.x[peak - 1] < 0 < table.x[peak + 1]:
        return 0.0
    return float(table.x[peak])


def _fails_sign_test(sample: Array) -> bool:
    """A sample too small to reach the limit fails if all its values have the same sign."""
    signs = np.sign(sample)
    imbalance, sd = abs(signs.sum()), np.sqrt(np.count_nonzero(signs))
    return bool(imbalance > _SIGN_TEST_SDS * sd or imbalance == sample.size)


def checked_grid(values: ArrayLike, name: str, *, least: float | None = None) -> Array:
    grid = np.atleast_1d(as_numbers(values, name))
    if grid.ndim != 1 or not grid.size or not np.isfinite(grid).all():
        raise ModelError(f"{name} must be a list of finite numbers.")
    if grid.size > MOST_GRID_POINTS:
        raise LimitError(f"{name} may have at most {MOST_GRID_POINTS:,} points, not {grid.size:,}.")
    if least is not None and grid.min() < least:
        raise ModelError(f"{name} holds scales, which must be positive, not {grid.min():g}.")
    return grid


def checked_xgrid(xgrid: ArrayLike | None, data: Read) -> Array | None:
    if xgrid is None:
        return None
    if isinstance(data, DensityValues):
        raise ModelError("a table of density values has its own x, so leave out xgrid.")
    return checked_grid(xgrid, "xgrid")


def checked_weights(weights: ArrayLike, count: int) -> Array:
    rows = checked_grid(weights, "weights")
    if rows.size not in (1, count) or rows.min() < 0 or not rows.any():
        raise ModelError(
            f"weights needs a number of 0 or more for each of the {count} points of xgrid."
        )
    return np.broadcast_to(rows, count)


def geometric_scales(least: float, greatest: float) -> Array:
    count = np.clip(_SCALES_PER_OCTAVE * np.log2(greatest / least), 2, _MOST_SCALES)
    return np.geomspace(least, greatest, int(count))


def default_scales(sizes: Array) -> Array:
    """From sorted distances to the centre. Exact ties with it say nothing about a scale."""
    sizes = sizes[np.searchsorted(sizes, 0, side="right") :]
    return geometric_scales(sizes[sizes.size // _SKIPPED_PARTS], BEYOND_LARGEST * sizes[-1])
