"""The units of a model's names, against those that a physicist would give them."""

import math

import numpy as np
import pytest

import mixloom as ml
from mixloom.distributions.lists.template import Template

DATA, COLUMN, SLOPE, PURE = [1, 0], [0, 1], [1, -1], [0, 0]


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (lambda a, b, s, x: ml.norm(a + b * x, s), [DATA, SLOPE, DATA]),
        (lambda a, k, s, x: ml.norm(a * np.exp(-x / k), s), [DATA, COLUMN, DATA]),
        (lambda a, b, v, x: ml.norm(a + b * x**2, np.sqrt(v)), [DATA, [1, -2], [2, 0]]),
        (lambda a, b, x: ml.poisson(np.exp(a + b * x)), [PURE, [0, -1]]),
        (lambda k, rate, x: ml.gamma(k, scale=x / rate), [PURE, [-1, 1]]),
        (lambda b, s, x: b * x + s * ml.t(4), [SLOPE, DATA]),
    ],
)
def test_powers_of_the_observation_and_the_column(model, expected):
    count = len(expected)
    assert Template(model, count + 1).dimensions(count)[:, :2].tolist() == expected


def test_a_function_that_cannot_be_recorded_has_none():
    assert Template(lambda a, x: ml.norm(math.exp(a) * x, 1), 2).dimensions(1) is None
