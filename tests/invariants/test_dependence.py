"""Shortcuts keep the dependence between latents, and count a tie once."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from tests.comparing import approx

import mixloom as ml

# For the latents a, b and c: the parents of each, and those that the conditional sees.
HIERARCHIES = {
    "a chain": (["", "a", "b"], "c"),
    "a chain whose root is seen": (["", "a", "b"], "ac"),
    "a fork": (["", "a", "a"], "bc"),
    "a fork whose root is seen": (["", "a", "a"], "abc"),
    "two parents": (["", "", "ab"], "c"),
    "a triangle": (["", "a", "ab"], "bc"),
}


def total(names):
    return " + ".join(names) or "0"


@pytest.mark.parametrize(("parents", "seen"), HIERARCHIES.values(), ids=HIERARCHIES)
def test_discrete_latents_against_every_outcome(parents, seen):
    parents = dict(zip("abc", parents, strict=True))
    latents = [f"{name}=binom(2, 0.1 + 0.2*({total(own)}))" for name, own in parents.items()]
    law = ml.distribution(f"compound(logistic({total(seen)}), {', '.join(latents)})")
    exact = 0.0
    for outcome in itertools.product(range(3), repeat=3):
        value = dict(zip("abc", outcome, strict=True))
        chances = [0.1 + 0.2 * sum(map(value.get, own)) for own in parents.values()]
        mass = stats.binom.pmf(outcome, 2, chances).prod()
        exact += mass * stats.logistic.sf(3, sum(map(value.get, seen)))
    assert law.sf(3) == approx(exact, rel=1e-9)


@pytest.mark.parametrize(("parents", "seen"), HIERARCHIES.values(), ids=HIERARCHIES)
def test_normal_latents_add_up_to_a_normal_law(parents, seen):
    parents = dict(zip("abc", parents, strict=True))
    latents = [f"{name}=norm({total(own)}, 0.5)" for name, own in parents.items()]
    law = ml.distribution(f"compound(norm({total(seen)}, 2), {', '.join(latents)})")
    loadings = {}  # of each latent, on three independent standard normals
    for (name, own), noise in zip(parents.items(), 0.5 * np.eye(3), strict=True):
        loadings[name] = noise + sum(map(loadings.get, own))
    sd = np.linalg.norm([2, *sum(map(loadings.get, seen))])
    assert law.sf(3) == approx(stats.norm.sf(3, 0, sd), rel=1e-9)


@pytest.mark.parametrize("pick", [np.maximum, np.minimum])
def test_the_extremes_of_counts_against_every_outcome(pick):
    k, chances = np.arange(5), [0.2, 0.7]
    laws = pick(ml.binom(4, chances), ml.binom(4, 0.5))
    for row, chance in enumerate(chances):
        joint = np.outer(stats.binom.pmf(k, 4, chance), stats.binom.pmf(k, 4, 0.5))
        exact = np.bincount(pick.outer(k, k).ravel(), joint.ravel())
        assert_allclose(laws.pmf(k[:, None])[:, row], exact, rtol=1e-12)
        assert_allclose(laws[row].pmf(k), exact, rtol=1e-12)
