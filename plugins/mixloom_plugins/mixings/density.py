"""Laws given by a formula for their density."""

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


@binds_names
def density(formula: Formula, /, **variable: ArrayLike) -> Distribution:
    """A law known by its density up to a constant: `density(exp(-x**4), x=[-inf, inf])`."""
    return _checked(FormulaDensity(formula, *_limits(variable), logarithmic=False))


@binds_names
def log_density(formula: Formula, /, **variable: ArrayLike) -> Distribution:
    """The same, from the logarithm: `log_density(-x**4, x=[-inf, inf])`."""
    return _checked(FormulaDensity(formula, *_limits(variable), logarithmic=True))


def _limits(variable: dict[str, ArrayLike]) -> tuple[float, float]:
    limits = [as_numbers(value, f"the range of {name}") for name, value in variable.items()]
    if len(limits) != 1 or limits[0].shape != (2,) or not limits[0][0] < limits[0][1]:
        raise ModelError("a density needs one variable and its range, such as x=[0, inf].")
    return float(limits[0][0]), float(limits[0][1])


def _checked(law: "FormulaDensity") -> Distribution:
    with np.errstate(all="ignore"):
        x = survey(law, 200)
        sign, logs = law.signed_log(x)
        near = np.abs(x - law.outline.centre) < 10 * law.outline.spread
        # Far out, a formula may meet inf / inf. Within the bulk that is a mistake.
        undefined = np.isnan(sign * logs) & (logs > -np.inf) | np.isnan(logs)
        wrong = (sign < 0) & (logs > np.nanmax(logs) - 30)
        wrong[1:] |= (
            (undefined & near)[1:] & undefined[:-1] & (np.diff(x) > 1e-4 * law.outline.spread)
        )
        if wrong.any():
            raise ModelError(f"{law!r} is negative or undefined at {x[wrong][0]:.6g}.")
        law.pdf(law.outline.centre)  # raises if it cannot be normalised
    return law


@storable("density")
class FormulaDensity(Unnormalised):
    def __init__(self, formula: Formula, lower: float, upper: float, logarithmic: bool) -> None:
        super().__init__(lower, upper)
        self._formula, self._logarithmic = formula, logarithmic

    def __repr__(self) -> str:
        name = "log_density" if self._logarithmic else "density"
        lower, upper = self._limits
        return f"{name}({self._formula.text}, {self._formula.variables[0]}=[{lower:g}, {upper:g}])"

    def signed_log(self, x: Array) -> tuple[Array, Array]:
        if not self._logarithmic:
            return log_of(self._formula, x)
        logs = as_numbers(self._formula(x), "a density's formula")
        return np.ones(x.size), np.broadcast_to(logs, x.shape)

    def _log_kernel(self, x: Array) -> Array:
        sign, logs = self.signed_log(x)
        return np.where(sign > 0, logs, -np.inf)

    def _state(self) -> dict[str, Any]:
        lower, upper = self._limits
        return {
            "formula": self._formula,
            "lower": lower,
            "upper": upper,
            "logarithmic": self._logarithmic,
        }
