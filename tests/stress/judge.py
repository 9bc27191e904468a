"""Asking a model questions, and judging its answers by a closed form or by one another."""

import json
import re
import time
import warnings
from typing import NamedTuple

import numpy as np
from tests.stress.models import Generator

import mixloom as ml
from mixloom.datatypes.storage import decode, encode
from mixloom.distributions.generic import fallbacks
from mixloom.numerics.estimates import with_inner_error
from mixloom.numerics.work import within

ORACLE_ERROR = 3e-10  # a closed form's parameters are rounded, and it has errors of its own
LEAST = 1e-290  # no digits are promised near underflow
DRAWS = 300


class Query(NamedTuple):
    text: str
    seconds: float
    outcome: str
    """One of "ok", "warned", "refused" (with a clear error), "crashed" and "missed"."""
    detail: str = ""


def trial(seed):
    """All the queries on the model of this seed."""
    generator = Generator(seed)
    with warnings.catch_warnings(action="ignore"):
        model = generator.model()
    judge = Judge(model, generator)
    if judge.law is not None:
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                judge.run()
        except Exception as error:  # in what the judge itself asks of the law
            judge.queries.append(Query(model.text, 0.0, "crashed", repr(error)))
    return judge.queries


class Judge:
    def __init__(self, model, generator):
        self.text, self.generator, self.queries = model.text, generator, []
        self.law = self.timed("", lambda: ml.distribution(model.text))
        self.exact = model.exact and ml.distribution(model.exact)

    def timed(self, label, call):
        """The answer, or None if it came with a warning or not at all.

        `warned` then has the answer and its stated error, if it has one.
        """
        self.warned = None
        start, answer, outcome, detail = time.process_time(), None, "ok", ""
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                answer = call()
            except ml.MixloomError as error:
                outcome, detail = "refused", str(error)
            except Exception as error:
                outcome, detail = "crashed", repr(error)
        if outcome == "ok" and caught:
            own = len(caught) == 1 and caught[0].category is ml.AccuracyWarning
            outcome, detail = "warned" if own else "crashed", str(caught[-1].message)
            stated = re.search(r"relative error of (\d\.\de[-+]\d+)", detail)
            self.warned, answer = stated and (answer, float(stated[1])), None
        self.queries.append(Query(self.text + label, time.process_time() - start, outcome, detail))
        return answer

    def ask(self, method, *at):
        shown = ", ".join(repr(float(x)) if np.ndim(x) == 0 else "array" for x in at)
        return self.timed(f" .{method}({shown})", lambda: getattr(self.law, method)(*at))

    def known(self, method, *at):
        """From the closed form, if there is one and it is sure."""
        with warnings.catch_warnings(action="error"):
            try:
                return getattr(self.exact, method)(*at) if self.exact else None
            except ml.AccuracyWarning:
                return None

    def require(self, holds, detail):
        if not holds:
            self.queries[-1] = self.queries[-1]._replace(outcome="missed", detail=detail)

    def compare(self, got, want, what, atol=LEAST, rtol=None):
        if got is not None and want is not None:
            rtol = 2 * self.law.rtol + ORACLE_ERROR if rtol is None else rtol
            self.require(
                np.allclose(got, want, rtol, atol, equal_nan=True), f"{what}: {got} and {want}"
            )

    @property
    def size(self):
        """Of the numbers whose rounding moves the atoms."""
        return np.abs([x for x in self.law.outline[:3] if np.isfinite(x)]).max()

    def run(self):
        points = [self.check_tail(*pair) for pair in (("ppf", "cdf"), ("isf", "sf"))]
        middle = self.ask("ppf", self.generator.random.uniform(0.2, 0.8))
        if middle is not None and np.isfinite(middle):
            below, above = self.ask("cdf", middle), self.ask("sf", middle)
            self.compare(above, None if below is None else 1 - below, "cdf + sf", 2 * self.law.rtol)
            self.check_density(middle)
            self.check_draws(middle)
            if None not in points and self.generator.random.random() < 0.2:
                self.check_arrays(middle, *points)
        self.check_moments()
        self.check_storage()

    def check_storage(self):
        """It can be saved, and what is loaded has the same support."""
        again = self.timed(" saved", lambda: decode(json.loads(json.dumps(encode(self.law)))))
        if again is not None:
            self.compare(again.support(), self.law.support(), "support", rtol=1e-12)

    def check_tail(self, inverse, tail, least=-12):
        """A far quantile, the way back from it, and the stated error there."""
        p = self.generator.decades(least, -0.5)
        if (x := self.ask(inverse, p)) is None:
            return None
        self.require(not np.isnan(x), "NaN")
        if not LEAST < abs(x) < 1 / LEAST:
            return None
        step = 1e-13 * abs(x) + 1e-13 * self.size * self.law.has_atoms
        if (around := self.ask(tail, np.array([x - step, x + step]))) is not None:
            slack = 4 * self.law.rtol * p
            self.require(around.min() - slack <= p <= around.max() + slack, f"{p} at {x}: {around}")
        for method in (tail, "pdf" if self.law.has_density else "pmf"):
            if (want := self.known(method, x)) is not None:
                got = self.ask(method, x)
                if self.warned and self.warned[1] < 1:  # it is stated to two digits
                    value, stated = self.warned[0], 1.05 * self.warned[1] / (1 - self.warned[1])
                    self.compare(value, want, "warned error", self.rounding(method, x), stated)
                self.compare(got, want, "closed form", self.rounding(method, x))
                if got is not None and np.isfinite(got):
                    stated = self.law.explain(method, x).error[0] + ORACLE_ERROR
                    self.compare(got, want, "stated error", self.rounding(method, x), stated)
        return x

    def rounding(self, method, x):
        """What a few floats' change in x does to the closed form."""
        near = self.known(method, x * (1 + np.array([-1e-15, 1e-15]) * self.law.has_density))
        return np.inf if near is None else LEAST + np.nan_to_num(np.ptp(near))

    def check_density(self, x):
        """Against the cdf, over a stretch on which two Gauss rules agree."""
        if self.law.has_atoms:
            step = min(1e-12 * (abs(x) + self.size) + LEAST, 0.25)
            beside = np.abs(self.law.nearest_atom(x + np.array([-step, step])) - x)
            step = min([step, *beside[beside > 0] / 4])  # atoms may lie closer together than that
            mass, tails = self.ask("pmf", x), self.ask("cdf", np.array([x - step, x + step]))
            if tails is not None and mass and not self.law.has_density:
                self.compare(mass, tails[1] - tails[0], "mass", 1e-7)
            return
        ends = np.array([x, x + self.law.outline.spread / 8])
        rules = [np.polynomial.legendre.leggauss(order) for order in (5, 8)]
        half = (ends[1] - ends[0]) / 2
        nodes = ends[0] + half * (1 + np.append(rules[0][0], rules[1][0]))
        density, tails = self.ask("pdf", nodes), self.ask("cdf", ends)
        near_a_break = (
            np.any(np.abs(self.law.outline.points - x) < 4 * half)
            and self.law.outline.points.size > 3
        )
        if (
            density is None
            or tails is None
            or near_a_break
            or not 1e-6 * abs(x) < half < abs(self.law.outline.upper - x) / 4
        ):
            return
        rough, fine = half * density[:5] @ rules[0][1], half * density[5:] @ rules[1][1]
        if abs(rough - fine) < 1e-9 * fine and not self.hides_a_peak(ends, tails, fine):
            self.compare(fine, tails[1] - tails[0], "integral", 4 * self.law.rtol)

    def hides_a_peak(self, ends, tails, integral):
        """Both rules can miss a narrow peak. Bisection on the cdf leads to it, if there is one."""
        if abs(integral - (tails[1] - tails[0])) <= 4 * self.law.rtol * (1 + integral):
            return False
        width = ends[1] - ends[0]
        for _ in range(12):
            thirds = np.array([ends[0], ends.mean(), ends[1]])
            heavier = int(np.diff(self.law.cdf(thirds)).argmax())
            ends = thirds[heavier : heavier + 2]
        slope = np.diff(self.law.cdf(ends))[0] / (ends[1] - ends[0])
        return slope > 2 * integral / width and self.law.pdf(ends).max() > slope / 2

    def check_draws(self, x):
        draws = self.timed(" .rvs()", lambda: self.law.rvs(DRAWS, 0))
        step = 1e-12 * abs(x) + LEAST
        if (
            draws is not None
            and (tails := self.ask("cdf", np.array([x - step, x + step]))) is not None
        ):
            share, limit = np.mean(draws <= x), 2.7 / np.sqrt(DRAWS)  # over five standard errors
            self.require(tails[0] - limit < share < tails[1] + limit, f"draws: {share} and {tails}")
            self.require(not np.isnan(draws).any(), "NaN among the draws")

    def check_arrays(self, *points):
        x = np.append(points, np.linspace(min(points), max(points), 700))
        if (values := self.ask("sf", x)) is not None:
            for row in (0, 2, 300):
                self.compare(values[row], self.ask("sf", x[row]), "array and scalar")

    def check_moments(self):
        """Against the closed form, or else against the density if that is quick."""
        mean = self.ask("mean")
        want = self.known("mean") if self.exact else self.from_density(1, 0.0)
        if mean is None or want is None:
            return
        if not np.isfinite(want):
            self.require(not (self.exact and np.isfinite(mean)), f"no mean exists, yet {mean}")
            return
        self.compare(mean, want, "mean", 1e-8 * self.law.outline.spread)
        variance = self.ask("var")
        want = self.known("var") if self.exact else self.from_density(2, mean)
        if self.exact or want is None or np.isfinite(want):
            self.compare(variance, want, "variance", 1e-24 * mean**2, rtol=1e-8)

    def from_density(self, order, about):
        with warnings.catch_warnings(action="ignore"):
            found, ran_out = within(
                5e6, lambda: with_inner_error(lambda: fallbacks.moment(self.law, order, about))
            )
        return None if ran_out or not found[1] < 1e-9 else found[0]
