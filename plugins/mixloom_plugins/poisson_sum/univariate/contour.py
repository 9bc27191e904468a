"""Inversion along a contour that bends away from the line Re s = theta (Helstrom, 1983).

Terms with small shapes give a sum a sharp peak at 0, and a cf that dies too slowly for a series. If
their transforms continue off the real axis, the line may bend to the side on which exp(-s x) dies.
The contour is a hyperbola, on which the trapezoidal rule's nodes spread out geometrically. So a
peak that is ten times as sharp takes only 55 more of them.

The error has three parts: the change from the rule of twice the step, the last stretch of nodes,
which stands for all that follow, and rounding.
"""

from collections.abc import Callable

import numpy as np

from mixloom.kit import EPS, Array, blocks, charge

_BEND = 0.5  # the arms are steeper than the diagonals, along which a normal bulk would not decay
_STEP = 1 / 24  # with that bend, even the rule of twice the step is right to about 1e-14
_STRETCH = 48  # nodes, which take the contour e**2 times as far
_USUAL_NODES = 4 * _STRETCH  # a sum of a few terms needs about so many
_MOST_STRETCHES = 337  # the floats end there
_REST = 20  # times the last stretch. A transform that dies so slowly would reach the floats' end
_REMAINDER_SHARE = 1e-3  # of the target, for the last stretch
_POINTS_AT_ONCE = 2**11  # bounds the memory
_ALTERNATING = (-1.0) ** np.arange(_USUAL_NODES)


class Contour:
    """The tilted density, as a `Window` gives it.

    `logs` is the tilted law's log transform. It has no singularity within `width` of 0, and does
    not change much there. If it `is_cheap`, the first stretch is a long one.
    """

    def __init__(
        self, logs: Callable[[Array], Array], width: float, noise: float, *, is_cheap: bool
    ) -> None:
        self._logs, self._width, self._noise = logs, width, noise
        self._first = _USUAL_NODES if is_cheap else _STRETCH
        self._stretches: dict[tuple[float, int], tuple[Array, Array, Array]] = {}

    def density(self, x: Array, target: float) -> tuple[Array, Array]:
        """Values and absolute errors."""
        values, errors = np.zeros(x.size), np.full(x.size, np.inf)
        for side in np.unique(np.sign(x)).tolist():
            own = np.flatnonzero(np.sign(x) == side)
            for block in blocks(own.size, _POINTS_AT_ONCE):
                values[own[block]], errors[own[block]] = self._integral(x[own[block]], side, target)
        return values, errors

    def _integral(self, x: Array, side: float, target: float) -> tuple[Array, Array]:
        values, change, rounding = np.zeros((3, x.size))
        rest, rows = np.full(x.size, np.inf), np.arange(x.size)
        for index in range(_MOST_STRETCHES):
            s, logs, weights = self._stretch(side, index)
            charge(4 * rows.size * s.size)
            exponents = x[rows, None] * s
            terms = np.exp(logs - exponents) * weights
            sizes = np.abs(terms)
            values[rows] += terms.real.sum(axis=1)
            change[rows] += terms.real @ _ALTERNATING[: s.size]
            rounding[rows] += sizes @ (self._noise + EPS * (2 + np.abs(logs)))
            rounding[rows] += EPS * np.vecdot(sizes, np.abs(exponents))
            rest[rows] = sizes[:, -_STRETCH:].sum(axis=1)
            enough = np.maximum(target * _REMAINDER_SHARE * np.abs(values), rounding / _REST)
            if not (rows := rows[rest[rows] > enough[rows]]).size:
                break
        rest[rows] = np.inf
        return values, np.abs(change) + _REST * rest + rounding

    def _stretch(self, side: float, index: int) -> tuple[Array, Array, Array]:
        """Nodes on the upper arm, the log transform there, and weights that count both arms."""
        if (side, index) not in self._stretches:
            start = self._first + (index - 1) * _STRETCH if index else 0
            u = _STEP * np.arange(start, self._first + index * _STRETCH)
            s = self._width * (1j * np.sinh(u) + side * _BEND * (np.cosh(u) - 1))
            slope = self._width * (np.cosh(u) - 1j * side * _BEND * np.sinh(u))
            weights = slope * np.where(u == 0, 0.5, 1.0) * _STEP / np.pi
            self._stretches[side, index] = s, self._logs(s), weights
        return self._stretches[side, index]
