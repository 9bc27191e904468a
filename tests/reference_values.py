"""Compute the values in reference_cases.json with mpmath alone.

    python tests/reference_values.py            rewrite the "value" fields
    python tests/reference_values.py --check    compare instead, and exit 1 on a difference

To add a case, add its line to the JSON file with a dummy value, define its model in MODELS, and run
this script. It must never import mixloom, numpy or scipy: they are what the values test.

A decimal such as 0.1, in a point or in a model, means the nearest double, which is what Mixloom
receives. Wrap it in mpf() before any arithmetic, or Python rounds the result to a double.
"""

import argparse
import itertools
import json
import sys
from pathlib import Path

from mpmath import MPContext

CASES_FILE = Path(__file__).with_name("reference_cases.json")
TOLERANCE = 1e-15  # relative; a few roundings of a double

mp = MPContext()  # our own context, so that other users of mpmath keep their precision
mp.dps = 50
mpf = mp.mpf


# Numerical tools


def integral(function, breaks):
    """Integrate from the first break to the last, and refuse a result of under 40 digits."""
    value, error = mp.quad(function, breaks, error=True)
    if error > 1e-40 * abs(value):
        raise ArithmeticError(f"the integral over {breaks} did not converge")
    return value


def first_point(holds, low=-1e10, high=1e10):
    """The smallest x at which `holds(x)` is true, by bisection."""
    low, high = mpf(low), mpf(high)
    if holds(low) or not holds(high):
        raise ArithmeticError(f"the answer is not between {low} and {high}")
    while high - low > 1e-45 * max(1, abs(high)):
        middle = (low + high) / 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


# Families. A law is a dict from the name of a query to a function of the point.


def normal(mean, sd):
    return {
        "pdf": lambda x: mp.npdf(x, mean, sd),
        "cdf": lambda x: mp.ncdf((x - mean) / sd),
        "sf": lambda x: mp.ncdf((mean - x) / sd),
        "cf": lambda t: mp.exp(1j * mean * t - (sd * t) ** 2 / 2),
        "pmf": lambda x: 0,
    }


def gamma_pdf(x, shape, scale=1):
    if x <= 0:
        return 0
    return (x / scale) ** (shape - 1) * mp.exp(-x / scale) / (mp.gamma(shape) * scale)


def logistic_pdf(x):
    return mp.sech(x / 2) ** 2 / 4


def lognormal_pdf(x, sigma):
    return mp.npdf(mp.log(x), 0, sigma) / x if x > 0 else 0


def student(df):
    df = mpf(df)

    def sf(x):
        tail = mp.betainc(df / 2, 0.5, 0, df / (df + x**2), regularized=True) / 2
        return tail if x >= 0 else 1 - tail

    return {
        "pdf": lambda x: (1 + x**2 / df) ** (-(df + 1) / 2) / (mp.sqrt(df) * mp.beta(df / 2, 0.5)),
        "sf": sf,
    }


def counts(mass, first=0, last=mp.inf):
    """The law with `mass(k)` at each whole number from `first` to `last`."""
    return {
        "pmf": lambda x: mass(x) if mp.isint(x) and first <= x <= last else 0,
        "cdf": lambda x: mp.fsum(mass(k) for k in range(first, int(mp.floor(min(x, last))) + 1)),
    }


def poisson(rate, shift=0):
    return counts(lambda k: mp.exp(-rate) * rate ** (k - shift) / mp.factorial(k - shift), shift)


def atoms(masses):
    """The law of a dict from values to weights."""
    total = mp.fsum(masses.values())

    def cdf(x):
        return mp.fsum(mass for value, mass in masses.items() if value <= x) / total

    return {
        "pmf": lambda x: masses.get(x, 0) / total,
        # A p within rounding of a step counts as on it, as docs/models.md says.
        "ppf": lambda p: min(value for value in masses if cdf(value) >= p * (1 - mp.ldexp(1, -52))),
    }


# Mixtures and sums


def mixture(laws, weights):
    """The weighted average of each query that all the laws have."""

    def average(name):
        return lambda x: mp.fdot(weights, [law[name](x) for law in laws]) / mp.fsum(weights)

    names = ["pdf", "pmf", "cdf", "sf", "cf"]
    return {name: average(name) for name in names if all(name in law for law in laws)}


def exponential_sum(scales):
    """The sum of scale * expon() over distinct scales of either sign."""
    scales = [mpf(scale) for scale in scales]

    def terms(x):
        # Only the scales with the sign of x reach x.
        for a in scales:
            if (a > 0) == (x >= 0):
                yield a, mp.fprod(a / (a - b) for b in scales if b != a) * mp.exp(-x / a)

    def tail(x):
        return mp.fsum(term for _, term in terms(x))

    return {
        "pdf": lambda x: mp.fsum(term / abs(a) for a, term in terms(x)),
        "cdf": lambda x: 1 - tail(x) if x >= 0 else tail(x),
        "sf": lambda x: tail(x) if x >= 0 else 1 - tail(x),
    }


def uniform_sum(widths, start=0):
    """The sum of `start` and uniform(0, width) for each width."""
    n = len(widths)
    subsets = [subset for k in range(n + 1) for subset in itertools.combinations(widths, k)]

    def power_sum(x, power):
        total = mp.fsum((-1) ** len(s) * max(x - start - sum(s), 0) ** power for s in subsets)
        return total / (mp.factorial(power) * mp.fprod(widths))

    return {"pdf": lambda x: power_sum(x, n - 1), "cdf": lambda x: power_sum(x, n)}


def irwin_hall_cdf(x, n):
    with mp.extradps(n):  # the terms alternate, and cancel fewer than n digits
        terms = ((-1) ** k * mp.binomial(n, k) * max(x - k, 0) ** n for k in range(n + 1))
        return mp.fsum(terms) / mp.factorial(n)


def chi_square_sum(weights):
    """The sum of weight * chi2(1) over positive weights."""

    def transform(s):
        return mp.fprod(1 / mp.sqrt(1 + 2 * mpf(weight) * s) for weight in weights)

    def invert(function, x):
        with mp.extradps(40):  # the error is absolute, so a far tail needs spare digits
            return mp.invertlaplace(function, x, method="talbot")

    return {
        "pdf": lambda x: invert(transform, x),
        "sf": lambda x: invert(lambda s: (1 - transform(s)) / s, x),
    }


def skew_normal_plus_logistic_pdf(x):
    def joint(y):
        return 2 * mp.npdf(y) * mp.ncdf(4 * y) * logistic_pdf(x - y)

    return integral(joint, [-mp.inf, -2, 0, 2, 6, mp.inf])


def lognormal_sum_pdf(x):
    return integral(lambda y: lognormal_pdf(y, 1) * lognormal_pdf(x - y, 0.5), mp.linspace(0, x, 5))


def shared_gamma_pdf(x, y):
    def joint(g):
        return gamma_pdf(g, 3) * mp.npdf(x - 1 - g) * logistic_pdf(y + 1 - 2 * g)

    return integral(joint, [0, 2, 4, 8, 16, mp.inf])


def shared_uniform_pdf(x, y, z):
    def joint(u):
        return mp.npdf(x - u) * logistic_pdf(y + u) * mp.npdf(z - u / 2, 0, 2) / 3

    return integral(joint, [0, 3])


# The models, by their text in the JSON file

MODELS = {
    # A die is picked at random: P(k) is the mean of 1/sides over the dice, with 0 if k > sides.
    "mixture([randint(1, 21), randint(1, 13), randint(1, 11), randint(1, 9), randint(1, 7), "
    "randint(1, 5)])": atoms(
        {k: sum(1 / mpf(n) for n in (20, 12, 10, 8, 6, 4) if k <= n) for k in range(1, 21)}
    ),
    # The cdf is x/2 on [0, 1] and (x - 1)/2 on [2, 3]; p = 1/2 takes the left end of the gap.
    "mixture([uniform(0, 1), uniform(2, 1)])": {"ppf": lambda p: 2 * p if p <= 0.5 else 2 * p + 1},
    # The first weight is 0, which leaves the second normal.
    "mixture([norm(1, 0.01), norm(3.5, 0.01)], weights=[0, 1])": normal(3.5, mpf(0.01)),
    # The mean of two normals.
    "mixture([norm(1e9, 1), norm(1e9 + 2, 1)])": mixture(
        [normal(10**9, 1), normal(10**9 + 2, 1)], [1, 1]
    ),
    # 4/5 of one normal and 1/5 of the other.
    "mixture([norm(-1, 1), norm(4, 1)], weights=[4, 1])": mixture(
        [normal(-1, 1), normal(4, 1)], [4, 1]
    ),
    # Three atoms, with a cdf that steps up by each weight.
    "mixture([point(1), point(2), point(3)], weights=[0.1, 0.2, 0.7])": atoms(
        {1: 0.1, 2: 0.2, 3: 0.7}
    ),
    # The mean of the two densities.
    "mixture([norm(0, 2), gamma(0.9, scale=0.5)])": mixture(
        [normal(0, 2), {"pdf": lambda x: gamma_pdf(x, mpf(0.9), 0.5)}], [1, 1]
    ),
    # The mean of the two laws; only the Poisson has atoms.
    "mixture([norm(0, 1), poisson(1)])": mixture([normal(0, 1), poisson(1)], [1, 1]),
    # The sum of two uniform(0, 1): cf(t) = exp(it) sinc(t/2)^2.
    "mixture([triang(0.5, 0, 2)])": {"cf": lambda t: mp.expj(t) * mp.sinc(t / 2) ** 2},
    # Partial fractions: a tail is the sum over scales a of exp(-x/a) prod(a / (a - b), b != a).
    "expon() + expon()/2 + expon()/3": exponential_sum([1, 0.5, 1 / mpf(3)]),
    # The same partial fractions; the negative scale gives the left tail.
    "expon() - 2*expon() + 0.5*expon()": exponential_sum([1, -2, 0.5]),
    # cdf(x) = sum over subsets S of the widths of (-1)^|S| max(x - sum S, 0)^n / (n! prod widths).
    "uniform(0, 1) + uniform(0, 2) + uniform(0, 3.5)": uniform_sum([1, 2, 3.5]),
    # The same sum over subsets, since -2 uniform(0, 1) is uniform(0, 2) - 2.
    "uniform(0, 1) - 2*uniform(0, 1)": uniform_sum([1, 2], start=-2),
    # Irwin-Hall: cdf(x) = sum over k of (-1)^k C(n, k) max(x - k, 0)^n / n!.
    "iid_sum(uniform(0, 1), 200)": {"cdf": lambda x: irwin_hall_cdf(x, 200)},
    # Talbot's inversion of the Laplace transform, prod (1 + 2 weight s)^(-1/2).
    "0.6*chi2(1) + 0.3*chi2(1) + 0.1*chi2(1)": chi_square_sum([0.6, 0.3, 0.1]),
    # The convolution of 2 phi(y) Phi(4y) with the logistic density, by quadrature.
    "skewnorm(4) + logistic()": {"pdf": skew_normal_plus_logistic_pdf},
    # The Voigt profile: Re(exp(z^2) erfc(z)) / sqrt(2 pi), with z = (1 - ix) / sqrt(2).
    "cauchy() + norm()": {
        "pdf": lambda x: (
            mp.re(mp.exp((1 - 1j * x) ** 2 / 2) * mp.erfc((1 - 1j * x) / mp.sqrt(2)))
            / mp.sqrt(2 * mp.pi)
        )
    },
    # The Fourier inverse of cf(t) = (1 + sqrt(3) |t|)^2 exp(-2 sqrt(3) |t|), in closed form.
    "t(3) + t(3)": {"pdf": lambda x: 12 * mp.sqrt(3) * (60 + x**2) / (mp.pi * (12 + x**2) ** 3)},
    # The convolution of the two densities over [0, x], by quadrature.
    "lognorm(1) + lognorm(0.5)": {"pdf": lognormal_sum_pdf},
    # Cauchy, with location 1 and scale 2 + 3 + 1: sf(x) = atan2(scale, x - location) / pi.
    "cauchy(1, 2) - 3*cauchy() + cauchy()": {"sf": lambda x: mp.atan2(6, x - 1) / mp.pi},
    # P(k) = exp(-5) 5^(k - 1) / (k - 1)!.
    "poisson(5) + 1": poisson(5, shift=1),
    # 50 - |k - 49| of the 2500 pairs add up to k.
    "randint(0, 50) + randint(0, 50)": counts(lambda k: mpf(50 - abs(k - 49)) / 2500, last=98),
    # Skellam: P(k) = exp(-(a + b)) (a/b)^(k/2) I_|k|(2 sqrt(ab)), with a = 3 and b = 2.
    "poisson(3) - poisson(2)": counts(
        lambda k: mp.exp(-5) * 1.5 ** (k / 2) * mp.besseli(abs(k), 2 * mp.sqrt(6)), first=-mp.inf
    ),
    # A normal around each k, with weight C(10, k) 0.3^k (1 - 0.3)^(10 - k).
    "binom(10, 0.3) + norm(0, 0.1)": mixture(
        [normal(k, mpf(0.1)) for k in range(11)],
        [mp.binomial(10, k) * mpf(0.3) ** k * (1 - mpf(0.3)) ** (10 - k) for k in range(11)],
    ),
    # Given the gamma term the coordinates are independent: integrate their product over it.
    "affine([[1, 0, 1], [0, 1, 2]], [norm(), logistic(), gamma(3)], offset=[1, -1])": {
        "pdf": lambda point: shared_gamma_pdf(*point)
    },
    # Given the uniform term the coordinates are independent: integrate their product over it.
    "affine([[1, 0, 0, 1], [0, 1, 0, -1], [0, 0, 1, 0.5]], "
    "[norm(), logistic(), norm(0, 2), uniform(0, 3)])": {
        "pdf": lambda point: shared_uniform_pdf(*point)
    },
    # Student's t with 5 degrees of freedom; its tail is an incomplete beta function.
    "compound(norm(scale=sqrt(5/s)), s=chi2(5))": student(5),
    # Negative binomial: P(k) = C(k + 2, k) (1/3)^3 (2/3)^k.
    "compound(poisson(rate), rate=gamma(3, scale=2))": counts(
        lambda k: mp.binomial(k + 2, k) * (mpf(2) / 3) ** k / 27
    ),
    # Beta-binomial: P(k) = C(20, k) B(k + 2, 20 - k + 5) / B(2, 5).
    "compound(binom(20, p), p=beta(2, 5))": counts(
        lambda k: mp.binomial(20, k) * mp.beta(k + 2, 25 - k) / mp.beta(2, 5), last=20
    ),
    # Laplace: pdf(x) = exp(-|x|) / 2.
    "compound(norm(scale=sqrt(v)), v=expon(scale=2))": {"pdf": lambda x: mp.exp(-abs(x)) / 2},
}


# From a case to its value


def definition(case):
    """The function of the point that answers a case. Raises KeyError if there is none."""
    law, query = MODELS[case["of"]], case["query"]
    if query in law:
        return law[query]
    if query == "ppf":
        cdf = law["cdf"]
        return lambda p: first_point(lambda x: cdf(x) >= p)
    if query == "isf":
        sf = law["sf"]
        return lambda p: first_point(lambda x: sf(x) <= p)
    plain = law[query.removeprefix("log")]
    return lambda x: mp.log(plain(x))


def compute(case):
    """The value as the file holds it: a float, or [real, imaginary] for a cf."""
    at = case["at"]
    value = definition(case)([mpf(x) for x in at] if isinstance(at, list) else mpf(at))
    return [float(value.real), float(value.imag)] if case["query"] == "cf" else float(value)


def agrees(case, value):
    """Whether the stored value is `value`, to within rounding or a thousandth of the atol."""
    stored = case["value"]
    pairs = zip(stored, value, strict=True) if case["query"] == "cf" else [(stored, value)]
    return all(abs(old - new) <= TOLERANCE * abs(new) + case["atol"] / 1000 for old, new in pairs)


def main():
    parser = argparse.ArgumentParser(description="Compute the values in reference_cases.json.")
    parser.add_argument("--check", action="store_true", help="compare, and write nothing")
    check = parser.parse_args().check

    cases = json.loads(CASES_FILE.read_text())
    differences = 0
    for case in cases:
        value = compute(case)
        if not agrees(case, value):
            differences += 1
            print(f"{case['of']}.{case['query']}({case['at']})")
            print(f"  stored {case['value']}, computed {value}")
        case["value"] = value
    print(f"{differences} of {len(cases)} stored values differed")
    if not check:
        CASES_FILE.write_text("[\n" + ",\n".join(json.dumps(case) for case in cases) + "\n]\n")
    return 1 if check and differences else 0


if __name__ == "__main__":
    sys.exit(main())
