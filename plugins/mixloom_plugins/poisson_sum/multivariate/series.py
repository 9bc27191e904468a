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
from mixloom_plugins.poisson_sum.multivariate.spectrum import Spectrum
from mixloom_plugins.poisson_sum.univariate.window import spectral_filter

MOST_COEFFICIENTS = 2**23  # 128 MB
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
        # The cf at -u is the conjugate of that at u, so half of the first axis is enough.
        self._cf = spectrum.cf(self._u, max(target / 4, _FINEST))
        self._cf[1:] *= 2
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

    def on_grid(self, axes: Sequence[Array]) -> tuple[Array, float]:
        """The density on evenly spaced axes whose steps divide the periods, and its error."""
        offsets = [axis - centre for axis, centre in zip(axes, self._spectrum.centre, strict=True)]

        def transform(terms: Array) -> Array:
            for axis in reversed(range(len(axes))):
                y, k = offsets[axis], self._ranges[axis]
                length = round(self._periods[axis] * (y.size - 1) / (y[-1] - y[0]))
                phases = np.exp(-1j * self._steps[axis] * k * y[0])
                folded = _folded(terms, phases, axis, int(k[0]), length)
                workers = -1 if folded.size > _WORTH_THREADS else 1
                terms = scipy.fft.fft(folded, axis=axis, overwrite_x=True, workers=workers)
                terms = terms[(slice(None),) * axis + (slice(y.size),)]
            return terms.real

        values, errors = self._estimate(self._cf, transform)
        return values, float(np.max(errors))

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


def _gaussian(matrix: Array, z: Sequence[Array]) -> Array:
    square = sum(
        matrix[i, j] * (1 + (i != j)) * z[i] * z[j] for i in range(len(z)) for j in range(i + 1)
    )
    return np.asarray(np.exp(-0.5 * np.minimum(square, _LARGEST_SQUARE)))


def _folded(terms: Array, phases: Array, axis: int, first: int, length: int) -> Array:
    """Along an axis, terms times phases for k from `first` on, summed by k modulo `length`."""
    folded = np.zeros((*terms.shape[:axis], length, *terms.shape[axis + 1 :]), complex)
    source, target = np.moveaxis(terms, axis, -1), np.moveaxis(folded, axis, -1)
    done = 0
    while done < phases.size:
        start = (first + done) % length
        size = min(length - start, phases.size - done)
        part = slice(done, done + size)
        target[..., start : start + size] += source[..., part] * phases[part]
        done += size
    return folded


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
