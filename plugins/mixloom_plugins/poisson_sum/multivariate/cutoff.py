"""How many terms a series in 1 to 3 dimensions needs along each axis.

The counts double until a bound on the cf is below the target all over the faces of their box. The
faces are probed on a mesh, and along the ridges on which the cf dies most slowly.
"""

import math

import numpy as np

from mixloom.kit import Array
from mixloom_plugins.poisson_sum.multivariate.spectrum import Spectrum

_ACROSS = np.linspace(-1, 1, 25)  # where a face of the box of frequencies is probed
_BEYOND = np.array([1.0, 1.037, 1.11])  # uneven, so that no wave's zeros can hide the cf
_FEWEST = 8
_TRIMS = (0.75, 0.85, 0.92)  # tried in turn, they bisect the last doubling
_PARALLEL = 1e-9  # a ridge this close to parallel never meets a face


class Cutoff:
    """The box of frequencies, `steps` apart, outside which the cf is below `target`."""

    def __init__(self, spectrum: Spectrum, steps: Array, target: float) -> None:
        self._spectrum, self._steps, self._target = spectrum, steps, target
        self._axes = range(steps.size)
        self._faces = [self._face(axis) for axis in self._axes]

    def counts(self, most: int) -> tuple[Array, bool]:
        """The terms along each axis, with at most `most` in all; and whether they are enough."""
        counts = self._first_guess(most)
        while short := [axis for axis in self._axes if self._is_short(counts, axis)]:
            counts[short] *= 2
            if (excess := _terms(counts) / most) > 1:
                fitted = self._trimmed(counts)
                if self.is_enough(fitted) and _terms(fitted) <= most:
                    return fitted, True
                return (counts / excess ** (1 / counts.size)).astype(int), False
        return self._trimmed(counts), True

    def is_enough(self, counts: Array) -> bool:
        return not any(self._is_short(counts, axis) for axis in self._axes)

    def _first_guess(self, most: int) -> Array:
        """A power of two short of what the matching normal needs, since no cf dies much faster."""
        if (cov := self._spectrum.cov) is not None:
            needed = np.sqrt(-2 * np.log(self._target) * np.diag(np.linalg.inv(cov))) / self._steps
            if _terms(counts := 2 ** np.floor(np.log2(np.fmax(needed, _FEWEST)))) <= most:
                return np.asarray(counts.astype(int))
        return np.full(self._steps.size, _FEWEST)

    def _trimmed(self, counts: Array) -> Array:
        """Doubling overshoots, which in three dimensions can cost eightfold."""
        for axis in self._axes:
            for share in _TRIMS:
                trial = counts.copy()
                trial[axis] = math.ceil(counts[axis] * share)
                counts = counts if self._is_short(trial, axis) else trial
        return counts

    def _is_short(self, counts: Array, axis: int) -> bool:
        (mesh, ridges), edges = self._faces[axis], counts * self._steps
        u = np.hstack([mesh * edges[:, None], ridges * edges[axis]])
        return bool(self._spectrum.size(list(u)).max() > self._target)

    def _face(self, axis: int) -> tuple[Array, Array]:
        """Points just beyond one face of the unit box: on a mesh, and where each ridge meets it."""
        ranges = [_BEYOND if each == axis else _ACROSS for each in self._axes]
        mesh = np.reshape(np.meshgrid(*ranges), (len(ranges), -1))
        ridges = self._spectrum.ridges
        ridges = ridges[
            np.abs(ridges[:, axis]) > _PARALLEL * np.abs(ridges).max(axis=1, initial=0)
        ].T
        return mesh, np.multiply.outer(ridges / ridges[axis], _BEYOND).reshape(len(ranges), -1)


def _terms(counts: Array) -> float:
    return float(np.prod(2.0 * counts + 1) / 2)
