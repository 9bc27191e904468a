"""A joint law by quadrature over one or two terms, given which the rest has a closed form.

It serves where the series falls short: on kinks, and in the tails.
"""

import itertools
from collections.abc import Callable

import numpy as np

from mixloom import Distribution
from mixloom.kit import Array, Integral, expect, fast_version, log_mass
from mixloom_plugins.poisson_sum.terms.standard import Term

Spare = list[tuple[Distribution, Array]]
"""Terms to integrate over, each with its effect on every coordinate."""


def density_by_conditioning(matrix: Array, terms: list[Term], x: Array) -> Integral:
    """Given the spare terms, the others follow from x by a change of variables."""
    laws = [fast_version(term.law) for term in terms for _ in range(term.copies)]
    matrix = np.repeat(matrix, [term.copies for term in terms], axis=1)
    scaled = matrix * [0.0 if law.has_atoms else law.outline.spread for law in laws]
    choices = itertools.combinations(range(len(laws)), len(matrix))
    basis = list(max(choices, key=lambda chosen: abs(np.linalg.det(scaled[:, chosen]))))
    inverse = np.linalg.inv(matrix[:, basis])
    spare = [(law, inverse @ matrix[:, j]) for j, law in enumerate(laws) if j not in basis]

    def log_density(z: Array) -> Array:
        return np.asarray(sum(laws[j]._at("pdf", each) for j, each in zip(basis, z.T, strict=True)))

    logs, error = _averaged(log_density, [laws[j] for j in basis], spare, x @ inverse.T)
    return Integral(logs + np.linalg.slogdet(inverse)[1], error)


def box_by_conditioning(
    own: list[Distribution], spare: Spare, lower: Array, upper: Array
) -> Integral:
    """Given the terms that they share, the coordinates are independent, with the laws `own`."""
    own = [fast_version(law) for law in own]

    def log_probability(limits: Array) -> Array:
        ends = zip(own, *np.split(limits.T, 2), strict=True)
        return np.asarray(sum(log_mass(law, low, high) for law, low, high in ends))

    twice = [(law, np.tile(column, 2)) for law, column in spare]
    return _averaged(log_probability, own * 2, twice, np.hstack([lower, upper]))


def _averaged(
    log_f: Callable[[Array], Array], laws: list[Distribution], spare: Spare, z: Array
) -> Integral:
    """E f(z - sum of effect * X). f bends where coordinate i meets a break point of laws[i]."""
    if not spare:
        return Integral(np.fmax(log_f(z), -np.inf), np.zeros(len(z)))
    (law, effect), *rest = spare
    effect = np.where(np.abs(effect) > 1e-15 * np.abs(effect).max(), effect, 0.0)

    def given(rows: Array, u: Array) -> Array:
        moved = (z[rows, None] - u[..., None] * effect).reshape(-1, len(laws))
        return _averaged(log_f, laws, rest, moved).log_value.reshape(u.shape)

    breaks = np.hstack(
        [(z[:, [i]] - each.outline.points) / effect[i] for i, each in enumerate(laws)]
    )
    return expect(fast_version(law), given, len(z), np.where(np.isfinite(breaks), breaks, np.nan))
