"""Seeded discrete models whose atoms floats cannot hold, enumerated exactly in fractions."""

import math
import operator
import random
from collections import defaultdict
from fractions import Fraction
from typing import NamedTuple

from scipy import stats

NEGLIGIBLE = 1e-22


class Model(NamedTuple):
    text: str
    masses: dict[Fraction, float]


def gathered(pairs):
    masses = defaultdict(float)
    for atom, mass in pairs:
        masses[Fraction(atom)] += mass
    return {atom: mass for atom, mass in sorted(masses.items()) if mass > NEGLIGIBLE}


def image(model, text, function):
    return Model(text, gathered((function(x), p) for x, p in model.masses.items()))


def paired(first, second, text, function):
    pairs = first.masses.items(), second.masses.items()
    return Model(text, gathered((function(x, y), p * q) for x, p in pairs[0] for y, q in pairs[1]))


class Generator:
    def __init__(self, seed, unit=None):
        self.random = random.Random(seed)
        self.unit = unit or Fraction(1, self.random.choice([10, 10, 100, 3]))

    def number(self, least, most):
        """Its text gives the nearest float, as typing 0.3 does."""
        value = self.unit * self.random.randint(least, most)
        return f"({value.numerator}/{value.denominator})", value

    def leaf(self):
        if self.random.random() < 0.25:
            texts, values = zip(*(self.number(-3, 9) for _ in range(3)), strict=True)
            return Model(f"empirical([{', '.join(texts)}])", gathered((x, 1 / 3) for x in values))
        text, law = self.random.choice(
            [("poisson(3)", stats.poisson(3)), ("binom(9, 0.4)", stats.binom(9, 0.4))]
        )
        count = Model(text, gathered(enumerate(law.pmf(range(40)))))
        (step_text, step), (shift_text, shift) = self.number(1, 3), self.number(-7, 3)
        sign = self.random.choice([1, 1, -1])
        text = f"({sign}*{step_text}*{text} + {shift_text})"
        return image(count, text, lambda k: sign * step * k + shift)

    def model(self, depth):
        if not depth:
            return self.leaf()
        build = self.random.choice([self.function, self.limited, self.combined, self.combined])
        return build(self.model(depth - 1))

    def function(self, a):
        per_unit = self.unit.denominator
        text, function = self.random.choice(
            [
                ("abs({})", abs),
                ("({})**2", lambda x: x * x),
                ("({})**3", lambda x: x**3),
                (f"floor({per_unit}*({{}}))", lambda x: math.floor(per_unit * x)),
                ("ceil({})", math.ceil),
                ("(1 - ({}))", lambda x: 1 - x),
            ]
        )
        return image(a, text.format(a.text), function)

    def limited(self, a):
        atoms = self.random.choices(list(a.masses), list(a.masses.values()), k=2)
        lower, upper = sorted(atoms)
        limits = ", ".join(f"{x.numerator}/{x.denominator}" for x in (lower, upper))
        if self.random.random() < 0.5:
            return image(a, f"clip({a.text}, {limits})", lambda x: min(max(x, lower), upper))
        kept = {x: p for x, p in a.masses.items() if lower <= x <= upper}
        share = sum(kept.values())
        return Model(f"truncate({a.text}, {limits})", {x: p / share for x, p in kept.items()})

    def combined(self, a):
        b = self.leaf()
        if self.random.random() < 0.25:
            halves = ((x, p / 2) for each in (a, b) for x, p in each.masses.items())
            return Model(f"mixture([{a.text}, {b.text}])", gathered(halves))
        text, function = self.random.choice(
            [
                ("maximum({}, {})", max),
                ("minimum({}, {})", min),
                ("({} + {})", operator.add),
                ("({})*({})", operator.mul),
                ("compound({} + m, m={})", operator.add),
            ]
        )
        if "compound" in text and ("poisson" in b.text or "compound" in a.text):
            text = "({} + {})"
        return paired(a, b, text.format(a.text, b.text), function)
