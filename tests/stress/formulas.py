"""Seeded random formulas for `propagate`, judged by simulation and by their own identities.

They have what textbook models lack: poles, turns, steps, flat stretches and repeated inputs.
"""

import math
import re
import warnings

import numpy as np
from scipy import special, stats
from tests.stress.judge import Judge, Query
from tests.stress.models import Generator, Model

LAWS = (
    *("norm()", "norm(3, 1)", "norm(0, 0.1)", "logistic()", "laplace()", "t(5)", "cauchy()"),
    *("uniform()", "uniform(-1, 2)", "uniform(1, 1)", "beta(2, 3)"),
    *("expon()", "gamma(3)", "lognorm(1)", "weibull_min(2)", "binom(4, 0.5)", "geom(0.4)"),
)
OF_ONE = (
    *("exp(-({})**2)", "log(1 + ({})**2)", "sqrt(1 + ({})**2)", "arctan({})", "tanh({})"),
    *("abs({})", "({})**2", "({})**3", "1/({})", "expit({})", "clip({}, 0.5, 2)", "sign({})"),
)
OF_TWO = 2 * ("({} + {})", "({} - {})", "{}*{}", "{}/({})") + ("minimum({}, {})", "maximum({}, {})")
LEVELS = np.array([0.002, 0.3, 0.7, 0.998])
POINTS = 2**17
STANDARD_ERRORS = 6  # of plain draws; Sobol's points do better


def formula_trial(seed):
    """All the queries on the formula of this seed, which has 1 + seed % 3 inputs."""
    generator = Generator(seed)
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        text, values = formula_with_values(generator, "xyz"[: 1 + seed % 3])
        judge = FormulaJudge(Model(text), generator)
        try:
            if judge.law is not None:
                judge.compare_with(values)
        except Exception as error:
            judge.queries.append(Query(text, 0.0, "crashed", repr(error)))
    return judge.queries


def formula_with_values(generator, names):
    """One that uses every name, repeats some, and has finite values that rounding tells apart."""
    uniforms = stats.qmc.Sobol(len(names), seed=generator.random).random(POINTS) + 2.0**-31
    laws = {name: generator.pick(*LAWS) for name in names}
    inputs = {
        name: eval(f"stats.{laws[name]}").ppf(u) for name, u in zip(names, uniforms.T, strict=True)
    }
    while True:
        formula = expression(generator, names, depth=3)
        mentions = re.findall(r"\b[xyz]\b", formula)
        if set(mentions) != set(names) or len(mentions) == len(names):
            continue
        try:
            values = eval(formula, {**vars(np), "expit": special.expit}, inputs)
        except ZeroDivisionError:
            continue
        if np.isfinite(values).all() and np.ptp(np.quantile(values, LEVELS)) > 1e-6:
            arguments = ", ".join(f"{name}={law}" for name, law in laws.items())
            return f"propagate({formula}, {arguments})", values


def expression(generator, names, depth):
    chance = generator.random.random()
    if depth == 0 or chance < 0.15:
        return generator.pick(*4 * names, "0.5", "1", "2")
    form = generator.pick(*OF_ONE) if chance < 0.35 else generator.pick(*OF_TWO)
    return form.format(*(expression(generator, names, depth - 1) for _ in range(form.count("{}"))))


class FormulaJudge(Judge):
    def compare_with(self, values):
        x = np.quantile(values, LEVELS, method="nearest")
        step = 1e-9 * (np.abs(x) + np.abs(x).min() + 1e-3)  # clear of the rounding in an atom
        if (below := self.ask("cdf", x + step)) is not None:
            self.require_shares(below, values, x + step)
        if (above := self.ask("sf", x + step)) is not None:
            self.require_shares(1 - above, values, x + step)
            self.compare(above, None if below is None else 1 - below, "cdf + sf", 2 * self.law.rtol)
        if not self.law.has_atoms:
            self.check_density(float(self.generator.pick(*x[1:3])))
        self.check_storage()

    def require_shares(self, got, values, x):
        shares = np.mean(values[:, None] <= x, axis=0)
        limit = STANDARD_ERRORS * np.sqrt(shares * (1 - shares) + 2 / POINTS) / math.sqrt(POINTS)
        self.require((np.abs(got - shares) < limit).all(), f"at {x}: {got}, simulated {shares}")
