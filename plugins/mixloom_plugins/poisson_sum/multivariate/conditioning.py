"""A joint law by quadrature over one or two terms, given which the rest has a closed form.

It serves where the series falls short: on kinks, and in the tails. The integrand is positive, so
the quadrature's relative error is the answer's.
"""

import itertools
from collections.abc import Callable, Iterable
from functools import reduce

import numpy as np

from mixloom import Distribution
from mixloom.kit import EPS, Array, Estimate, expect, fast_version, mass_between
from mixloom_plugins.poisson_sum.terms.standard import Term, has_no_pole

Spare = list[tuple[Distribution, Array]]
"""Terms to integrate over, each with its effect on every coordinate."""


def density_by_conditioning(matrix: Array, terms: list[Term], x: Array) -> Estimate:
    """Given the spare terms, the others follow from x by a change of variables."""
    laws = [fast_version(term.law) for term in terms for _ in range(term.copies)]
    matrix = np.repeat(matrix, [term.copies for term in terms], axis=1)
    scaled = matrix * [0.0 if law.has_atoms else law.outline.spread for law in laws]
    choices = itertools.combinations(range(len(laws)), len(matrix))
    basis = list(max(choices, key=lambda chosen: abs(np.linalg.det(scaled[:, chosen]))))
    inverse = np.linalg.inv(matrix[:, basis])
    spare = [(law, inverse @ matrix[:, j]) for j, law in enumerate(laws) if j not in basis]

    def density(z: Array) -> Estimate:
        factors = (
            laws[j].answer("pdf", each).estimate() for j, each in zip(basis, z.T, strict=True)
        )
        return _product(factors)

    found = _averaged(density, [laws[j] for j in basis], spare, x @ inverse.T)
    is_infinite = found.log_value == np.inf
    if is_infinite.any() and all(has_no_pole(laws[j]) for j in basis):  # rounding has moved a jump
        found = Estimate(np.where(is_infinite, np.nan, found.log_value), found.error)
    return found.times(np.linalg.slogdet(inverse)[1])


def box_by_conditioning(
    own: list[Distribution], spare: Spare, lower: Array, upper: Array
) -> Estimate:
    """Given the terms that they share, the coordinates are independent, with the laws `own`."""
    own = [fast_version(law) for law in own]

    def probability(limits: Array) -> Estimate:
        ends = zip(own, *np.split(limits.T, 2), strict=True)
        return _product(mass_between(law, low, high) for law, low, high in ends)

    twice = [(law, np.tile(column, 2)) for law, column in spare]
    return _averaged(probability, own * 2, twice, np.hstack([lower, upper]))


def _product(factors: Iterable[Estimate]) -> Estimate:
    """A factor of 0 makes it 0, even beside a pole."""
    every = list(factors)
    logs, error = reduce(Estimate.times, every)
    zero = np.any([each.log_value == -np.inf for each in every], axis=0)
    return Estimate(np.where(zero, -np.inf, logs), error)


def _averaged(
    log_f: Callable[[Array], Estimate], laws: list[Distribution], spare: Spare, z: Array
) -> Estimate:
    """E f(z - sum of effect * X). f bends where coordinate i meets a break point of laws[i]."""
    if not spare:
        return log_f(z)
    (law, effect), *rest = spare
    effect = np.where(np.abs(effect) > 4 * EPS * np.abs(effect).max(), effect, 0.0)

    def given(rows: Array, u: Array) -> Estimate:
        moved = (z[rows, None] - u[..., None] * effect).reshape(-1, len(laws))
        return _averaged(log_f, laws, rest, moved).reshape(u.shape)

    breaks = np.hstack(
        [(z[:, [i]] - each.outline.points) / effect[i] for i, each in enumerate(laws)]
    )
    return expect(fast_version(law), given, len(z), np.where(np.isfinite(breaks), breaks, -np.inf))
