"""Every construct works inside every other, on continuous, discrete and mixed parts.

Each is judged by draws that numpy makes from the same recipe.
"""

import pickle

import numpy as np
import pytest
from tests.comparing import approx

import mixloom as ml

pytestmark = pytest.mark.slow

DRAWS, STANDARD_ERRORS = 40_000, 5

PARTS = {
    "continuous": ("gamma(2.5)", lambda r, n: r.gamma(2.5, size=n)),
    "discrete": ("binom(4, 0.6)", lambda r, n: r.binomial(4, 0.6, n) * 1.0),
    "mixed": ("clip(expon(-0.5, 2), 0, 4)", lambda r, n: (r.exponential(2, n) - 0.5).clip(0, 4)),
}


def random_sum(x, r, n):
    owners = np.repeat(np.arange(n), r.poisson(1.2, n))
    return np.bincount(owners, x(r, owners.size), n)


def cut_off(x, r, n):
    kept = np.empty(0)
    while kept.size < n:
        kept = np.append(kept, (draws := x(r, n))[draws <= 3])
    return kept[:n]


def shared(x, r, n):
    value = x(r, n)
    return value * value / (1 + value)


CONSTRUCTS = {
    "sum": ("({} + expon())", lambda x, r, n: x(r, n) + r.exponential(size=n)),
    "product": ("({} * lognorm(0.3))", lambda x, r, n: x(r, n) * r.lognormal(0, 0.3, n)),
    "multiple": ("(0.5 * {} + 1)", lambda x, r, n: 0.5 * x(r, n) + 1),
    "function": ("sqrt({})", lambda x, r, n: np.sqrt(x(r, n))),
    "maximum": ("maximum({}, expon())", lambda x, r, n: np.maximum(x(r, n), r.exponential(size=n))),
    "clip": ("clip({}, 1.25, 2.5)", lambda x, r, n: x(r, n).clip(1.25, 2.5)),
    "truncate": ("truncate({}, upper=3)", cut_off),
    "mixture": (
        "mixture([{}, uniform(0, 2)])",
        lambda x, r, n: np.where(r.random(n) < 0.5, x(r, n), r.uniform(0, 2, n)),
    ),
    "copies": ("iid_sum({}, 2)", lambda x, r, n: x(r, n) + x(r, n)),
    "random sum": ("iid_sum({}, poisson(1.2))", random_sum),
    "order statistic": (
        "order_statistic({}, 2, 3)",
        lambda x, r, n: np.median(x(r, 3 * n).reshape(3, n), axis=0),
    ),
    "mixing law": ("compound(gamma(1 + m), m={})", lambda x, r, n: r.gamma(1 + x(r, n))),
    "conditional": (
        "compound({} + expon(scale=s), s=lognorm(0.3))",
        lambda x, r, n: x(r, n) + r.exponential(r.lognormal(0, 0.3, n)),
    ),
    "propagate": ("propagate(v * v / (1 + v), v={})", shared),
}


@pytest.mark.parametrize("part", PARTS)
@pytest.mark.parametrize("inner", CONSTRUCTS)
@pytest.mark.parametrize("outer", CONSTRUCTS)
def test_one_construct_inside_another(outer, inner, part, pytestconfig):
    turn = list(CONSTRUCTS).index(outer) + list(CONSTRUCTS).index(inner) + list(PARTS).index(part)
    if turn % len(PARTS) and not pytestconfig.getoption("exhaustive"):
        pytest.skip("each pair takes one kind of part in turn; --exhaustive takes all")
    text, draw = PARTS[part]
    for form, recipe in (CONSTRUCTS[inner], CONSTRUCTS[outer]):
        text, draw = form.format(text), lambda r, n, recipe=recipe, x=draw: recipe(x, r, n)
    law, draws = ml.distribution(text), draw(np.random.default_rng(0), DRAWS)
    x = np.quantile(draws, 0.6) + 1e-6
    share, below = np.mean(draws <= x), law.cdf(x)
    limit = STANDARD_ERRORS / np.sqrt(DRAWS)
    assert below == approx(share, abs=limit * np.sqrt(share * (1 - share) + 1 / DRAWS))
    assert law.mean() == approx(draws.mean(), abs=limit * draws.std() + 1e-12)
    assert type(pickle.loads(pickle.dumps(law))) is type(law)
