"""scipy's families that are slow or only approximate. Each states its work and its error."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from mixloom.kit import EPS, Array, Estimate, charge
from mixloom_plugins.families.bounded import Beta
from mixloom_plugins.families.from_scipy.base import BOTH_TAILS, EVERYDAY, Borrowed

_ROUNDINGS = 4  # of a log-gamma function's size, in a formula that has several
_EXACT_KOLMOGOROV = 140  # for more observations, scipy's two-sided law is an expansion
_EXPANSION_ERROR = 1e-4  # of that
_DIFFERENCE_ERROR = 1e-5  # of its density, which is a numerical derivative
_FEW_KINKS = 8  # a spline of a higher degree is smooth enough


def rough_families() -> dict[str, Borrowed]:
    return {
        "gausshyper": GaussHypergeometric("gausshyper"),
        "irwinhall": IrwinHall(),
        "ksone": Slow("ksone", lambda n: 200 + 40 * n, BOTH_TAILS),
        "kstwo": KolmogorovSmirnov(),
        "nchypergeom_fisher": BiasedUrn("nchypergeom_fisher", lambda total: 500),
        "nchypergeom_wallenius": BiasedUrn("nchypergeom_wallenius", lambda total: 1000),
    }


def _report_log_gammas(name: str, size: Array) -> None:
    """State the error of a formula in which log-gamma functions of this size cancel."""
    error = np.where(size > EVERYDAY, _ROUNDINGS * EPS * size * np.log(size), 0.0)
    Estimate(np.zeros(error.shape), error).checked(f"scipy's {name}")


class GaussHypergeometric(Borrowed):
    """Its constant is scipy's hyp2f1, whose log-gamma functions cancel for large shapes."""

    def logpdf(self, z: Array, *shapes: Array) -> Any:
        a, b, c, slope = shapes
        constant = np.log(scipy.special.hyp2f1(c, a, a + b, -slope))
        _report_log_gammas(self.name, np.where(np.isfinite(constant), a + b + np.abs(c), np.inf))
        return Beta().logpdf(z, a, b) - c * np.log1p(slope * z) - constant


class Slow(Borrowed):
    """scipy loops over the points. `work` is that of one, from the first shape, for the budget."""

    cost = 500.0

    def __init__(
        self, name: str, work: Callable[[Array], Any], tails: tuple[str, ...] = ()
    ) -> None:
        super().__init__(name, tails)
        self._work, self.check_density, self.check_moments = work, False, False

    def _at_points(self, method: str, x: Array, shapes: tuple[Array, ...]) -> Any:
        charge(np.broadcast(x, *shapes).size * float(np.max(self._work(shapes[0]), initial=0)))
        return super()._at_points(method, x, shapes)


class BiasedUrn(Slow):
    """The first shape is the number of balls."""

    def _at_points(self, method: str, x: Array, shapes: tuple[Array, ...]) -> Any:
        _report_log_gammas(self.name, shapes[0])
        return super()._at_points(method, x, shapes)


class IrwinHall(Slow):
    def __init__(self) -> None:
        super().__init__("irwinhall", lambda n: 4000 + n * n / 4, BOTH_TAILS)
        self.kinks = lambda n: tuple(np.where(k < n, float(k), 0.0) for k in range(1, _FEW_KINKS))


class KolmogorovSmirnov(Slow):
    """The two-sided statistic of n observations."""

    def __init__(self) -> None:
        super().__init__("kstwo", lambda n: 30_000 + 200 * n, BOTH_TAILS)

    def _at_points(self, method: str, x: Array, shapes: tuple[Array, ...]) -> Any:
        error = _DIFFERENCE_ERROR if method == "logpdf" else 0.0
        error += _EXPANSION_ERROR * float(np.any(shapes[0] > _EXACT_KOLMOGOROV))
        Estimate(np.zeros(1), np.full(1, error)).checked(f"scipy's {self.name}")
        return super()._at_points(method, x, shapes)
