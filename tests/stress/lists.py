"""Random models with lists of parameters. Every row must agree with its single law.

`python -m tests.stress.lists FIRST COUNT` tries that many seeds.
"""

import re
import sys
import warnings

import numpy as np

import mixloom as ml

ROWS = 3
SHARES = [1e-7, 0.02, 0.3, 0.5, 0.8, 0.99, 1 - 1e-7]


class Writer:
    """A model's text, in which <1.5;2;3> stands for a number that differs by row."""

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)

    def one_of(self, *options):
        return options[self.random.integers(len(options))]

    def number(self, low, high, varies=0.6):
        values = self.random.uniform(low, high, ROWS).round(2)
        return (
            f"<{';'.join(map(str, values))}>" if self.random.random() < varies else str(values[0])
        )

    def positive(self, depth):
        n = self.number
        if not depth:
            return self.one_of(
                lambda: f"gamma({n(0.4, 6)}, scale={n(0.3, 3)})",
                lambda: f"lognorm({n(0.2, 1.2)}, scale={n(0.5, 4)})",
                lambda: f"weibull_min({n(0.7, 4)}, scale={n(0.5, 3)})",
                lambda: f"expon(scale={n(0.2, 5)})",
                lambda: f"uniform({n(0.1, 2)}, {n(0.5, 3)})",
                lambda: f"halfnorm(scale={n(0.3, 2)})",
                lambda: f"beta({n(1, 5)}, {n(1, 5)})",
            )()
        inner = lambda: self.positive(depth - 1)  # noqa: E731
        return self.one_of(
            lambda: f"abs({self.real(depth - 1)})",
            lambda: (
                f"exp({self.real(0)} / 3)" if depth > 1 else f"exp(norm({n(-1, 1)}, {n(0.2, 1)}))"
            ),
            lambda: f"({inner()})**{n(0.4, 2.2)}",
            lambda: f"1/({inner()})",
            lambda: f"({inner()} + {self.positive(0)})",
            lambda: f"({inner()} * {self.positive(0)})",
            lambda: f"truncate({self.real(depth - 1)}, {n(0.1, 0.5)}, inf)",
            lambda: f"minimum({inner()}, {inner()})",
            lambda: f"compound(gamma({n(1, 4)}, scale=z*{n(0.5, 2)}), z={self.positive(0)})",
        )()

    def real(self, depth):
        n = self.number
        if not depth:
            return self.one_of(
                lambda: f"norm({n(-2, 2)}, {n(0.3, 2)})",
                lambda: f"t({n(2, 8)}, {n(-1, 1)})",
                lambda: f"laplace({n(-1, 1)}, {n(0.3, 2)})",
                lambda: f"logistic({n(-1, 3)})",
                lambda: f"gumbel_r({n(-1, 1)}, {n(0.5, 2)})",
            )()
        inner = lambda: self.real(depth - 1)  # noqa: E731
        return self.one_of(
            lambda: f"({inner()} - {self.positive(0)})",
            lambda: f"({n(-3, 3)} * {inner()} + {n(-2, 2)})",
            lambda: f"log({self.positive(depth - 1)})",
            lambda: f"({self.real(0)} * {self.positive(depth - 1)})",
            lambda: f"maximum({inner()}, {inner()})",
            lambda: f"mixture([{inner()}, {self.positive(0)}], [{n(0.1, 1)}, {n(0.1, 1)}])",
            lambda: (
                f"compound({self.one_of('norm', 'laplace')}(m*{n(0.5, 2)}, {n(0.1, 1)}), "
                f"m={self.real(0)})"
            ),
            lambda: f"compound(norm(0, s) + {n(0.5, 2)}*expon(scale=s), s=gamma({n(3, 6)}))",
            lambda: f"({self.counts(0)} + {self.real(0)})",
        )()

    def counts(self, depth):
        n = self.number
        if not depth:
            return self.one_of(
                lambda: f"poisson({n(0.3, 20)})",
                lambda: f"binom(12, {n(0.1, 0.9)})",
                lambda: f"nbinom({n(0.5, 5)}, {n(0.3, 0.8)})",
            )()
        inner = lambda: self.counts(depth - 1)  # noqa: E731
        return self.one_of(
            lambda: f"({inner()} + {self.counts(0)})",
            lambda: f"mixture([point(0), {inner()}], [{n(0.1, 1)}, 1])",
            lambda: f"truncate({inner()}, 1, 15)",
            lambda: f"{self.one_of('minimum', 'maximum')}({inner()}, {self.counts(0)})",
            lambda: f"iid_sum({self.counts(0)}, poisson({n(0.5, 3)}))",
            lambda: f"compound(poisson(r*{n(0.5, 9)}), r={self.positive(0)})",
            lambda: f"floor(3*{self.positive(0)})",
        )()

    def any(self, depth):
        n = self.number
        return self.one_of(
            lambda: self.real(depth),
            lambda: self.positive(depth),
            lambda: self.counts(depth),
            lambda: f"clip({self.real(depth - 1)}, {n(-1, 0)}, {n(0.5, 2)})",
            lambda: f"({n(-1, 1)} * {self.counts(depth - 1)} + {n(0, 1)})",
            lambda: f"sqrt({self.counts(depth - 1)})",
            lambda: f"tweedie({n(0.5, 5)}, {n(0.5, 2)}, {n(1.2, 1.8)})",
            lambda: (
                f"(maximum({self.real(0)}, 0) + {self.any(1) if depth > 1 else self.positive(0)})"
            ),
            lambda: f"(bernoulli({n(0.2, 0.8)}) * {self.positive(depth - 1)})",
            lambda: f"({n(-2, 2)} - minimum({self.positive(depth - 1)}, {n(0.5, 2)}))",
        )()


def model_of(seed, depth=2):
    """Its text with lists, and that of each row."""
    writer = Writer(seed)
    while "<" not in (text := writer.any(1 + seed % depth)):
        pass
    rows = [re.sub("<(.*?)>", lambda x, k=k: f"({x[1].split(';')[k]})", text) for k in range(ROWS)]
    return text.replace("<", "[").replace(">", "]").replace(";", ", "), rows


def faults_of(seed, depth=2):
    """Each value may differ from the single law's by their two tolerances, and no more."""
    text, rows = model_of(seed, depth)
    with warnings.catch_warnings(action="error"):
        try:
            singles = [ml.distribution(row) for row in rows]
            x = np.array([law.ppf(SHARES) for law in singles]).T
            points = np.vstack([x, x + 0.0137])
            wanted = {
                kind: np.array(
                    [getattr(law, kind)(own) for law, own in zip(singles, points.T, strict=True)]
                ).T
                for kind in ("logpdf", "logpmf", "logcdf", "logsf")
            }
        except (ml.MixloomError, ml.AccuracyWarning):
            return  # there is nothing to compare with
        laws = ml.distribution(text)
        tolerance = 1e-9 + max(law.rtol for law in singles)
        for kind, want in wanted.items():
            got = getattr(laws, kind)(points)
            with np.errstate(invalid="ignore"):
                agrees = (got == want) | (
                    np.abs(got - want) <= tolerance * np.maximum(-want / 700, 1)
                )
            if kind == "logpdf":  # on an atom it may jump, and either side's value is right
                agrees |= wanted["logpmf"] > -np.inf
            for at, row in np.argwhere(~agrees)[:1]:
                yield f"{rows[row]}.{kind}({points[at, row]}): {got[at, row]}, not {want[at, row]}"
        got, want = laws.ppf(np.array(SHARES[1:-1])[:, None]), x[1:-1]
        sizes = np.abs(got) + [law.outline.spread for law in singles]
        for at, row in np.argwhere(~(np.abs(got - want) <= 100 * tolerance * sizes))[:1]:
            yield f"{rows[row]}.ppf({SHARES[1 + at]}): {got[at, row]}, not {want[at, row]}"


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:3])
    for seed in range(first, first + count):
        for fault in faults_of(seed):
            print(f"seed {seed}: {fault}", flush=True)
