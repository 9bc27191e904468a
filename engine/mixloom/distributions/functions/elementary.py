"""The elementwise functions, with what a change of variables needs to know about each."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import scipy

from mixloom.numerics.arrays import HUGE, TINY, Array, Function
from mixloom.numerics.roots import first_crossing

_LOG_ERF_SLOPE = np.log(2 / np.sqrt(np.pi))  # at 0
_GAMMA_MINIMUM = 1.4616321449683623  # the x at which the gamma function is least


def _rising(x: Array) -> Array:
    return np.ones_like(x)


def _falling(x: Array) -> Array:
    return -np.ones_like(x)


class Elementary(NamedTuple):
    """A function y = g(x), of which `forward` gives the values."""

    name: str
    forward: Function
    log_slope: Function
    """log |g'(x)|."""
    inverse: Callable[[Array, Array], Array]
    """From y, and a point inside one of the stretches on which g is monotone, to x on it."""
    direction: Function = _rising
    """The sign of g'(x)."""
    domain: tuple[float, float] = (-np.inf, np.inf)
    turns: tuple[float, ...] = ()
    """Where it turns or has a pole. With a `period`, they repeat every pi."""
    period: float = 0.0
    cost: float = 2.0
    """The work that one value of the inverse takes."""
    log_gaps: Mapping[float, Function] = MappingProxyType({})
    """For points at which x loses digits, the log of its distance from there, given y."""
    is_noisy: bool = False
    """Whether its values may lose digits by cancellation, as those of 1 - cos(x) do."""


def _special(name: str) -> Function:
    """scipy.special is slow to import."""
    return lambda x: getattr(scipy.special, name)(x)


def _anywhere(inverse: Callable[[Array], Any]) -> Callable[[Array, Array], Array]:
    """The `inverse` of a monotone function, which needs no point to choose a stretch."""
    return lambda y, _: inverse(y)


def _on_its_side(inverse: Callable[[Array], Any]) -> Callable[[Array, Array], Array]:
    """The `inverse` that takes the sign of the given point, for a function that may turn at 0."""
    return lambda y, inside: np.copysign(inverse(y), inside)


def _log_cosh(x: Array) -> Array:
    return np.asarray(np.logaddexp(x, -x) - np.log(2))


def _log_sinh(x: Array) -> Array:
    return np.asarray(np.abs(x) + np.log(-np.expm1(-2 * np.abs(x)) / 2))


def _log_arc(x: Array) -> Array:
    """log(1 - x**2)."""
    return np.asarray(np.log1p(-x) + np.log1p(x))


def _log_abs(x: Array) -> Array:
    return np.asarray(np.log(np.abs(x)))


def _inverse_sin(y: Array, inside: Array) -> Array:
    turns = np.round(inside / np.pi)
    return np.asarray(turns * np.pi + (1 - 2 * (turns % 2)) * np.arcsin(y))


def _inverse_cos(y: Array, inside: Array) -> Array:
    peak = 2 * np.pi * np.round(inside / (2 * np.pi))
    return np.asarray(peak + np.copysign(np.arccos(y), inside - peak))


def _inverse_tan(y: Array, inside: Array) -> Array:
    return np.asarray(np.round(inside / np.pi) * np.pi + np.arctan(y))


def _inverse_gammaln(y: Array, inside: Array) -> Array:
    y, sign = np.broadcast_arrays(y, np.sign(inside - _GAMMA_MINIMUM))
    lower, upper = np.where(sign > 0, [[_GAMMA_MINIMUM], [HUGE]], [[TINY], [_GAMMA_MINIMUM]])
    return first_crossing(
        lambda rows, x: sign[rows] * (scipy.special.gammaln(x) - y[rows]), lower, upper
    )


def _logarithm(name: str, base: float) -> Elementary:
    inverse = _anywhere(lambda y: base**y if name != "log" else np.exp(y))
    return Elementary(
        name,
        getattr(np, name),
        lambda x: -np.log(x * np.log(base)),
        inverse,
        domain=(0, np.inf),
        log_gaps={0: lambda y: y * np.log(base), 1: lambda y: _log_abs(np.expm1(y * np.log(base)))},
    )


def power(exponent: float) -> Elementary:
    """x**exponent. Only a whole exponent takes negative numbers."""
    is_whole = exponent % 1 == 0

    def direction(x: Array) -> Array:
        return np.asarray(np.sign(exponent) * (np.sign(x) if exponent % 2 == 0 else _rising(x)))

    def root(y: Array) -> Array:
        return np.asarray(np.cbrt(y) if exponent == 3 else np.abs(y) ** (1 / exponent))

    return Elementary(
        f"the power {exponent:g}",
        lambda x: np.power(x, exponent),
        lambda x: np.log(abs(exponent)) + (exponent - 1) * _log_abs(x),
        _on_its_side(root),
        direction,
        (-np.inf if is_whole else 0.0, np.inf),
        (0.0,) if is_whole else (),
        log_gaps={0: lambda y: _log_abs(y) / exponent},
    )


def exponential(base: float) -> Elementary:
    """base**x, for a positive base other than 1."""
    rate = np.log(base)
    return Elementary(
        f"a power of {base:g}",
        lambda x: np.power(base, x),
        lambda x: rate * x + np.log(abs(rate)),
        _anywhere(lambda y: np.log(y) / rate),
        _rising if rate > 0 else _falling,
    )


_UNIT, _AT_ZERO = (-1.0, 1.0), (0.0,)
_LISTED = [
    Elementary("abs", np.abs, np.zeros_like, _on_its_side(np.abs), np.sign, turns=_AT_ZERO),
    Elementary("exp", np.exp, np.array, _anywhere(np.log)),
    Elementary("expm1", np.expm1, np.array, _anywhere(np.log1p)),
    _logarithm("log", np.e),
    _logarithm("log2", 2.0),
    _logarithm("log10", 10.0),
    Elementary(
        "log1p",
        np.log1p,
        lambda x: -np.log1p(x),
        _anywhere(np.expm1),
        domain=(-1, np.inf),
        log_gaps={-1: np.array},
    ),
    Elementary(
        "sin",
        np.sin,
        lambda x: _log_abs(np.cos(x)),
        _inverse_sin,
        lambda x: np.sign(np.cos(x)),
        turns=(np.pi / 2,),
        period=2 * np.pi,
    ),
    Elementary(
        "cos",
        np.cos,
        lambda x: _log_abs(np.sin(x)),
        _inverse_cos,
        lambda x: -np.sign(np.sin(x)),
        turns=_AT_ZERO,
        period=2 * np.pi,
    ),
    Elementary(
        "tan",
        np.tan,
        lambda x: -2 * _log_abs(np.cos(x)),
        _inverse_tan,
        turns=(np.pi / 2,),
        period=np.pi,
    ),
    Elementary("sinh", np.sinh, _log_cosh, _anywhere(np.arcsinh)),
    Elementary("cosh", np.cosh, _log_sinh, _on_its_side(np.arccosh), np.sign, turns=_AT_ZERO),
    Elementary("tanh", np.tanh, lambda x: -2 * _log_cosh(x), _anywhere(np.arctanh)),
    Elementary("arcsin", np.arcsin, lambda x: -_log_arc(x) / 2, _anywhere(np.sin), domain=_UNIT),
    Elementary("arccos", np.arccos, lambda x: -_log_arc(x) / 2, _anywhere(np.cos), _falling, _UNIT),
    Elementary("arctan", np.arctan, lambda x: -2 * np.log(np.hypot(1, x)), _anywhere(np.tan)),
    Elementary("arcsinh", np.arcsinh, lambda x: -np.log(np.hypot(1, x)), _anywhere(np.sinh)),
    Elementary(
        "arccosh",
        np.arccosh,
        lambda x: -(np.log(x - 1) + np.log1p(x)) / 2,
        _anywhere(np.cosh),
        domain=(1, np.inf),
    ),
    Elementary(
        "arctanh",
        np.arctanh,
        lambda x: -_log_arc(x),
        _anywhere(np.tanh),
        domain=_UNIT,
        log_gaps=dict.fromkeys(_UNIT, lambda y: np.log(2) - np.logaddexp(0, 2 * np.abs(y))),
    ),
    Elementary(
        "erf", _special("erf"), lambda x: _LOG_ERF_SLOPE - x * x, _anywhere(_special("erfinv"))
    ),
    Elementary(
        "erfc",
        _special("erfc"),
        lambda x: _LOG_ERF_SLOPE - x * x,
        _anywhere(_special("erfcinv")),
        _falling,
    ),
    Elementary(
        "expit",
        _special("expit"),
        lambda x: -2 * _log_cosh(x / 2) - np.log(4),
        _anywhere(_special("logit")),
    ),
    Elementary(
        "logit",
        _special("logit"),
        lambda x: -np.log(x) - np.log1p(-x),
        _anywhere(_special("expit")),
        domain=(0, 1),
        log_gaps=dict.fromkeys((0, 1), lambda y: -np.logaddexp(0, np.abs(y))),
    ),
    Elementary(
        "gammaln",
        _special("gammaln"),
        lambda x: _log_abs(scipy.special.digamma(x)),
        _inverse_gammaln,
        lambda x: np.sign(x - _GAMMA_MINIMUM),
        (0, np.inf),
        (_GAMMA_MINIMUM,),
        cost=100.0,
    ),
]
ELEMENTARY = {each.name: each for each in _LISTED} | {"sqrt": power(0.5)._replace(name="sqrt")}
