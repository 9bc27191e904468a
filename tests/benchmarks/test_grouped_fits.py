"""Fits with shared latents beside lme4, and the bootstrap test of a number of components."""

from functools import partial
from pathlib import Path

import numpy as np
from tests.benchmarks.in_r import InR

import mixloom as ml

DATA = Path(__file__).parents[2] / "workflows" / "data"


def test_cbpp(versus):
    herds, model = (
        ml.read_table(DATA / "cbpp.csv"),
        "compound(binom(size, expit(a[period] + u)), u=norm(0, s))",
    )
    fit = partial(
        ml.fit_model, herds.incidence, model, {"a": 0, "s": 1}, given=herds, groups="herd"
    )
    job = """model <- cbind(incidence, size - incidence) ~ period + (1 | herd)
        m <- glmer(model, cbpp, binomial, nAGQ = 25)
        vcov(m); fixef(m)[[1]]"""
    ours, theirs = versus(
        "`fit_model`: cbpp's 15 herds",
        lambda: fit().parameters["a[1]"],
        {"lme4": InR("lme4", job)},
        goal=1,
        error=lambda intercept: abs(intercept + 1.39923046),
    )
    assert abs(ours - theirs) < 1e-4


def test_many_groups(versus):
    def fit_of(count):
        random, groups = np.random.default_rng(0), np.arange(count).repeat(5)
        x = random.normal(size=groups.size)
        y = random.poisson(np.exp(0.5 + 0.3 * x + random.normal(0, 0.5, count)[groups]))
        model, start = "compound(poisson(exp(a + b*x + u)), u=norm(0, s))", {"a": 0, "b": 0, "s": 1}
        return (
            lambda: ml.fit_model(y, model, start, given={"x": x}, groups=groups).parameters["b"]
        ), {"y": y, "x": x, "g": groups}

    ours, arrays = fit_of(1000)
    job = "m <- glmer(y ~ x + (1 | g), family = poisson, nAGQ = 25); vcov(m); fixef(m)[[2]]"
    slope, theirs = versus(
        "`fit_model`: 1,000 groups of 5 counts",
        ours,
        {"lme4": InR("lme4", job, **arrays)},
        larger=fit_of(10_000)[0],
    )
    assert abs(slope - theirs) < 1e-4


def test_one_line_against_two(versus):
    data = ml.read_table(DATA / "co2.csv")
    fit = partial(ml.fit_model, data.CO2, given={"x": data.GNP})
    one = fit("norm(a + b*x, s)", {"a": 0, "b": 0, "s": 1})
    two = fit(
        "mixture([norm(a + b*x, s), norm(c + d*x, r)], weights=[w, 1 - w])",
        {"a": 0, "b": 0, "s": 1, "c": 1, "d": 1, "r": 1, "w": 0.5},
    )
    p_value, _ = versus(
        "`likelihood_ratio`: one line against two, 200 replicates",
        lambda: ml.likelihood_ratio(one, two, bootstrap=200).p_value,
        {},
        memory=None,
    )
    assert p_value < 0.1
