"""Laws given by a formula for their density."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mixloom import Distribution, storable
from mixloom.kit import (
    Array,
    Formula,
    ModelError,
    Unnormalised,
    as_numbers,
    binds_names,
    log_of,
    survey,
)

_SURVEY = 200  # points at which the formula's sign is checked
_BULK = 10  # in spreads from the centre
_LOG_ROUNDING = -30  # beside the peak: a negative value this small may be a rounded 0
_SHORTEST_GAP = 1e-4  # in spreads: a formula may be undefined at single points, like sin(x) / x

Given = Formula | str | Callable[[Array], ArrayLike]


@binds_names
def density(formula: Given, /, **variable: ArrayLike) -> Distribution:
    """A law known by its density up to a constant: `density(exp(-x**4), x=[-inf, inf])`.

    Args:
        formula: The density. From Python, it is text or a function of an array.
        variable: The name of its one variable, with that variable's range.

    Example:
        >>> print(f"{ml.density('x**2', x=[0, 1]).mean():.4f}")
        0.7500
    """
    return _built(formula, variable, logarithmic=False)


@binds_names
def log_density(formula: Given, /, **variable: ArrayLike) -> Distribution:
    """A law known by its log density up to a constant: `log_density(-x**4, x=[-inf, inf])`.

    Args:
        formula: The log density. From Python, it is text or a function of an array.
        variable: The name of its one variable, with that variable's range.

    Example:
        >>> print(f"{ml.log_density('-2*x', x=[0, np.inf]).mean():.4f}")
        0.5000
    """
    return _built(formula, variable, logarithmic=True)


class _PythonFunction:
    text = "<function>"

    def __init__(self, function: Callable[[Array], ArrayLike], variables: list[str]) -> None:
        self._function, self.variables = function, variables

    def __call__(self, x: Array) -> ArrayLike:
        try:
            return self._function(x)
        except (TypeError, ValueError) as error:
            raise ModelError(f"a density's function must take an array: {error}") from error


def _built(given: Given, variable: dict[str, ArrayLike], *, logarithmic: bool) -> Distribution:
    limits = _limits(variable)
    formula: Formula | _PythonFunction
    if isinstance(given, str | Formula):
        formula = Formula(given, list(variable), {}) if isinstance(given, str) else given
    elif callable(given):
        formula = _PythonFunction(given, list(variable))
    else:
        raise ModelError("a density's formula must be text or a function.")
    return _checked(FormulaDensity(formula, *limits, logarithmic))


def _limits(variable: dict[str, ArrayLike]) -> tuple[float, float]:
    limits = [as_numbers(value, f"the range of {name}") for name, value in variable.items()]
    if len(limits) != 1 or limits[0].shape != (2,) or not limits[0][0] < limits[0][1]:
        raise ModelError("a density needs one variable and its range, such as x=[0, inf].")
    return float(limits[0][0]), float(limits[0][1])


def _checked(law: "FormulaDensity") -> Distribution:
    with np.errstate(all="ignore"):
        x = survey(law, _SURVEY)
        sign, logs = law.signed_log(x)
        near = np.abs(x - law.outline.centre) < _BULK * law.outline.spread
        # Far out, a formula may meet inf / inf. Within the bulk that is a mistake.
        undefined = np.isnan(sign * logs) & (logs > -np.inf) | np.isnan(logs)
        wrong = (sign < 0) & (logs > np.nanmax(logs) + _LOG_ROUNDING)
        are_apart = np.diff(x) > _SHORTEST_GAP * law.outline.spread
        wrong[1:] |= undefined[1:] & undefined[:-1] & near[1:] & are_apart
        if wrong.any():
            raise ModelError(f"{law!r} is negative or undefined at {x[wrong][0]:.6g}.")
        law.pdf(law.outline.centre)  # raises if it cannot be normalised
    return law


@storable("density")
class FormulaDensity(Unnormalised):
    def __init__(
        self, formula: Formula | _PythonFunction, lower: float, upper: float, logarithmic: bool
    ) -> None:
        super().__init__(lower, upper)
        self._formula, self._logarithmic = formula, logarithmic

    def __repr__(self) -> str:
        name = "log_density" if self._logarithmic else "density"
        lower, upper = self._limits
        return f"{name}({self._formula.text}, {self._formula.variables[0]}=[{lower:g}, {upper:g}])"

    def signed_log(self, x: Array) -> tuple[Array, Array]:
        if isinstance(self._formula, Formula) and not self._logarithmic:
            return log_of(self._formula, x)
        values = np.broadcast_to(as_numbers(self._formula(x), "a density's formula"), x.shape)
        if self._logarithmic:
            return np.ones(x.size), values
        return np.sign(values), np.log(np.abs(values))

    def _log_kernel(self, x: Array) -> Array:
        sign, logs = self.signed_log(x)
        return np.where(sign <= 0, -np.inf, logs + 0 * sign)  # NaN where the sign is undefined

    def _state(self) -> dict[str, Any]:
        if not isinstance(self._formula, Formula):
            raise ModelError("a density of a Python function cannot be stored; write it as text.")
        lower, upper = self._limits
        return {
            "formula": self._formula,
            "lower": lower,
            "upper": upper,
            "logarithmic": self._logarithmic,
        }
