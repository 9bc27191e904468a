"""How each observation arises from its true value t, as a likelihood at many values of t.

`Written` serves any model with one free name. The four named kernels have formulas of their own,
with which a fit to many rows is several times as quick. `logs` is all that a kernel must define.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from mixloom import Distribution, MixloomError
from mixloom.kit import Array, Formula, RowLikelihood, Template, warn_accuracy

FARTHEST = 1e150  # it stands for infinity, and its square is still a float
NEAREST = 1 / FARTHEST
LEAST_LOG = -300  # of a relative likelihood: as good as 0, but its square is no slow denormal
CELLS_AT_ONCE = 2**17  # 1 MB of likelihoods, which stays in the processor's cache
NO_SUCH_LAW = (MixloomError, ArithmeticError, ValueError)  # what a model raises at such a t

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
_CLOSE = 1e-9  # of a row's largest likelihood: the error allowed in any of its others
_NOTICEABLE = 1e-6  # a larger error that remains is reported


class Kernel(ABC):
    """`data` has a column for each observation, and its first row holds their values."""

    data: Array
    limits = -FARTHEST, FARTHEST
    """The least and the greatest t."""
    reach = -FARTHEST, FARTHEST
    """Beyond these, the likelihoods change no more, and their formulas may have lost all digits."""
    is_whole = False
    """Whether t must be a whole number."""

    def __len__(self) -> int:
        return int(self.data.shape[1])

    @abstractmethod
    def logs(self, t: Array, tops: Array | None = None) -> Array:
        """A row for each row of t, which is a column, or has an entry for each observation.

        Values far below `tops`, by default the largest for each observation, may be rough.
        """

    def likelihoods(self, t: Array, tops: Array) -> Array:
        """A row for each t, in units of exp(tops)."""
        logs = self.logs(t[:, None], tops)
        logs -= tops
        return np.asarray(np.exp(np.maximum(logs, LEAST_LOG, out=logs), out=logs))

    @property
    def extent(self) -> tuple[float, float]:
        """The values of t that are searched."""
        return max(self.limits[0], self.reach[0]), min(self.limits[1], self.reach[1])

    def take(self, rows: Array | slice) -> Self:
        taken = copy.copy(self)
        taken.data = self.data[:, rows]
        return taken

    def distinct(self, counts: Array) -> tuple[Self, Array, Array]:
        """The distinct observations in order, their shares, and each one's place among them."""
        order = np.lexsort(self.data[::-1])
        ordered = self.data[:, order]
        is_new = np.append(True, (ordered[:, 1:] != ordered[:, :-1]).any(axis=0))
        back = np.empty(order.size, np.intp)
        back[order] = is_new.cumsum() - 1
        return self.take(order[is_new]), np.bincount(back, counts) / counts.sum(), back

    def state(self) -> dict[str, Any] | None:
        """What `restored` takes. None if it rests on a Python function, which cannot be stored."""
        return {"kind": type(self).__name__, "data": self.data}


class Written(Kernel):
    """The rows of `data` are the values, their upper ends, whether each counts by its mass rather
    than its density, and then the columns that the template takes after t.
    """

    def __init__(self, template: Template, data: Array) -> None:
        self.template, self.data = template, data

    @property
    def columns(self) -> Array:
        return self.data[3:]

    @property
    def turn(self) -> float:
        """The length of the circle, if the observations are angles."""
        structure = self.template.structure
        return structure.turn if structure.is_known else 0.0

    @property
    def by_density(self) -> Array:
        return np.asarray((self.data[0] == self.data[1]) & (self.data[2] == 0))

    def rows(self, given: Array | None = None) -> RowLikelihood:
        x, upper, on_atoms = self.data[:3]
        given = self.columns if given is None else given
        return RowLikelihood(
            self.template, x, upper=upper, given=given, on_atoms=on_atoms > 0, turn=self.turn
        )

    def logs(self, t: Array, tops: Array | None = None) -> Array:
        """Quick rules do all the cells, and those whose errors matter are done again."""
        if t.shape[1] == 1:
            logs, errors = self.rows()(t, _CLOSE, insists=False)
        else:
            rows = np.tile(np.arange(len(self)), len(t))
            found = self._paired(t.ravel(), rows, insists=False)
            logs, errors = (each.reshape(t.shape) for each in found)
        logs[np.isnan(logs)] = -np.inf  # there is no law at this t
        if errors.any():
            highest = np.where(errors <= 1, logs, -np.inf).max(axis=0)
            tops = highest if tops is None else np.maximum(tops, highest)
            nodes, rows = np.nonzero(np.minimum(errors, FARTHEST) * np.exp(logs - tops) > _CLOSE)
            if rows.size:
                at = np.broadcast_to(t, logs.shape)[nodes, rows]
                again, errors = self._paired(at, rows, insists=True)
                logs[nodes, rows] = again = np.where(np.isnan(again), -np.inf, again)
                if (errors * np.exp(again - tops[rows]) > _NOTICEABLE).any():
                    warn_accuracy(
                        f"The kernel's likelihoods have errors over {_NOTICEABLE:g}, which the "
                        "fit and its gap share."
                    )
        return logs

    def _paired(self, t: Array, rows: Array, *, insists: bool) -> list[Array]:
        """The logs and their errors, where t is one more column."""
        own = self.take(rows)
        found = own.rows(np.vstack([t, own.columns]))(np.empty((1, 0)), _CLOSE, insists=insists)
        return [found.log_value[0], found.error[0]]

    def state(self) -> dict[str, Any] | None:
        if not isinstance(self.template.build, Formula):
            return None
        return {"kind": "Written", "data": self.data, "formula": self.template.build}


class OfVectors(Kernel):
    """A law of vectors for each t, built one at a time. The rows of `data` are the coordinates."""

    def __init__(self, build: Callable[[float], Any], data: Array) -> None:
        self.build, self.data = build, data

    def law(self, t: float) -> Distribution | None:
        try:
            law: Distribution = self.build(t)
        except NO_SUCH_LAW:
            return None
        return law

    def logs(self, t: Array, tops: Array | None = None) -> Array:
        logs = np.full((len(t), len(self)), -np.inf)
        for row, own in zip(logs, np.broadcast_to(t, logs.shape), strict=True):
            for value in np.unique(own).tolist():
                if (law := self.law(value)) is not None:
                    row[own == value] = law.logpdf(self.data.T[own == value])
        return logs

    def state(self) -> dict[str, Any] | None:
        if not isinstance(self.build, Formula):
            return None
        return {"kind": "OfVectors", "data": self.data, "build": self.build}


class Named(Kernel):
    """The rows of `data` are the values, and the size that goes with each, such as its error.

    In some coordinate u of t, each likelihood is about normal, with a width that does not depend on
    t (Anscombe, 1948). So no search is needed for a grid.
    """

    def __init__(self, data: Array) -> None:
        self.data = data

    @abstractmethod
    def peaks(self) -> tuple[Array, Array]:
        """The place and the width in u of each observation's likelihood."""

    @abstractmethod
    def true_values(self, u: Array) -> Array: ...


class Location(Named):
    """`norm(t, se)`."""

    def peaks(self) -> tuple[Array, Array]:
        return self.data[0], self.data[1]

    def true_values(self, u: Array) -> Array:
        return u

    def logs(self, t: Array, tops: Array | None = None) -> Array:
        x, se = self.data
        logs = t - x
        logs /= se
        logs *= logs
        logs *= -0.5
        logs -= np.log(se) + _LOG_ROOT_TWO_PI
        return np.asarray(logs)


class Poisson(Named):
    """`poisson(t * exposure)`. A third row of `data` has each count's largest log-likelihood."""

    limits = 0.0, FARTHEST

    def peaks(self) -> tuple[Array, Array]:
        x, exposure, _ = self.data
        return np.sqrt(x / exposure), 0.5 / np.sqrt(exposure)

    def true_values(self, u: Array) -> Array:
        return u**2

    def logs(self, t: Array, tops: Array | None = None) -> Array:
        x, exposure, largest = self.data
        return np.asarray(largest - _deviance(x, exposure * t - x))


class Binomial(Named):
    """`binom(trials, t)`, with the same third row."""

    limits = 0.0, 1.0

    def peaks(self) -> tuple[Array, Array]:
        x, trials, _ = self.data
        return np.arcsin(np.sqrt(x / trials)), 0.5 / np.sqrt(trials)

    def true_values(self, u: Array) -> Array:
        return np.asarray(np.sin(u) ** 2)

    def logs(self, t: Array, tops: Array | None = None) -> Array:
        x, trials, largest = self.data
        excess = trials * t - x
        return np.asarray(largest - _deviance(x, excess) - _deviance(trials - x, -excess))


def _deviance(count: Array, excess: Array) -> Array:
    """Half of Poisson's, where the mean is count + excess. It is infinite for a mean below 0."""
    found = excess - count * np.log1p(excess / np.maximum(count, 1))
    return np.where(excess < -count, np.inf, found)


class Scale(Kernel):
    """`norm(0, hypot(t, se))`. The rows of `data` are the centred values, and any errors.

    A value of 0 that has no error belongs to a scale of 0, if `has_zero`, and then to no other.
    """

    def __init__(self, data: Array, has_zero: bool) -> None:
        self.data, self.has_zero = data, has_zero
        self._unit = float(np.abs(data[0]).max()) or 1.0  # so that the squares cannot overflow

    def logs(self, t: Array, tops: Array | None = None) -> Array:
        x, *noise = self.data / self._unit
        variances = sum((each**2 for each in noise), (t / self._unit) ** 2)
        logs = x**2 * (-0.5 / variances)
        logs -= 0.5 * np.log(variances) + (_LOG_ROOT_TWO_PI + np.log(self._unit))
        if not variances.all():
            logs[np.broadcast_to(variances == 0, logs.shape)] = -np.inf
        if self.has_zero and (on_atom := ~self.data.any(axis=0)).any():
            logs = np.where(on_atom, np.where(t == 0, 0.0, -np.inf), logs)
        return np.asarray(logs)

    def state(self) -> dict[str, Any] | None:
        return {"kind": "Scale", "data": self.data, "has_zero": self.has_zero}


class Tabulated(Kernel):
    """What is stored of a Python function: `data` has its logs, with a row for each node."""

    def __init__(self, data: Array) -> None:
        self.data = data

    def logs(self, t: Array, tops: Array | None = None) -> Array:
        return self.data.copy()


def restored(kind: str, **state: Any) -> Kernel:
    if kind == "Written":
        formula = state["formula"]
        return Written(Template(formula, len(formula.variables)), state["data"])
    kinds: dict[str, Callable[..., Kernel]] = {
        each.__name__: each for each in (Location, Poisson, Binomial, Scale, OfVectors, Tabulated)
    }
    return kinds[kind](**state)
