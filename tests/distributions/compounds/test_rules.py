"""The rules for a latent, and the loop that refines them."""

from functools import partial

import numpy as np
import pytest
from scipy import stats
from tests.comparing import approx

import mixloom as ml
from mixloom.distributions.compounds import rules
from mixloom.distributions.routes.answers import Answer


def trapezoidal(level):
    return rules.in_scores(ml.norm(), 0.5 / 2**level, 9.0) if level < 7 else None


def gauss(level):
    return rules.gauss_in_scores(ml.norm(), 4 + 4 * level) if level < 9 else None


def terms(log_f, error, nodes, rows):
    return Answer(log_f(nodes)[:, None] + 0.0 * rows, np.asarray(error))


@pytest.mark.parametrize("build", [trapezoidal, gauss])
@pytest.mark.parametrize("inherited", [0.0, 1e-6])
def test_the_error_is_the_rules_own_and_that_of_the_terms(build, inherited):
    [log], [error] = rules.Ladder(build, 1e-10).average(partial(terms, np.positive, inherited), 1)
    assert log == approx(0.5, abs=1e-10)
    assert 0.99 * inherited <= error < inherited + 1e-10


def test_a_ladder_may_give_up_at_a_jump():
    levels = []

    def build(level):
        levels.append(level)
        return trapezoidal(level)

    step = partial(terms, lambda z: np.log(1.0 + (z > 0.3)), 0.0)
    [log], [error] = rules.Ladder(build, 1e-10, gives_up=True).average(step, 1)
    assert levels == [0, 1, 2, 3]
    assert abs(log - np.log1p(stats.norm.sf(0.3))) < 2 * error


@pytest.mark.slow
def test_a_narrow_conditional_over_two_latents():
    found = ml.compound("norm(a, s)", a="laplace()", s="uniform(1e-3, 1e-3)").explain("pdf", 1)
    s = np.linspace(1e-3, 2e-3, 1001)
    exact = np.exp(-1) / 2 * np.trapezoid(np.exp(s * s / 2), s) / 1e-3
    assert found.value[0] == approx(exact, rel=1e-9)
