"""What the methods of inversion need to know about a sum, whether its count is fixed or random."""

from collections.abc import Collection

import numpy as np

from mixloom.kit import Outline, Transform

BULK_OF_ATOMS = 0.01
"""The share at either end that is left out when the spacing of a term's atoms is judged."""
FAINT = 1e-17
"""A probability that is lost in the rounding of a total of 1."""

_OCTAVES = np.arange(-70, 30)  # frequencies at which the bulk is sought, around a first guess
_NEARLY_HEAVY = 0.01  # a tail that falls by less in a spread needs a period of thousands of them
_LOG_HALVED = -0.7


class SumTransform(Transform):
    """The moment generating function of a sum less its `shift`."""

    outline: Outline
    """Of the sum itself, without the shift."""
    has_atoms: bool
    frequency_of_atoms: float
    """Where evenly spaced atoms first fall into step again, for the finest such term."""
    on_lattice: bool
    """Whether the sum lies on the integers."""
    strides: Collection[int] = ()
    """On a lattice, the steps between the atoms of each term."""
    shift = 0.0
    """It centres the terms that have very many copies, which would otherwise cost digits."""
    shift_error = 0.0
    """How far the rounding in those terms' means may have moved the sum."""

    def cancelled(self, theta: float) -> float:
        """How much of the terms' log transforms cancels in their sum, and leaves its rounding."""
        return 0.0

    def heavy_sides(self) -> list[bool]:
        """Below and above: whether the tail is heavy, or turns light too far out for a series."""
        least = 0.0 if self.has_atoms else _NEARLY_HEAVY
        return [bool(abs(end) * self.outline.spread <= least) for end in self.interval]

    def _bulk_from_cf(self, guess: float) -> tuple[float, float]:
        """The centre from the cf's phase, and the spread from where it has fallen to a half."""
        t = 2.0**_OCTAVES / guess
        logs = self.along(0.0, t)
        halved = logs.real < _LOG_HALVED
        half = int(np.argmax(halved if halved.any() else _OCTAVES == 0))
        # Doubling the frequency about doubles the phase, which settles its whole turns.
        phase = np.angle(np.exp(logs[0]))
        for each in logs[1:half]:
            phase = 2 * phase + np.angle(np.exp(1j * (each.imag - 2 * phase)))
        return float(self.shift + phase / t[max(half - 1, 0)]), float(2 / t[half])
