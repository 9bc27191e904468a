"""The Poisson sum in 1 to 3 dimensions, without a tilt: for points, boxes and regular grids.

The density, folded with the periods, is a Fourier series whose coefficients are the cf on a mesh.
On a regular grid that series is one FFT. Its error is absolute: the cf beyond the mesh is below a
target, or else the change from half as many filtered terms stands for it.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, reduce

import numpy as np
import scipy

from mixloom.kit import EPS, Array, blocks
from mixloom_plugins.poisson_sum.multivariate.cutoff import Cutoff
from mixloom_plugins.poisson_sum.multivariate.spectrum import TILE, Spectrum, corners
from mixloom_plugins.poisson_sum.univariate.window import spectral_filter

MOST_COEFFICIENTS = 2**23  # 128 MB
_WIDEST = 2**7  # in the most terms: a cube of this size holds a ridge of a thousand steps
_WORTH_THREADS = 2**18  # a smaller FFT is over before they have started
_FINEST = 1e-15  # the rounding of a cf
_NORMAL_CF_REACH, _NORMAL_REACH = 8.5, 9  # in standard deviations: beyond, it is below rounding
_LARGEST_SQUARE = 1400  # exp is slow where it underflows
_PRODUCTS_AT_ONCE = 2**22  # bounds the memory


class Series:
    """The coefficients for the given periods, out to where they are below `target`.

    If the cf dies too slowly for that, the terms are filtered, and half as many give the error.
    """

    def __init__(self, spectrum: Spectrum, periods: Array, target: float, most: int) -> None:
        self._spectrum, self._periods, self._steps = spectrum, periods, 2 * np.pi / periods
        self.counts, self.converged = Cutoff(spectrum, self._steps, target).counts(most)
        self._ranges = [
            np.arange(-count if axis else 0, count + 1) for axis, count in enumerate(self.counts)
        ]
        self._u = np.ix_(*(k * step for k, step in zip(self._ranges, self._steps, strict=True)))
        tiles = spectrum.tiles(self._steps, self.counts, _faint(target))
        firsts = np.array([k[0] for k in self._ranges])
        lengths = TILE * (np.array([k.size for k in self._ranges]) // TILE + 2)
        on_tiles = _terms(spectrum, self._steps, tiles, target, np.zeros(periods.size))
        box = _folded(
            on_tiles, tiles - firsts[:, None] // TILE * TILE, lengths, np.ones(len(on_tiles))
        )
        self._cf = box[tuple(slice(k[0] % TILE, k[0] % TILE + k.size) for k in self._ranges)].copy()
        self._relative_error = 4 * target + spectrum.noise + 8 * EPS

    def density(self, x: Array) -> tuple[Array, Array]:
        """Values and absolute errors at the rows of x."""
        y = x - self._spectrum.centre
        coefficients, normal = self._less_normal([*y.T])

        def waves(block: slice) -> list[Array]:
            return [
                np.exp(-1j * y[block, axis, None] * u.ravel()) for axis, u in enumerate(self._u)
            ]

        values, errors = self._estimate(coefficients, lambda terms: _contract(terms, waves, len(x)))
        return values + normal, errors + self._relative_error * self.peak

    def probability(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Of boxes that lie within one period."""
        middle, width = (lower + upper) / 2 - self._spectrum.centre, upper - lower

        def waves(block: slice) -> list[Array]:
            sides = zip(width[block].T[..., None], middle[block].T[..., None], self._u, strict=True)
            return [
                w * np.sinc(w * u.ravel() / (2 * np.pi)) * np.exp(-1j * m * u.ravel())
                for w, m, u in sides
            ]

        values, errors = self._estimate(self._cf, lambda terms: _contract(terms, waves, len(lower)))
        return values, errors + self._relative_error * np.minimum(self.peak * width.prod(axis=1), 1)

    @cached_property
    def peak(self) -> float:
        """A bound on the density."""
        return float(np.abs(self._cf).sum() / self._periods.prod())

    def _less_normal(self, y: Sequence[Array]) -> tuple[Array, Array | float]:
        """The cf less that of the matching normal, and that normal's folded density at y."""
        cov = self._spectrum.cov
        if cov is None:
            return self._cf, 0.0
        precision, sd = np.linalg.inv(cov), np.sqrt(np.diag(cov))
        # The normal's cf must itself have died away within the terms that are summed.
        if np.any(self.counts * self._steps < _NORMAL_CF_REACH * np.sqrt(np.diag(precision))):
            return self._cf, 0.0
        normal = _gaussian(cov, self._u)
        normal[1:] *= 2
        density: Array | float = 0.0
        for turns in np.ndindex(*[5] * len(y)):
            z = list(np.array(y) + ((np.array(turns) - 2) * self._periods)[:, None])
            if all(
                np.abs(each).min() < _NORMAL_REACH * size for each, size in zip(z, sd, strict=True)
            ):
                density = density + _gaussian(precision, z)
        return self._cf - normal, density / np.sqrt(np.linalg.det(2 * np.pi * cov))

    def _estimate(self, terms: Array, evaluate: Callable[[Array], Array]) -> tuple[Array, Array]:
        volume = self._periods.prod()
        if self.converged:
            return evaluate(terms).real / volume, np.zeros(1)
        fine, coarse = (evaluate(terms * self._filter(share)) / volume for share in (1.0, 0.5))
        return fine.real, np.abs(fine - coarse)  # the real parts alone can agree by chance

    def _filter(self, share: float) -> Array:
        """Weights that fade out over a share of the terms along each axis."""
        fractions = (
            k / (count * share) for k, count in zip(self._ranges, self.counts, strict=True)
        )
        return np.asarray(reduce(np.multiply, np.ix_(*map(spectral_filter, fractions))))


def on_grid(
    spectrum: Spectrum, axes: Sequence[Array], periods: Array, target: float, most: int
) -> tuple[Array, float]:
    """The density on even axes, and its error. Each period is whole tiles of their steps.

    Only the terms that matter are held, so their box may have far more than `most`. Along a ridge
    many terms below the target add up, so the box goes on until they are faint.
    """
    lengths = np.rint(periods / [np.ptp(axis) / (axis.size - 1) for axis in axes]).astype(int)
    steps, y = 2 * np.pi / periods, [axis[0] for axis in axes] - spectrum.centre

    def transform(terms: Array) -> Array:
        # The terms' own box may be far smaller than the periods. Each FFT pads one axis of it.
        box = np.minimum(np.ptp(tiles, axis=1) + TILE, lengths)
        firsts = np.where(box < lengths, tiles.min(axis=1), 0)
        folded = _folded(terms, tiles - firsts[:, None], box, np.exp(-1j * (steps * y @ tiles)))
        for axis in reversed(range(len(axes))):
            workers = -1 if folded.size > _WORTH_THREADS else 1
            folded = scipy.fft.fft(folded, lengths[axis], axis, overwrite_x=True, workers=workers)
            folded = folded[(slice(None),) * axis + (slice(axes[axis].size),)]
        indices = np.ix_(*(np.arange(axis.size) for axis in axes))
        for index, first, length in zip(indices, firsts, lengths, strict=True):
            if first:
                folded = folded * np.exp(-2j * np.pi * (first * index % length) / length)
        return np.asarray(folded.real / periods.prod())

    def filtered(terms: Array, edges: Array) -> Array:
        for first, within, edge in zip(tiles, corners(len(axes), TILE), edges, strict=True):
            terms = terms * spectral_filter((first[:, None] + np.arange(TILE)) / edge)[:, within]
        return terms

    cutoff = Cutoff(spectrum, steps, _faint(target))
    widest = np.full(steps.size, int((most * _WIDEST) ** (1 / steps.size)) - 1)
    if (
        cutoff.is_enough(widest)
        and (tiles := spectrum.tiles(steps, widest, _faint(target), most)).size
    ):
        return transform(_terms(spectrum, steps, tiles, target, y)), 0.0
    counts, _ = cutoff.counts(most)
    tiles = spectrum.tiles(steps, counts, _faint(target))
    terms = _terms(spectrum, steps, tiles, target, y)
    fine, coarse = (transform(filtered(terms, counts * share)) for share in (1.0, 0.5))
    return fine, float(np.abs(fine - coarse).max())


def _terms(spectrum: Spectrum, steps: Array, tiles: Array, target: float, y: Array) -> Array:
    """The cf, times the waves at y from each tile's first point to its others.

    The cf at -u is the conjugate of that at u, so half of the first axis counts twice.
    """
    within = corners(steps.size, TILE)
    waves = 2 * np.exp(-1j * (steps * y @ within))
    terms = spectrum.cf(steps, tiles, waves, max(target / 4, _FINEST))
    terms[np.ix_(tiles[0] == 0, within[0] == 0)] /= 2
    return terms


def _faint(target: float) -> float:
    """Below this, a whole tile of terms is left out."""
    return max(target / 4, _FINEST) / 10


def _gaussian(matrix: Array, z: Sequence[Array]) -> Array:
    square = sum(
        matrix[i, j] * (1 + (i != j)) * z[i] * z[j] for i in range(len(z)) for j in range(i + 1)
    )
    return np.asarray(np.exp(-0.5 * np.minimum(square, _LARGEST_SQUARE)))


def _folded(terms: Array, tiles: Array, lengths: Array, factors: Array) -> Array:
    """Each tile's terms times its factor, summed by their indices modulo `lengths`."""
    dim, shape, count = lengths.size, tuple(lengths // TILE), len(terms)
    places = np.ravel_multi_index(tuple(tiles // TILE), shape, "wrap")
    adding = scipy.sparse.csc_array(
        (factors, places, np.arange(count + 1)), (np.prod(shape), count)
    )
    # From tiles to plain axes. Moved as one item, a tile's line of terms goes thrice as quickly.
    lines = (
        (adding @ terms)
        .view(f"V{TILE * terms.itemsize}")
        .reshape(shape + (TILE,) * (dim - 1) + (1,))
    )
    by_axis = np.arange(2 * dim).reshape(2, dim).T.ravel()
    return np.ascontiguousarray(lines.transpose(by_axis)).view(complex).reshape(lengths)


def _contract(terms: Array, waves: Callable[[slice], list[Array]], count: int) -> Array:
    """The sum of terms times one wave for each axis, at `count` points."""
    total = np.empty(count, complex)
    for block in blocks(count, _PRODUCTS_AT_ONCE * terms.shape[-1] // terms.size):
        *others, last = waves(block)
        partial = np.tensordot(last, terms, axes=(1, -1))
        for wave in reversed(others):
            partial = np.einsum("p...k,pk->p...", partial, wave)
        total[block] = partial
    return total
