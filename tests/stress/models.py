"""Seeded random models. Each parameter ranges over at least six decades."""

import math
from typing import NamedTuple

import numpy as np

import mixloom as ml


class Model(NamedTuple):
    text: str
    exact: str | None = None
    """The same law in closed form."""


class Generator:
    def __init__(self, seed):
        self.random = np.random.default_rng(seed)

    def model(self):
        if self.random.random() < 0.3:
            return self.pick(
                lambda: Model(*self.formula_identity()), lambda: Model(self.formula())
            )()
        if self.random.random() < 0.5:
            return Model(*self.identity())
        return Model(self.composed(depth=self.pick(1, 1, 2)))

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def decades(self, least, most):
        return float(f"{10 ** self.random.uniform(least, most):.3g}")

    def scale(self):
        return self.decades(-3, 3)

    def shape(self):
        return self.decades(-2, 4)

    def count(self):
        return round(self.decades(0.3, 6.3))

    def place(self):
        return self.pick(0, self.scale(), -self.scale())

    def chance(self):
        small = self.decades(-6, 0) / 2
        return self.pick(small, small, 1 - small)

    def identity(self):
        """A model, and its closed form."""
        a, b, r, s = self.shape(), self.shape(), self.scale(), self.scale()
        m, n, p = self.place(), self.count(), self.chance()
        both, left = math.hypot(r, s), self.random.normal(0, 5)
        return self.pick(
            (f"compound(norm({m}, {s}*sqrt({a}/v)), v=chi2({a}))", f"t({a}, {m}, {s})"),
            (f"compound(norm({m}, {s}*sqrt(v)), v=expon(scale=2))", f"laplace({m}, {s})"),
            (f"compound(norm(u, {s}), u=norm({m}, {r}))", f"norm({m}, {both})"),
            (f"compound(cauchy(u, {s}), u=cauchy({m}, {r}))", f"cauchy({m}, {r + s})"),
            (f"compound(poisson(u), u=gamma({a}, scale={(1 - p) / p}))", f"nbinom({a}, {p})"),
            (f"compound(binom({n % 999}, u), u=beta({a}, {b}))", f"betabinom({n % 999}, {a}, {b})"),
            (f"compound(binom(k, {p}), k=poisson({a}))", f"poisson({a * p})"),
            (f"compound(gamma({a}, scale={s}/u), u=gamma({b}))", f"betaprime({a}, {b}, 0, {s})"),
            (f"compound(expon(scale={s}/u), u=gamma({a}))", f"lomax({a}, scale={s})"),
            (f"compound(chi2({a} + 2*k), k=poisson({b}))", f"ncx2({a}, {2 * b})"),
            (f"compound(uniform(0, u), u=gamma(2, scale={s}))", f"expon(scale={s})"),
            (
                f"compound(lognorm({s / 100}, scale=exp(u)), u=norm(0, {r / 100}))",
                f"lognorm({both / 100})",
            ),
            (
                f"compound(norm(u, sqrt(v)), u=norm({m}, {s}*sqrt(v)), v=invgamma({a}))",
                f"t({2 * a}, {m}, {math.sqrt((1 + s * s) / a)})",
            ),
            (f"weibull_min(1, scale={s}) + gamma({a}, scale={s})", f"gamma({a + 1}, scale={s})"),
            (
                f"expon(scale={r}) - expon(scale={s})",
                f"laplace_asymmetric({math.sqrt(s / r)}, 0, {math.sqrt(r * s)})",
            ),
            (
                f"norm({m}, {s}) + expon(scale={r})",
                f"compound(norm({m} + u, {s}), u=expon(0, {r}))",
            ),
            (f"norm(0, {s}) + halfnorm(scale={r})", f"skewnorm({r / s}, 0, {both})"),
            (f"gumbel_r(0, {s}) - gumbel_r({m}, {s})", f"logistic({-m}, {s})"),
            (f"poisson({a}) - poisson({b})", f"skellam({a}, {b})"),
            (f"iid_sum(geom({p}), {n})", f"nbinom({n}, {p}, {n})"),
            (f"iid_sum(levy(0, {s}), {n})", f"levy(0, {s * n * n})"),
            (f"iid_sum(t(1, 0, {s}), {n})", f"cauchy(0, {s * n})"),
            (f"iid_sum(invgauss({s}), {n})", f"invgauss({s / n}, 0, {n * n})"),
            (
                f"iid_sum(mixture([point(0), point(1)], weights=[{1 - p}, {p}]), {n})",
                f"binom({n}, {p})",
            ),
            (f"truncate(norm(), {left}, {left + s})", f"truncnorm({left}, {left + s})"),
            (f"truncate(pareto({a}), 1, {1 + s})", f"truncpareto({a}, {1 + s})"),
            (f"log_density({a - 1}*log(x) - x/{s}, x=[0, inf])", f"gamma({a - 1 + 1}, scale={s})"),
        )

    def formula_identity(self):
        """The same for functions, products and random sums."""
        a, b, r, s = self.shape(), self.shape(), self.scale(), self.scale()
        m, n, p, rate = self.place(), self.count(), self.chance(), self.decades(-2, 6)
        k = 1 + self.random.integers(n)
        return self.pick(
            (f"gamma({a}, scale={s})/gamma({b})", f"betaprime({a}, {b}, 0, {s})"),
            (f"norm(0, {s})/norm(0, {r})", f"cauchy(0, {s / r})"),
            (f"norm(0, {s})*sqrt(expon(scale=2))", f"laplace(0, {s})"),
            (f"beta({a}, {b})*gamma({a + b}, scale={s})", f"gamma({a}, scale={s})"),
            (f"t({a})**2", f"f(1, {a})"),
            (f"1/gamma({a}, scale={s})", f"invgamma({a}, scale={1 / s})"),
            (f"log(gamma({a}))", f"loggamma({a})"),
            (f"expon()**{1 / s}", f"weibull_min({s})"),
            (f"abs(cauchy(0, {s}))", f"halfcauchy(0, {s})"),
            (f"ceil(expon(scale={1 + s}))", f"geom({-math.expm1(-1 / (1 + s))})"),
            (f"minimum(expon(0, {r}), expon(0, {s}))", f"expon(0, {r * s / (r + s)})"),
            (f"order_statistic(uniform(), {k}, {n})", f"beta({k}, {n + 1 - k})"),
            (f"propagate(x/(x + y), x=gamma({a}), y=gamma({b}))", f"beta({a}, {b})"),
            (f"iid_sum(expon(scale={s}), geom({p}))", f"expon(scale={s / p})"),
            (f"iid_sum(bernoulli({p}), poisson({rate}))", f"poisson({rate * p})"),
            (f"iid_sum(gamma({a}), poisson({b}))", f"compound(gamma({a}*k), k=poisson({b}))"),
            (f"quadratic_form([{s}, {s}], mean={m})", f"ncx2(2, {2 * m * m or 1e-300}, 0, {s})"),
        )

    def formula(self):
        first, second, positive = self.continuous(), self.composed(0), self.positive()
        count = self.pick(f"poisson({self.decades(-2, 6)})", f"nbinom({self.shape()}, 0.3)")
        return self.pick(
            f"{first}*{second}",
            f"{second}/{positive}",
            f"{self.pick('abs', 'arctan', 'floor', 'expit')}({second})",
            f"{self.pick('log', 'sqrt', 'log1p')}({positive})",
            f"{self.pick('minimum', 'maximum')}({first}, {second})",
            f"clip({first}, 0, {self.scale()})",
            f"iid_sum({self.pick(positive, first)}, {count})",
        )

    def continuous(self):
        name = self.pick("norm", "laplace", "logistic", "cauchy", "uniform", "expon", "gumbel_r")
        a, b = self.shape(), self.shape()
        shapes = self.pick(
            *[f"{name}("] * 4,
            f"gamma({a}, ",
            f"t({a}, ",
            f"beta({a}, {b}, ",
            f"lognorm({self.decades(-5, 1)}, ",
            f"weibull_min({a}, ",
            f"pareto({a}, ",
            f"invgamma({a}, ",
        )
        return f"{shapes}{self.pick(0, 0, self.place())}, {self.scale()})"

    def discrete(self):
        return self.pick(
            f"poisson({self.shape()})",
            f"binom({self.count()}, {self.chance()})",
            f"nbinom({self.shape()}, {max(self.chance(), 1e-3)})",
            f"empirical({[self.place() for _ in range(4)]})",
        )

    def positive(self):
        a, s = self.shape(), self.scale()
        return self.pick(
            f"gamma({a}, scale={s})",
            f"invgamma({a}, scale={s})",
            f"lognorm({self.decades(-5, 1)}, scale={s})",
            f"halfcauchy(scale={s})",
            f"uniform({self.scale()}, {s})",
        )

    def compound(self):
        s, wide = self.scale(), self.scale() / 100
        return self.pick(
            f"compound(norm({self.place()}, u), u={self.positive()})",
            f"compound({self.pick('norm', 'laplace', 'logistic')}(u, {s}), u={self.continuous()})",
            f"compound(poisson(u), u={self.positive()})",
            f"compound(poisson({s}*exp(z)), z=norm(0, {wide}))",
            f"compound(norm(0, exp(z/2)), z=norm(0, {wide}))",
            f"compound(binom({self.count() % 999}, expit(z)), z=norm(1, {wide}))",
            f"compound(gamma({self.shape()}, scale=u), u={self.positive()})",
            f"compound(gamma({self.shape()}*k), k=poisson({s}))",
            f"compound(truncate(norm(u, {s}), 0, inf), u=norm(0, {self.scale()}))",
        )

    def composed(self, depth):
        if depth == 0:
            return self.pick(self.continuous, self.continuous, self.discrete)()
        first, second = self.composed(depth - 1), self.composed(0)
        match self.pick("scaled", "mixture", "truncated", "sum", "iid", "compound"):
            case "scaled":
                return f"{self.place() or 1}*({first}) + {self.place()}"
            case "mixture":
                return f"mixture([{first}, {second}], weights=[1, {self.scale()}])"
            case "truncated":
                cut = ml.distribution(first).rvs(3, self.random.integers(2**31))
                lower, upper = self.pick((cut.min(), math.inf), (-math.inf, cut.max()))
                return f"truncate({first}, {lower}, {upper})" if np.isfinite(cut).all() else first
            case "sum":
                return f"{first} {self.pick('+', '-')} {second}"
            case "iid":
                return f"iid_sum({first}, {self.pick(self.count(), round(self.decades(0.3, 2)))})"
        return self.compound()
