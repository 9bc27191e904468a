"""How often the 95% intervals of `fit_model` cover the truth. The data are drawn with numpy alone.

`python -m tests.stress.coverage` prints the table in docs/contributing/testing.md.
It takes about ten minutes.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats

import mixloom as ml

REPLICATES = 600
LINE = {"a": 0, "b": 0, "s": 1}
YEARS, STEPS, HERDS = np.arange(1996, 2021), np.linspace(0, 10, 401), np.arange(100).repeat(5)


class Case(NamedTuple):
    model: str
    start: dict
    truth: dict
    draw: Callable
    """From a generator to the observations and the options of the fit."""
    intervals: str = "wald"


def yearly(random):
    chance = special.expit(-100.5 + 0.05 * YEARS)
    return random.binomial(40, chance), {"given": {"year": YEARS}}


def kinked(random):
    return 1 + 0.5 * STEPS + random.laplace(size=STEPS.size), {"given": {"x": STEPS}}


def shared(random):
    x, effects = random.normal(size=HERDS.size), random.normal(0, 0.6, 100)
    counts = random.poisson(np.exp(0.5 + 0.3 * x + effects[HERDS]))
    return counts, {"given": {"x": x}, "groups": HERDS}


def censored(random):
    lives = 10 * random.weibull(1.5, 150)
    return lives.clip(max=12), {"upper": np.where(lives > 12, np.inf, lives)}


def inflated(random):
    counts = random.poisson(2.5, 300) * (random.random(300) > 0.3)
    return counts, {}


def tobit(random):
    return np.maximum(-1 + 0.4 * STEPS + random.normal(0, 1.5, STEPS.size), 0), {
        "given": {"x": STEPS}
    }


def labelled(random):
    arms = np.array(["low", "high"]).repeat(30)
    return random.gamma(3, np.where(arms == "low", 1.0, 2.0)), {"given": {"arm": arms}}


def power_law(random):
    return stats.pareto.rvs(2, scale=3, size=100, random_state=random), {}


CASES = {
    "A calendar year": Case(
        "binom(40, expit(a + b*year))", {"a": 0, "b": 0}, {"a": -100.5, "b": 0.05}, yearly
    ),
    "A kink": Case("laplace(a + b*x, s)", LINE, {"a": 1, "b": 0.5, "s": 1}, kinked),
    "A shared latent": Case(
        "compound(poisson(exp(a + b*x + u)), u=norm(0, s))",
        LINE,
        {"a": 0.5, "b": 0.3, "s": 0.6},
        shared,
    ),
    "Censored lives": Case(
        "weibull_min(c, scale=s)", {"c": 1, "s": 1}, {"c": 1.5, "s": 10}, censored
    ),
    "Zero inflation": Case(
        "mixture([point(0), poisson(m)], [z, 1 - z])",
        {"m": 1, "z": 0.5},
        {"m": 2.5, "z": 0.3},
        inflated,
    ),
    "Tobit": Case("maximum(norm(a + b*x, s), 0)", LINE, {"a": -1, "b": 0.4, "s": 1.5}, tobit),
    "Beside a cliff": Case("pareto(b, scale=s)", {"b": 1, "s": 1}, {"b": 2}, power_law),
    "Labels": Case(
        "gamma(k, scale=s[arm])",
        {"k": 1, "s": 1},
        {"k": 3, "s[high]": 2, "s[low]": 1},
        labelled,
        "profile",
    ),
}


def coverage(case, replicates):
    """For each name, the share of the intervals that hold it."""
    hits = np.zeros(len(case.truth))
    for seed in range(replicates):
        y, options = case.draw(np.random.default_rng([29, seed]))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The estimate of s is on the bound that the data")
            table = ml.fit_model(
                y, case.model, case.start, **options, intervals=case.intervals
            ).estimates
        rows = [table.parameter.tolist().index(name) for name in case.truth]
        truth = np.array(list(case.truth.values()))
        hits += (table.lower[rows] <= truth) & (truth <= table.upper[rows])
    return dict(zip(case.truth, hits / replicates, strict=True))


if __name__ == "__main__":
    for label, case in CASES.items():
        shares = ", ".join(f"`{k}` {x:.1%}" for k, x in coverage(case, REPLICATES).items())
        print(f"| {label} | `{case.model}` | {case.intervals} | {shares} |", flush=True)
