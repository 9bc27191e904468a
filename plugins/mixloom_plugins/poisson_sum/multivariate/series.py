"""The Poisson sum in 1 to 3 dimensions, without a tilt: for points, boxes and regular grids.

The density, folded with the periods, is a Fourier series whose coefficients are the cf on a mesh.
On a regular grid that series is one FFT. Its error is absolute. If the cf dies too slowly to be
summed in full, the terms are filtered, and the error is the change from half as many.

The mesh is cut into *tiles* of a few points along each axis, and the cf is computed only on those
where it matters. `tiles` has a column for each, with the indices of its first point.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, reduce

import numpy as np
import scipy

from mixloom.kit import EPS, Array, blocks
from mixloom_plugins.poisson_sum.multivariate.spectrum import TILE, Spectrum, corners
from mixloom_plugins.poisson_sum.univariate.window import spectral_filter

MOST_COEFFICIENTS = 2**23
"""They take 128 MB."""
GRID_SHARE = 0.1
"""Of a grid's tolerance: for the error of its terms, and again for the tails that fold in."""

_WIDEST = 2**7  # in the most terms: a cube of this size holds a ridge of a thousand steps
_WORTH_THREADS = 2**18  # a smaller FFT is over before they have started
_FINEST = 1e-15  # the rounding of a cf
_LAST_TILES = 3  # times faint. They outweigh the rest, unless the cf dies more slowly than t**-2.7
_PRODUCTS_AT_ONCE = 2**22  # bounds the memory


class Series:
    """The coefficients for the given periods in one box, out to where they are below `target`."""

    def __init__(self, spectrum: Spectrum, periods: Array, target: float, most: int) -> None:
        self._centre, self._periods, steps = spectrum.centre, periods, 2 * np.pi / periods
        needed = spectrum.reach(steps, np.full(steps.size, most), target)
        self._counts = _affordable(needed, most)
        self._is_complete = bool((self._counts == needed).all())
        firsts = np.append(0, -self._counts[1:])
        self._indices = [np.arange(k, n + 1) for k, n in zip(firsts, self._counts, strict=True)]
        self._u = [k * step for k, step in zip(self._indices, steps, strict=True)]
        tiles = spectrum.tiles(steps, self._counts, _faint(target))
        terms = _terms(spectrum, steps, tiles, target, np.zeros(steps.size))
        # The terms are put together in a box of whole tiles, from which this one is cut.
        corner = firsts // TILE * TILE
        lengths = (self._counts // TILE + 1) * TILE - corner
        box = _folded(terms, tiles - corner[:, None], lengths, np.ones(len(terms)))
        self._cf = box[tuple(map(slice, firsts - corner, self._counts + 1 - corner))].copy()
        self._relative_error = 4 * target + spectrum.noise + 8 * EPS

    def density(self, x: Array) -> tuple[Array, Array]:
        """Values and absolute errors at the rows of x."""
        y = x - self._centre

        def waves(block: slice) -> list[Array]:
            return [np.exp(-1j * y[block, axis, None] * u) for axis, u in enumerate(self._u)]

        values, errors = self._summed(waves, len(x))
        return values, errors + self._relative_error * self.peak

    def probability(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """The masses of boxes that lie within one period, and their absolute errors."""
        middle, width = (lower + upper) / 2 - self._centre, upper - lower

        def waves(block: slice) -> list[Array]:
            sides = zip(width[block].T[..., None], middle[block].T[..., None], self._u, strict=True)
            return [w * np.sinc(w * u / (2 * np.pi)) * np.exp(-1j * m * u) for w, m, u in sides]

        values, errors = self._summed(waves, len(lower))
        return values, errors + self._relative_error * np.minimum(self.peak * width.prod(axis=1), 1)

    @cached_property
    def peak(self) -> float:
        """A bound on the density."""
        return float(np.abs(self._cf).sum() / self._periods.prod())

    def _summed(self, waves: Callable[[slice], list[Array]], count: int) -> tuple[Array, Array]:
        """The series against these waves at `count` points, and the error from cutting it short."""
        volume = self._periods.prod()
        if self._is_complete:
            return _contract(self._cf, waves, count).real / volume, np.zeros(1)
        fine, coarse = (_contract(self._filtered(share), waves, count) for share in (1.0, 0.5))
        return fine.real / volume, np.abs(fine - coarse) / volume  # real parts can agree by chance

    def _filtered(self, share: float) -> Array:
        """The coefficients, faded out over a share of the terms along each axis."""
        fractions = (k / (k[-1] * share) for k in self._indices)
        return np.asarray(self._cf * reduce(np.multiply, np.ix_(*map(spectral_filter, fractions))))


def on_grid(
    spectrum: Spectrum, axes: Sequence[Array], periods: Array, tol: float, most: int
) -> tuple[Array, float]:
    """The density on even axes, and its error as a share of its peak.

    Each period is whole tiles of the axis's steps. Only the terms that matter are held, so their
    box may have far more than `most`. Along a ridge many terms below the target add up, so the box
    goes on until they are faint.
    """
    target = GRID_SHARE * tol
    steps, y = 2 * np.pi / periods, [axis[0] for axis in axes] - spectrum.centre
    faint, widest = _faint(target), np.full(steps.size, int((most * _WIDEST) ** (1 / steps.size)))
    tiles = spectrum.tiles(steps, widest, faint, most)
    is_complete = tiles.size and np.abs(tiles).max() + TILE < widest[0]
    if not is_complete:
        counts = _affordable(spectrum.reach(steps, np.full(steps.size, most), faint), most)
        tiles = spectrum.tiles(steps, counts, faint)
    terms = _terms(spectrum, steps, tiles, target, y)

    def density_from(terms: Array) -> Array:
        phases = np.exp(-1j * (steps * y @ tiles))
        return np.asarray(_transformed(terms, tiles, phases, axes, periods) / periods.prod())

    def filtered(edges: Array) -> Array:
        found = terms
        for first, within, edge in zip(tiles, corners(len(axes), TILE), edges, strict=True):
            found = found * spectral_filter((first[:, None] + np.arange(TILE)) / edge)[:, within]
        return found

    if is_complete:
        # The faintest tiles that are kept stand for all that are not.
        is_last = spectrum.log_bounds(steps, tiles) < np.log(_LAST_TILES * faint)
        density, error = density_from(terms), np.abs(terms[is_last]).sum() / periods.prod()
        if error > (tol - 2 * target) * density.max():  # then see how far they cancel
            error = np.abs(density_from(terms * is_last[:, None])).max()
    else:
        density = density_from(filtered(counts))
        error = np.abs(density - density_from(filtered(counts / 2))).max()
    return density, float(error / density.max() + target + spectrum.noise + 8 * EPS)


def _affordable(needed: Array, most: int) -> Array:
    """Those counts of steps, with the largest cut down until their box has at most `most` terms."""
    counts = needed
    while np.prod(2.0 * counts + 1) / 2 > most:
        counts = np.minimum(counts, int(0.99 * counts.max()))
    return counts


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


def _transformed(
    terms: Array, tiles: Array, factors: Array, axes: Sequence[Array], periods: Array
) -> Array:
    """The series on the grid, by an FFT along each axis. Each tile's terms have a factor.

    The terms' own box may be far smaller than the periods. So it is moved to index 0, each FFT
    pads one axis of it and keeps the grid's points alone, and a phase undoes the move.
    """
    lengths = np.rint(periods / [np.ptp(axis) / (axis.size - 1) for axis in axes]).astype(int)
    box = np.minimum(np.ptp(tiles, axis=1) + TILE, lengths)
    firsts = np.where(box < lengths, tiles.min(axis=1), 0)
    values = _folded(terms, tiles - firsts[:, None], box, factors)
    for axis in reversed(range(len(axes))):
        workers = -1 if values.size > _WORTH_THREADS else 1
        values = scipy.fft.fft(values, lengths[axis], axis, overwrite_x=True, workers=workers)
        values = values[(slice(None),) * axis + (slice(axes[axis].size),)]
    indices = np.ix_(*(np.arange(axis.size) for axis in axes))
    for index, first, length in zip(indices, firsts, lengths, strict=True):
        if first:
            values = values * np.exp(-2j * np.pi * (first * index % length) / length)
    return values.real


def _folded(terms: Array, tiles: Array, lengths: Array, factors: Array) -> Array:
    """Each tile's terms times its factor, summed by their indices modulo `lengths`."""
    dim, slots = lengths.size, lengths // TILE
    # 1. Each tile goes to one slot of the box. A sparse product adds up those that share a slot.
    slot_of_tile = np.ravel_multi_index(tuple(tiles // TILE), tuple(slots), "wrap")
    one_in_each_column = factors, slot_of_tile, np.arange(len(terms) + 1)
    by_slot = scipy.sparse.csc_array(one_in_each_column, (slots.prod(), len(terms))) @ terms
    # 2. A tile's last axis stays last, so its line of terms moves as one item: thrice as quickly.
    lines = by_slot.view(f"V{TILE * terms.itemsize}").reshape(*slots, *[TILE] * (dim - 1), 1)
    # 3. Along each axis of the box, the index of the slot goes before that within the tile.
    order = [index for axis in range(dim) for index in (axis, dim + axis)]
    return np.ascontiguousarray(lines.transpose(order)).view(complex).reshape(lengths)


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
