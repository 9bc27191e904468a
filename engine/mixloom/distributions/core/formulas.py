"""The formulas that a user's subclass defines under the public names, such as `pdf` and `cdf`.

Such a formula may assume a flat array of points inside the support. So each is kept aside, and its
name is given to the base class's method, which checks the points and then takes the formula as its
first route.
"""

import functools
import inspect
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from mixloom.errors import PluginError
from mixloom.numerics.arrays import Array, Function

NAMES = (
    *("pdf", "logpdf", "pmf", "logpmf", "cdf", "logcdf", "sf", "logsf"),
    *("ppf", "isf", "cf", "log_mgf"),
)
_FORMULA = "mixloom_formula"


class _Running(threading.local):
    """The laws that are inside one of their formulas. Those call one another as plain methods."""

    laws: frozenset[int] = frozenset()


_running = _Running()


def adopt(cls: Any, base: type) -> None:
    for name in NAMES:
        given = inspect.getattr_static(cls, name)
        if given is not vars(base)[name] and not hasattr(given, _FORMULA):
            setattr(cls, name, _guarded(name, given, vars(base)[name]))
    density, masses = (defines(cls, kind) or defines(cls, f"log{kind}") for kind in ("pdf", "pmf"))
    if density or masses:
        cls.has_density, cls.has_atoms = density, masses


def defines(cls: type, name: str) -> bool:
    return hasattr(getattr(cls, name), _FORMULA)


def formula(law: Any, name: str, dtype: type = float) -> Function | None:
    """The law's own formula as a function of a flat array, if it has one."""
    if not defines(type(law), name):
        return None
    method = _bound(getattr(getattr(type(law), name), _FORMULA), law)

    def on_array(x: Array) -> Array:
        outer, _running.laws = _running.laws, _running.laws | {id(law)}
        try:
            return _on_array(method, dtype, f"{type(law).__name__}.{name}", x)
        finally:
            _running.laws = outer

    return on_array


def _guarded(name: str, given: Any, checked: Callable[..., Any]) -> Callable[..., Any]:
    def method(self: Any, *arguments: Any, **options: Any) -> Any:
        from_within = id(self) in _running.laws or getattr(type(self), name) is not method
        if from_within or options or len(arguments) != 1 or self.dim > 1:
            return _bound(given, self)(*arguments, **options)
        return checked(self, *arguments)

    functools.update_wrapper(method, given)
    setattr(method, _FORMULA, given)
    return method


def _bound(given: Any, law: Any) -> Any:
    return given.__get__(law, type(law)) if hasattr(given, "__get__") else given


def _on_array(method: Callable[[Any], Any], dtype: type, name: str, x: Array) -> Array:
    try:
        values = method(x.copy())
    except (TypeError, ValueError, ArithmeticError):  # it may be written for one number at a time
        values = [_on_number(method, each) for each in x.tolist()]
    try:
        return np.array(np.broadcast_to(values, x.shape), dtype)
    except (TypeError, ValueError):
        raise PluginError(f"{name} must return one number for each point.") from None


def _on_number(method: Callable[[Any], Any], x: complex) -> Any:
    try:
        return method(x)
    except (ArithmeticError, ValueError):  # where numpy would give NaN or an infinity
        return np.nan
