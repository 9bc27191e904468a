"""A query that uses up its budget of work ends with its best value, and one warning."""

import warnings

import numpy as np
import pytest
from scipy import stats
from tests.comparing import approx

import mixloom as ml
from mixloom.distributions.routes import supervision

CAUCHY = "compound(cauchy(m, 0.5), m=cauchy(0, 0.5))"


def asked(method, *at):
    with warnings.catch_warnings(record=True, action="always") as caught:
        value = getattr(ml.distribution(CAUCHY), method)(*at)
    return value, [str(each.message) for each in caught]


@pytest.mark.parametrize(("method", "at"), [("sf", 1.0), ("pdf", 0.5), ("ppf", 0.7)])
def test_a_rough_value_and_one_warning(monkeypatch, method, at):
    monkeypatch.setattr(supervision, "BUDGET", 2e4)
    value, [message] = asked(method, at)
    assert value == approx(getattr(stats.cauchy, method)(at), rel=0.1)
    assert all(part in message for part in ("compound(cauchy(", "budget of work", "Try "))
    assert asked(method, at) == (value, [message])  # work is counted, not timed


@pytest.mark.parametrize("budget", np.geomspace(3e4, 3e6, 6))
def test_nothing_half_done_is_kept(monkeypatch, budget):
    law = ml.iid_sum(ml.t(1), 3)
    with monkeypatch.context() as patch, warnings.catch_warnings(action="ignore"):
        patch.setattr(supervision, "BUDGET", budget)
        law.sf(1e8)
    assert law.sf(1e8) == approx(stats.cauchy.sf(1e8, 0, 3), rel=1e-8)
