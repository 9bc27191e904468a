"""Seeded random models of up to ten inputs, four deep, with everyday parameters.

Each comes with draws that numpy and scipy make, which share no code with Mixloom.
"""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import stats
from tests.stress.judge import Judge, Query
from tests.stress.models import Generator, Model

DRAWS, STANDARD_ERRORS = 100_000, 5.5
MOST_INPUTS, DEPTH = 10, 4
LEVELS = [0.01, 0.3, 0.7, 0.99]


class Part(NamedTuple):
    text: str
    draw: object
    """From a count to that many draws."""
    is_positive: bool = True


class Nested(Generator):
    def __init__(self, seed):
        super().__init__(seed)
        self.inputs = 0

    def between(self, least, most):
        return float(f"{np.exp(self.random.uniform(np.log(least), np.log(most))):.2g}")

    def family(self, name, *shapes, **named):
        arguments = [*map(str, shapes), *(f"{key}={value}" for key, value in named.items())]
        law = getattr(stats, name)(*shapes, **named)
        return Part(f"{name}({', '.join(arguments)})", lambda n: law.rvs(n, self.random))

    def leaf(self):
        self.inputs += 1
        scale, start = self.between(0.5, 10), self.between(0.5, 5)
        return self.pick(
            lambda: self.family("lognorm", self.between(0.1, 0.9), scale=scale),
            lambda: self.family("gamma", self.between(0.8, 20), scale=scale / 4),
            lambda: self.family("weibull_min", self.between(0.9, 5), scale=scale),
            lambda: self.family("triang", self.between(0.1, 0.7), loc=start, scale=scale),
            lambda: self.family("uniform", loc=start, scale=scale),
            lambda: self.family(
                "beta", self.between(1.2, 5), self.between(1.2, 5), loc=start, scale=scale
            ),
            lambda: self.family("expon", scale=scale),
            lambda: self.family("norm", loc=start, scale=scale / 4)._replace(is_positive=False),
        )()

    def part(self, depth):
        if (
            depth == 0
            or self.inputs >= MOST_INPUTS - depth
            or (depth < DEPTH and self.random.random() < 0.25)
        ):
            return self.leaf()
        builders = [self.added] * 4 + [self.chosen] * 3 + [self.multiplied] * 2
        builders += [
            self.mixed,
            self.repeated,
            self.mapped,
            self.limited,
            self.risk,
            self.uncertain,
        ]
        return self.pick(*builders)(depth - 1)

    def pair(self, depth):
        first = self.part(depth)
        return first, self.part(depth if self.inputs < MOST_INPUTS - depth else 0)

    def added(self, depth):
        a, b = self.pair(depth)
        sign = self.pick(1, 1, 1, -1)
        text = f"({a.text} {'+' if sign > 0 else '-'} {b.text})"
        is_positive = a.is_positive and b.is_positive and sign > 0
        return Part(text, lambda n: a.draw(n) + sign * b.draw(n), is_positive)

    def chosen(self, depth):
        (a, b), name = self.pair(depth), self.pick("maximum", "maximum", "minimum")
        is_positive = (any if name == "maximum" else all)([a.is_positive, b.is_positive])
        choose = getattr(np, name)
        return Part(
            f"{name}({a.text}, {b.text})", lambda n: choose(a.draw(n), b.draw(n)), is_positive
        )

    def multiplied(self, depth):
        a = self.part(depth)
        if self.random.random() < 0.3:  # a divisor keeps clear of 0
            self.inputs += 1
            b = self.family("triang", 0.4, loc=self.between(0.5, 2), scale=self.between(0.5, 3))
            return Part(f"({a.text} / {b.text})", lambda n: a.draw(n) / b.draw(n), a.is_positive)
        b = self.part(depth if self.inputs < MOST_INPUTS - depth else 0)
        is_positive = a.is_positive and b.is_positive
        return Part(f"({a.text} * {b.text})", lambda n: a.draw(n) * b.draw(n), is_positive)

    def mixed(self, depth):
        (a, b), share = self.pair(depth), self.between(0.1, 0.9)
        return Part(
            f"mixture([{a.text}, {b.text}], weights=[{share}, {1 - share:.2g}])",
            lambda n: np.where(self.random.random(n) < share, a.draw(n), b.draw(n)),
            a.is_positive and b.is_positive,
        )

    def repeated(self, depth):
        a, count = self.part(depth), int(self.random.integers(2, 7))

        def rows(n):
            return a.draw(n * count).reshape(n, count)

        def random_sum(n):
            owners = np.repeat(np.arange(n), self.random.poisson(count / 2, n))
            return np.bincount(owners, a.draw(owners.size), n)

        return self.pick(
            a._replace(text=f"iid_sum({a.text}, {count})", draw=lambda n: rows(n).sum(axis=1)),
            a._replace(
                text=f"order_statistic({a.text}, 2, {count})", draw=lambda n: np.sort(rows(n))[:, 1]
            ),
            a._replace(text=f"iid_sum({a.text}, poisson({count / 2}))", draw=random_sum),
        )

    def mapped(self, depth):
        a = self.part(depth)
        name = self.pick("sqrt", "log1p") if a.is_positive else "abs"
        return Part(f"{name}({a.text})", lambda n: getattr(np, name)(a.draw(n)))

    def limited(self, depth):
        a = self.part(depth)
        low, high = (float(f"{x:.2g}") for x in np.quantile(a.draw(2000), [0.2, 0.9]))
        if not low < high:
            return a

        def truncated(n):
            x = a.draw(3 * n + 100)
            return np.resize(x[x <= high], n)

        return self.pick(
            Part(f"clip({a.text}, {low}, {high})", lambda n: a.draw(n).clip(low, high), low >= 0),
            a._replace(text=f"truncate({a.text}, upper={high})", draw=truncated),
        )

    def risk(self, depth):
        a, chance = self.part(depth), self.between(0.05, 0.6)
        self.inputs += 1
        text = f"(bernoulli({chance}) * {a.text})"
        return a._replace(text=text, draw=lambda n: (self.random.random(n) < chance) * a.draw(n))

    def uncertain(self, depth):
        """A task whose scale is itself uncertain, beside another part."""
        a, shape, spread = self.part(depth), self.between(1.5, 8), self.between(0.1, 0.5)
        self.inputs += 2

        def draw(n):
            return a.draw(n) + self.random.gamma(shape, self.random.lognormal(0, spread, n))

        return a._replace(
            text=f"compound(gamma({shape}, scale=s) + {a.text}, s=lognorm({spread}))", draw=draw
        )


class NestedJudge(Judge):
    def compare_with(self, draws):
        x = np.quantile(draws, LEVELS, method="nearest")
        x += 1e-9 * (np.abs(x) + 1e-3)  # clear of the rounding in an atom
        if (below := self.ask("cdf", x)) is not None:
            shares = np.mean(draws[:, None] <= x, axis=0)
            limit = STANDARD_ERRORS * np.sqrt((shares * (1 - shares) + 2 / DRAWS) / DRAWS)
            self.require((np.abs(below - shares) < limit).all(), f"at {x}: {below}, drawn {shares}")
        self.compare(
            self.ask("sf", x[2]), None if below is None else 1 - below[2], "cdf + sf", 2e-9
        )
        for inverse, tail in (("ppf", "cdf"), ("isf", "sf")):
            self.check_tail(inverse, tail, least=-6)
        self.check_density(x[1])
        for method, terms in (("mean", draws), ("var", (draws - draws.mean()) ** 2)):
            limit = 2 * STANDARD_ERRORS * terms.std() / np.sqrt(DRAWS)  # they are skewed
            self.compare(self.ask(method), terms.mean(), method, limit)
        worst = np.sort(draws)[-DRAWS // 20 :]
        limit = 2 * STANDARD_ERRORS * (worst.std() / np.sqrt(worst.size) + 1e-9 * abs(worst[0]))
        self.compare(self.ask("expected_shortfall", 0.95), worst.mean(), "shortfall", limit)
        self.check_storage()


def nested_trial(seed):
    generator = Nested(seed)
    part = generator.part(DEPTH)
    judge = NestedJudge(Model(part.text), generator)
    if judge.law is not None:
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                judge.compare_with(part.draw(DRAWS))
        except Exception as error:  # in what the judge itself asks of the law
            judge.queries.append(Query(part.text, 0.0, "crashed", repr(error)))
    return judge.queries
