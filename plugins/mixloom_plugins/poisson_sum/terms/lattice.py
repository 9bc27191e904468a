"""Sums of discrete terms: their common lattice, and direct convolution where it is small.

A convolution adds positive numbers only, so every mass is right to rounding however small it is.
"""

import math
from fractions import Fraction

import numpy as np

from mixloom import Distribution
from mixloom.kit import EPS, TINY, Array, Atoms, LimitError, Member, tidied
from mixloom_plugins.poisson_sum.terms.standard import Term, repeated

_MOST_PAIRS = 4 * 10**6  # sorting their sums takes about half a second
_MOST_PRODUCTS = 10**9  # and so does a dense convolution of this size
_PRODUCTS_PER_PAIR = 100  # a product in a dense convolution is this much cheaper than a pair
_MOST_ATOMS = 10**6  # of the members, in all, that are listed for a convolution
_MOST_MEMBERS = 200  # for more, a series takes each family's terms at once, and is quicker
_LATTICE_TAIL = 1e-12  # the atoms within it are enough to show an unbounded law's step
_FINEST_DIVISION = 10**6  # of the least size. With finer steps, any floats would fit
_LARGEST_DENOMINATOR = 10**4  # by which one size may refine the step

Listing = tuple[Array, Array]
"""Atoms in rising order, and their masses."""


def on_integers(terms: list[Term]) -> tuple[list[Term], float, Fraction] | None:
    """Terms on the integers, a step and an origin that give the same sum, if there are any."""
    layouts = [layout for term in terms if (layout := _layout(term.law))]
    if len(layouts) < len(terms):
        return None
    laws, law_steps, starts = zip(*layouts, strict=True)
    steps = np.multiply([term.factor for term in terms], law_steps)
    if (step := common_step(np.abs(steps))) is None:
        return None
    moved, origin = [], Fraction(0)
    for term, law, stride, start in zip(terms, laws, np.round(steps / step), starts, strict=True):
        origin += Fraction(term.factor) * term.copies * Fraction(start)
        moved.append(Term(law, float(stride), term.copies))
    return moved, step, origin


def _layout(law: Distribution) -> tuple[Distribution, float, float] | None:
    """A law on the integers, and the step and origin that map it to this one."""
    if isinstance(law, Member):
        return law, 1.0, 0.0
    finite, atoms = np.isfinite(law.support()).all(), telling_atoms(law)
    if not (atoms % 1).any() and (not finite or np.diff(atoms).min() == 1):
        return law, 1.0, 0.0
    if (step := common_step(np.diff(atoms), np.abs(atoms).max())) is None:
        return None
    if finite:
        return Atoms(np.round((atoms - atoms[0]) / step), law.pmf(atoms)), step, float(atoms[0])
    return (law - atoms[0]) / step, step, float(atoms[0])


def telling_atoms(law: Distribution) -> Array:
    """Enough of a discrete law's atoms to tell its step."""
    return law.list_atoms(TINY if np.isfinite(law.support()).all() else _LATTICE_TAIL)


def common_step(sizes: Array, magnitude: float = 0.0) -> float | None:
    """The largest number of which all sizes are whole multiples, to rounding, if there is one.

    The least size is cut into ever more parts, by the denominator of a size that does not fit yet.
    If the sizes are differences, `magnitude` is that of the numbers whose rounding they carry.
    """
    sizes = np.unique(sizes)
    if not (sizes % 1).any() and sizes[-1] < 2**53:
        return float(np.gcd.reduce(sizes.astype(np.int64)))
    parts = 1
    slack = 8 * EPS * (sizes + magnitude * (1 + sizes / sizes[0])) / sizes[0]
    while parts <= _FINEST_DIVISION:
        multiples = sizes / sizes[0] * parts
        if not (off := np.abs(multiples - np.round(multiples)) > slack * parts).any():
            step = sizes[-1] / np.round(multiples[-1])
            decimal = float(f"{step:.10g}")
            return decimal if abs(decimal - step) <= slack[0] * step else float(step)
        parts *= max(
            Fraction(multiples[off][0]).limit_denominator(_LARGEST_DENOMINATOR).denominator, 2
        )
    return None


def convolved(terms: list[Term]) -> Atoms | None:
    """The sum's atoms, if the terms are bounded and that is quick. Exact: nothing cancels."""
    if len(terms) > _MOST_MEMBERS and all(isinstance(term.law, Member) for term in terms):
        return None
    if not all(np.isfinite(term.law.support()).all() for term in terms):
        return None
    if sum(np.ptp(law.support()) for law, _, _ in terms if isinstance(law, Member)) > _MOST_ATOMS:
        return None
    listed = [(term.law.list_atoms(0.0), term) for term in terms]
    smallest = sum(term.copies * term.law.logpmf(atoms[[0, -1]]).min() for atoms, term in listed)
    if smallest < np.log(TINY):  # the far tails would underflow
        return None
    try:
        return Atoms(*enumerated(terms, 0.0))
    except LimitError:
        return None


def enumerated(terms: list[Term], tail: float) -> Listing:
    """The sum's atoms and masses, leaving out tails of each term."""
    total = np.zeros(1), np.ones(1)
    for law, factor, copies in terms:
        atoms = law.list_atoms(tail)[:: 1 if factor > 0 else -1]
        total = added(total, repeated((factor * atoms, law.pmf(atoms)), copies, added))
    return total


def added(first: Listing, second: Listing) -> Listing:
    """By a dense convolution if the atoms are whole and close together, or else pair by pair."""
    (x, p), (y, q) = first, second
    products = (np.ptp(x) + 1) * (np.ptp(y) + 1)
    are_whole = not ((x % 1).any() or (y % 1).any())
    if are_whole and products < min(_MOST_PRODUCTS, _PRODUCTS_PER_PAIR * x.size * y.size):
        dense = [np.bincount((values - values[0]).astype(int), w) for values, w in (first, second)]
        masses: Array = np.convolve(dense[0], dense[1])
        return x[0] + y[0] + np.flatnonzero(masses), masses[masses > 0]
    if x.size * y.size > _MOST_PAIRS:
        raise LimitError(
            f"this discrete sum has over {_MOST_PAIRS:,} atoms on no common lattice. "
            "Round its values to one, or add a small continuous term."
        )
    return merged(np.add.outer(x, y).ravel(), np.outer(p, q).ravel())


def merged(sums: Array, masses: Array) -> Listing:
    """In order, with the sums that differ only by rounding as one."""
    order = np.argsort(sums, kind="stable")
    sums, masses = sums[order], masses[order]
    size = np.abs(sums).max()
    starts = np.flatnonzero(np.diff(sums, prepend=-math.inf) > 8 * EPS * size)
    return tidied(sums[starts], size), np.add.reduceat(masses, starts)
