"""The stable family, from Zolotarev's integrals in the form of Nolan (1997).

Each density and tail is one integral of a positive function over an angle, so it has the
quadrature's relative accuracy. Far out, the first term of the tail's expansion takes over.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from mixloom import Family
from mixloom.kit import TINY, Array, Domain, first_crossing, integrate, log_complement, look_up
from mixloom_plugins.families.normal_scales import normals_over
from mixloom_plugins.families.special import cdf_from_log, sf_from_log

_INDEX = Domain("above 0 and at most 2", lambda alpha: (alpha > 0) & (alpha <= 2))
_SKEW = Domain("between -1 and 1", lambda beta: np.abs(beta) <= 1)
_FAR = 45  # from this log(x**alpha) on, the expansion's second term is below rounding
_FAR_AT_ONE = 25  # for alpha = 1, where it has a logarithm, it is then below the tolerance
_LIGHT_SIDE = 1e-12  # a tail's weight below this is 0 but for rounding
_NEAREST = 1e-200  # the formulas are continuous at 0, but not defined there
_LOGIT_RANGE = 740.0  # where the angle underflows
_LOGIT_SEARCH = 640.0  # safely before that
_LOG_LINEAR = -40  # below this, 1 - exp(-g) is g
_DENSITY, _FALLING, _RISING = range(3)  # the integrands g exp(-g), exp(-g) and 1 - exp(-g)


class Stable(Family):
    """The stable law of index alpha and skew beta, in scipy's default form, S1.

    cf(t) = exp(-|t|**alpha (1 - i beta sign(t) tan(pi alpha / 2))).
    """

    shapes = {"alpha": _INDEX, "beta": _SKEW}
    cost = 1500.0

    def support(self, alpha: Array, beta: Array) -> Any:
        lower = np.where((alpha < 1) & (beta == 1), 0, -np.inf)
        return lower, np.where((alpha < 1) & (beta == -1), 0, np.inf)

    def as_compound(self, alpha: float, beta: float, loc: float, scale: float) -> Any:
        if beta:
            return None
        return normals_over(scale * look_up("symmetric_stable")(alpha).mixing, loc)

    def logpdf(self, x: Array, alpha: Array, beta: Array) -> Any:
        return _evaluate("pdf", x, alpha, beta)

    def logsf(self, x: Array, alpha: Array, beta: Array) -> Any:
        return _evaluate("sf", x, alpha, beta)

    def logcdf(self, x: Array, alpha: Array, beta: Array) -> Any:
        return _evaluate("sf", -x, alpha, -beta)

    cdf, sf = cdf_from_log, sf_from_log

    def mean_and_variance(self, alpha: Array, beta: Array) -> Any:
        return np.where(alpha > 1, 0.0, np.nan), np.where(alpha == 2, 2.0, np.inf)

    def bulk(self, alpha: Array, beta: Array) -> Any:
        """Near alpha = 1, a skewed law's bulk lies far from 0, at the origin of the form S0."""
        shift = np.where(alpha == 1, 0.0, beta * _tan(alpha))
        one_sided = (alpha < 1) & (np.abs(beta) == 1)
        return shift + one_sided * beta / 2, np.full(shift.shape, 2.0)

    def cf(self, t: Array, alpha: Array, beta: Array) -> Any:
        twist = np.where(alpha == 1, -2 / np.pi * np.log(np.abs(t)), _tan(alpha))
        return np.exp(-(np.abs(t) ** alpha) * (1 - 1j * beta * np.sign(t) * twist))

    def rvs(self, generator: "np.random.Generator", size: int, alpha: Array, beta: Array) -> Any:
        """Chambers, Mallows and Stuck (1976)."""
        u, w = np.pi * (generator.random(size) - 0.5), generator.standard_exponential(size)
        lean = np.arctan(beta * _tan(alpha))
        size_factor = (np.cos(lean + (alpha - 1) * u) / w) ** (1 / alpha - 1)
        usual = np.sin(alpha * u + lean) / (np.cos(lean) * np.cos(u)) ** (1 / alpha) * size_factor
        arm = np.pi / 2 + beta * u
        at_one = 2 / np.pi * (arm * np.tan(u) - beta * np.log(np.pi / 2 * w * np.cos(u) / arm))
        return np.where(alpha == 1, at_one, usual)

    def _bind(self, positional: tuple[Any, ...], named: dict[str, Any]) -> list[Array]:
        alpha, beta, loc, scale = super()._bind(positional, named)
        if np.any(alpha == 1) and np.all(scale > 0):  # there, S1's scale also shifts
            loc = loc + (alpha == 1) * 2 / np.pi * beta * scale * np.log(scale)
        return [alpha, beta, loc, scale]


def _tan(alpha: Array) -> Array:
    return np.where(alpha == 2, 0.0, np.tan(np.pi * alpha / 2))


def _evaluate(kind: str, x: Array, alpha: Array, beta: Array) -> Array:
    x, alpha, beta = np.broadcast_arrays(x, alpha, beta)
    logs = np.empty(x.shape)
    cauchy = (alpha == 1) & (beta == 0)
    # Far out, the first term of the tail's expansion is exact.
    symmetric = np.sin(np.pi * alpha / 2) * scipy.special.gamma(alpha) / np.pi
    weight, log_power = symmetric * (1 + np.sign(x) * beta), alpha * np.log(np.abs(x))
    far = (log_power > np.where(alpha == 1, _FAR_AT_ONE, _FAR)) & (weight > _LIGHT_SIDE) & ~cauchy
    tail = np.log(weight) - log_power
    if kind == "pdf":
        logs[far] = (tail + np.log(alpha / np.abs(x)))[far]
        logs[cauchy] = -2 * np.log(np.hypot(1, x[cauchy])) - np.log(np.pi)
    else:
        logs[far] = np.where(x > 0, tail, log_complement(tail))[far]
        logs[cauchy] = np.log(np.arctan2(1, x[cauchy]) / np.pi)
    for rows, formula in (((alpha == 1) & ~cauchy, _at_one), (alpha != 1, _away_from_one)):
        if (rows := rows & ~far).any():
            logs[rows] = formula(kind, x[rows], alpha[rows], beta[rows])
    return logs


def _away_from_one(kind: str, x: Array, alpha: Array, beta: Array) -> Array:
    """The log density or log upper tail, for alpha other than 1. For a and b, see `_integral`."""
    negative = x < 0
    beta, size = np.where(negative, -beta, beta), np.clip(np.abs(x), _NEAREST, 1 / TINY)
    lean = np.arctan(beta * _tan(alpha))
    width = np.where((alpha < 1) & (beta == -1), 0.0, np.pi / 2 + lean / alpha)
    # The gaps that close when the law is wholly skewed, so that the sines keep their digits.
    gap = np.where((alpha < 1) & (beta == 1), 0.0, np.pi - width)
    far_gap = np.where((alpha > 1) & (beta == -1) | (alpha == 2), 0.0, np.pi - alpha * width)

    def log_g(rows: Array, a: Array, b: Array) -> Array:
        index, near, far = alpha[rows, None], gap[rows, None], far_gap[rows, None]
        first = np.log(np.sin(np.minimum(b, near + a)))
        second = np.log(np.sin(np.minimum(index * a, far + index * b)))
        rest = np.where(index < 1, near + (1 - index) * a, far + (index - 1) * b)
        third = np.log(np.sin(np.minimum(index * a + b, rest)))
        scaled = index * np.log(size[rows, None]) + np.log(np.cos(lean[rows, None]))
        return np.asarray((scaled + first - index * second) / (index - 1) + third)

    if kind == "pdf":
        density = _integral(log_g, width, np.full(x.size, _DENSITY))
        return np.asarray(density + np.log(alpha / np.abs(alpha - 1) / size))
    # Left of 0, the upper tail is all of the right side and the inner part of the left.
    inner = _integral(log_g, width, np.where((alpha > 1) != negative, _FALLING, _RISING))
    return np.where(negative, np.logaddexp(inner, np.log(gap / np.pi)), inner)


def _at_one(kind: str, x: Array, alpha: Array, beta: Array) -> Array:
    """The same for alpha = 1, where the formula differs, and beta is not 0."""
    x, skew = np.clip(x * np.sign(beta), -1 / TINY, 1 / TINY), np.abs(beta)

    def log_g(rows: Array, a: Array, b: Array) -> Array:
        lean, cosine = skew[rows, None], np.sin(np.minimum(a, b))
        arm = np.pi / 2 * (1 - lean) + lean * a
        exponent = (arm * np.cos(b) / cosine - np.pi / 2 * x[rows, None]) / lean
        return np.asarray(np.log(2 / np.pi * arm / cosine) + exponent)

    if kind == "sf":
        return _integral(log_g, np.full(x.size, np.pi), np.where(beta > 0, _RISING, _FALLING))
    density = _integral(log_g, np.full(x.size, np.pi), np.full(x.size, _DENSITY))
    return np.asarray(density + np.log(np.pi / 2 / skew))


def _integral(log_g: Any, width: Array, form: Array) -> Array:
    """The integral over (0, width) of g exp(-g), exp(-g) or 1 - exp(-g), by `form`, over pi.

    It runs over the logit of the angle, so that both ends are resolved. For the same reason,
    `log_g(rows, a, b)` takes the angle twice: a is its distance from 0, and b from `width`.
    """

    def sides(rows: Array, t: Array) -> list[Array]:
        return [width[rows, None] * scipy.special.expit(side * t) for side in (1, -1)]

    def log_f(rows: Array, t: Array) -> Array:
        a, b = sides(rows, t)
        logs = log_g(rows, a, b)
        g = np.exp(logs)
        forms = [logs - g, -g, np.where(logs < _LOG_LINEAR, logs, log_complement(-g))]
        chosen = np.choose(form[rows, None], forms)
        return np.asarray(chosen + np.log(a) + np.log(b / width[rows, None]))

    turn = _where_one(lambda rows, t: log_g(rows, *sides(rows, t[:, None]))[:, 0], width.size)
    points = np.column_stack(np.broadcast_arrays(-_LOGIT_RANGE, turn, _LOGIT_RANGE))
    found = integrate(log_f, points, 1.0, marks=np.zeros(1), rtol=1e-10)
    return np.asarray(found.checked("A stable law", log=False) - np.log(np.pi))


def _where_one(log_g: Callable[[Array, Array], Array], count: int) -> Array:
    """All three forms turn where the monotone g is 1; or at 0, as good as any, if it never is."""
    rows, end = np.arange(count), np.full(count, _LOGIT_SEARCH)
    first, last = log_g(rows, -end), log_g(rows, end)
    rows, turn = np.flatnonzero(first * last < 0), np.zeros(count)

    def rising(some: Array, t: Array) -> Array:
        return np.asarray(np.arcsinh(np.sign(last[rows[some]]) * log_g(rows[some], t)))

    turn[rows] = first_crossing(rising, -end[rows], end[rows], ftol=1e-3)
    return turn
