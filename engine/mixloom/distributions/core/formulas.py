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

from mixloom.distributions import memo
from mixloom.errors import PluginError
from mixloom.numerics.arrays import Array, Function, as_numbers
from mixloom.numerics.work import CALL, charge

NAMES = (
    *("pdf", "logpdf", "pmf", "logpmf", "cdf", "logcdf", "sf", "logsf"),
    *("ppf", "isf", "cf", "log_mgf"),
)
_FORMULA = "mixloom_formula"
_ONE_AT_A_TIME = CALL / 10  # the work of a Python call
_LARGEST_WHOLE = 10_000  # Python's exact factorials and powers are still quick up to here
_NOT_FOR_ARRAYS = (TypeError, ValueError, ArithmeticError, LookupError, AttributeError)


class _Running(threading.local):
    """The laws that are inside one of their formulas. Those call one another as plain methods."""

    laws: frozenset[int] = frozenset()


_running = _Running()


def adopt(cls: Any, base: Any) -> None:
    """Wrap what a new subclass of `base` defines, so that its public methods check their points."""
    for name in NAMES:
        given = inspect.getattr_static(cls, name)
        if given is not vars(base)[name] and not hasattr(given, _FORMULA):
            setattr(cls, name, _guarded(name, given, vars(base)[name]))
    density, masses = (defines(cls, kind) or defines(cls, f"log{kind}") for kind in ("pdf", "pmf"))
    if density or masses:
        cls.has_density, cls.has_atoms = density, masses
    setattr(cls, memo.MAY_CHANGE, True)
    members = vars(cls)
    for name in ("support", "kinks", "mgf_interval"):
        if isinstance(members.get(name), tuple | list):
            setattr(cls, name, lambda self, value=members[name]: value)
    if inspect.isfunction(members.get("list_atoms")):
        cls.list_atoms = _as_sorted_array(members["list_atoms"])
    if inspect.isfunction(members.get("rvs")) and not _takes_a_seed(members["rvs"]):
        cls.rvs = _with_a_seed(members["rvs"], base.rvs)


def defines(cls: type, name: str) -> bool:
    """Whether the class has this formula. A parent's `logpdf` is void if a child has a `pdf`."""
    twin = name.removeprefix("log") if name.startswith("log") else f"log{name}"
    if not hasattr(getattr(cls, name), _FORMULA):
        return False
    nearest = next(
        ancestor for ancestor in cls.__mro__ if name in vars(ancestor) or twin in vars(ancestor)
    )
    return name in vars(nearest)


def formula(law: Any, name: str, dtype: type = float) -> Function | None:
    """The law's own formula as a function of a flat array, if it has one."""
    if not defines(type(law), name):
        return None
    method = _bound(getattr(getattr(type(law), name), _FORMULA), law)
    whole = law.has_atoms and name.removeprefix("log") in ("pmf", "cdf", "sf")

    def on_array(x: Array) -> Array:
        outer, _running.laws = _running.laws, _running.laws | {id(law)}
        try:
            return np.array(_on_array(method, x, whole), dtype).reshape(x.shape)
        except (TypeError, ValueError) as error:
            raise PluginError(f"{type(law).__name__}.{name} must give a number: {error}") from error
        finally:
            _running.laws = outer

    return on_array


def _guarded(name: str, given: Any, checked: Callable[..., Any]) -> Callable[..., Any]:
    """The method that takes a formula's name: it is the `checked` one to a user.

    From within another formula, through `super()` or with other arguments, it is the `given` one.
    """

    def method(self: Any, *arguments: Any, **options: Any) -> Any:
        from_within = id(self) in _running.laws or getattr(type(self), name) is not method
        if from_within or len(arguments) + len(options) != 1 or self.dim > 1:
            return _bound(given, self)(*arguments, **options)
        return checked(self, *arguments, *options.values())

    functools.update_wrapper(method, given)
    setattr(method, _FORMULA, given)
    return method


def _bound(given: Any, law: Any) -> Any:
    return given.__get__(law, type(law)) if hasattr(given, "__get__") else given


def _on_array(method: Callable[[Any], Any], x: Array, whole: bool) -> Any:
    """The formula's values at x, though it may take only one number, or only `whole` ones."""
    charge(CALL + 2 * x.size)
    try:
        values = method(x.copy())
    except _NOT_FOR_ARRAYS:
        values = None
    if np.shape(values) == x.shape:
        return values
    if values is not None and np.ndim(values) == 0 and x.size:  # a constant, or a sum over x
        trials = x[[0, x.size // 2, -1]].tolist()
        if all(_on_number(method, point, whole) == values for point in trials):
            return np.full(x.shape, values)
    charge(_ONE_AT_A_TIME * x.size)
    return [_on_number(method, point, whole) for point in x.tolist()]


def _on_number(method: Callable[[Any], Any], x: Any, whole: bool) -> Any:
    try:
        try:
            return method(x)
        except (TypeError, IndexError):
            # Huge whole numbers would take Python's exact arithmetic for ever.
            if not (whole and x % 1 == 0):
                raise
            return float(method(int(x))) if abs(x) < _LARGEST_WHOLE else np.nan
    except (ArithmeticError, ValueError, LookupError):  # where numpy gives NaN or an infinity
        return np.nan


def _as_sorted_array(list_atoms: Callable[..., Any]) -> Callable[..., Array]:
    @functools.wraps(list_atoms)
    def method(self: Any, tail: float) -> Array:
        return np.unique(as_numbers(list_atoms(self, tail), "the atoms"))

    return method


def _takes_a_seed(rvs: Callable[..., Any]) -> bool:
    try:
        inspect.signature(rvs).bind("self", "size", "random_state")
    except TypeError:
        return False
    return True


def _with_a_seed(given: Callable[..., Any], seeded: Callable[..., Any]) -> Callable[..., Any]:
    """A user's `rvs` that lacks our arguments. If it takes no seed, `seeded` draws for one."""

    @functools.wraps(given)
    def method(self: Any, *arguments: Any, **options: Any) -> Any:
        is_seeded = len(arguments) > 1 or "random_state" in options
        takes_it = "random_state" in inspect.signature(given).parameters
        if is_seeded and takes_it:
            options |= dict(zip(("size", "random_state"), arguments, strict=False))
            return given(self, **options)
        return (seeded if is_seeded else given)(self, *arguments, **options)

    return method
