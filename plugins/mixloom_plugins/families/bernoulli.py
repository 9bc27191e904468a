"""The Bernoulli family."""

from typing import Any

import numpy as np

from mixloom.kit import PROBABILITY, Array, ScipyFamily, look_up
from mixloom_plugins.families.binomial import Binomial


class Bernoulli(ScipyFamily):
    """scipy's, with the formulas that a sum of thousands, or a fit, needs at little cost."""

    shapes = {"p": PROBABILITY}

    def admits(self, *shapes: Array) -> Any:
        return True

    def support(self, *shapes: Array) -> Any:
        return np.zeros_like(shapes[0]), np.ones_like(shapes[0])

    def logpmf(self, k: Array, *shapes: Array) -> Any:
        [p] = shapes
        with np.errstate(divide="ignore"):
            return np.where(k == 1, np.log(p), np.log1p(-p))

    def bulk(self, *shapes: Array) -> Any:
        return np.round(shapes[0]), 1.0

    def sum_of_copies(self, count: Array, *shapes: Array) -> Any:
        return look_up("binom")(count, *shapes)

    def log_mgf(self, s: Array, *shapes: Array) -> Any:
        return Binomial().log_mgf(s, np.ones(1), *shapes)

    def mgf_interval(self, *shapes: Array) -> Any:
        return -np.inf, np.inf
