"""A sum as a list of standardised terms and an exact offset, simplified where that is exact."""

import math
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from mixloom import Distribution
from mixloom.kit import TINY, Atoms, Member, Mixture, ModelError, Sum, look_up

_MOST_CASES = 300  # of a mixture over which terms land on an atom; each is a sum of its own
_BESIDE = np.array([-1e-12, 1e-12, -1e-6, 1e-6])  # in spreads from a break point
_LOG_RISE = 1e-3  # between those distances, a density without a pole hardly changes


class Term(NamedTuple):
    """The sum of `copies` independent draws of `factor * law`."""

    law: Distribution
    factor: float
    copies: int


def standardised(model: Distribution) -> tuple[list[Term], Fraction]:
    """Locations are summed exactly and kept apart, so that they cost a narrow sum no digits."""
    merged: dict[tuple[int, float], Term] = {}  # by identity: a user's law may not be hashable
    shared: dict[Any, Distribution] = {}
    offset = Fraction(0)
    pending = [Term(model, 1.0, 1)]
    while pending:
        law, factor, copies = pending.pop()
        law = getattr(law, "summed_model", law)
        if not factor:
            continue
        if isinstance(law, Mixture) and len(law.weights) == 1:
            pending.append(Term(law.components[0], factor, copies))
            continue
        if isinstance(law, Sum):
            offset += Fraction(factor) * copies * Fraction(law.offset)
            inner = zip(law.terms, law.coefficients.tolist(), law.counts, strict=True)
            pending += [Term(each, factor * a, copies * n) for each, a, n in inner][::-1]
            continue
        if isinstance(law, Member):
            scale, shift = law.batch.scale.item(), law.batch.loc.item()
            key = law.batch.family, *shapes_of(law)
            base = shared[key] = shared.get(key) or law.standard_form()[0]
        else:
            base, scale, shift = law.standard_form()
        if shift:
            offset += Fraction(factor) * copies * Fraction(shift)
        if base is not law and not isinstance(law, Member):
            pending.append(Term(base, factor * scale, copies))
        elif base.has_density or base.support()[0] < base.support()[1]:
            place = id(base), factor * scale
            earlier = merged[place].copies if place in merged else 0
            merged[place] = Term(base, factor * scale, earlier + copies)
        elif base.support()[0] == np.inf:
            raise ModelError("a law with mass at infinity cannot be added to another.")
        else:
            offset += Fraction(factor * scale) * copies * Fraction(base.support()[0])
    return list(merged.values()), offset


def has_no_pole(law: Distribution) -> bool:
    """Whether the law is continuous, with a density that is finite beside every break point."""
    points = law.outline.points[np.isfinite(law.outline.points)]
    near = points[:, None] + law.outline.spread * _BESIDE
    nearer, further = np.split(law.answer("pdf", near).value, 2, axis=1)
    return not (law.has_atoms or (nearer > further + _LOG_RISE).any())


def shapes_of(law: Member) -> list[float]:
    return [shape.item() for shape in law.batch.theta]


def simplified(terms: list[Term]) -> list[Term]:
    """Merge the terms whose sum is again a member of their family."""
    groups: dict[Any, list[tuple[Term, float]]] = {}
    for index, term in enumerate(terms):
        key, amount = _addition_rule(term) or (index, 0.0)
        groups.setdefault(key, []).append((term, amount))
    merged = []
    for key, members in groups.items():
        first, _ = members[0]
        alone = not isinstance(key, tuple) or (len(members) == 1 and first.copies == 1)
        merged.append(first if alone else _merged(key, members))
    return merged


def _addition_rule(term: Term) -> tuple[tuple[Any, ...], float] | None:
    """What a term can be merged with, and what one copy adds to the merged parameter."""
    if not isinstance(term.law, Member):
        return None
    factor = term.factor
    match term.law.batch.family.name, shapes_of(term.law):
        case "norm", []:
            return ("norm",), abs(factor)
        case "cauchy", []:
            return ("cauchy",), abs(factor)
        case "levy_stable", [alpha, beta] if alpha != 1 or beta == 0:
            return ("levy_stable", alpha), abs(factor)
        case "expon", []:
            return ("gamma", factor), 1.0
        case "gamma" | "erlang", [shape]:
            return ("gamma", factor), shape
        case "chi2", [df]:
            return ("gamma", 2 * factor), df / 2
        case "poisson", [mu]:
            return ("poisson", factor), mu
        case "bernoulli", [p]:
            return ("binom", factor, p), 1.0
        case ("binom" | "nbinom") as name, [n, p]:
            return (name, factor, p), n
    return None


def _merged(key: tuple[Any, ...], members: list[tuple[Term, float]]) -> Term:
    family = look_up(key[0])
    if key[0] not in ("norm", "cauchy", "levy_stable"):
        return Term(
            family(math.fsum(term.copies * each for term, each in members), *key[2:]), key[1], 1
        )
    index = {"norm": 2.0, "cauchy": 1.0}.get(key[0]) or key[1]
    largest = max(scale for _, scale in members)
    powers = [term.copies * (scale / largest) ** index for term, scale in members]
    scale = largest * math.fsum(powers) ** (1 / index)
    if key[0] != "levy_stable":
        return Term(family(), scale, 1)
    skews = [np.sign(term.factor) * term.law.batch.theta[1].item() for term, _ in members]  # type: ignore[attr-defined]
    return Term(family(index, np.clip(np.average(skews, weights=powers), -1, 1)), scale, 1)


def discrete_parts(terms: Iterable[Term]) -> tuple[float, list[Term]]:
    """The log probability that every term lands on an atom, and the terms given that."""
    log_share, parts = 0.0, []
    for law, factor, copies in terms:
        share, part = next(_atomic(law))
        log_share += copies * math.log(share)
        parts.append(Term(part, factor, copies))
    return log_share, parts


def _atomic(law: Distribution) -> Iterator[tuple[float, Distribution]]:
    if all(part.has_atoms != part.has_density for _, part in law.pure_parts()):
        yield from ((share, part) for share, part in law.pure_parts() if part.has_atoms)
    atoms = law.list_atoms(TINY)
    yield float(law.pmf(atoms).sum()), Atoms(atoms, law.pmf(atoms))


def as_cases(terms: list[Term]) -> list[tuple[float, list[Term]]]:
    """The sum as a mixture over which part each mixed term comes from, if the cases are few.

    Terms are split into their discrete and continuous parts, or failing any, into components.
    """
    splits = [term.law.pure_parts() for term in terms]
    if all(len(parts) == 1 for parts in splits):
        splits = [_components(term.law) for term in terms]
    count = math.prod(
        math.comb(term.copies + len(parts) - 1, len(parts) - 1)
        for term, parts in zip(terms, splits, strict=True)
    )
    if not 1 < count <= _MOST_CASES:
        return []
    cases: list[tuple[float, list[Term]]] = [(1.0, [])]
    for term, parts in zip(terms, splits, strict=True):
        options = list(_shared_out(term.factor, term.copies, parts))
        cases = [(w * v, [*old, *new]) for w, old in cases for v, new in options]
    return cases


def _components(law: Distribution) -> list[tuple[float, Distribution]]:
    if not (isinstance(law, Mixture) and len(law.weights) <= _MOST_CASES):
        return [(1.0, law)]
    return [(w, part) for w, part in zip(law.weights.tolist(), law.components, strict=True) if w]


def _shared_out(
    factor: float, copies: int, parts: list[tuple[float, Distribution]]
) -> Iterator[tuple[float, list[Term]]]:
    """Each way to share the copies among the parts, with its multinomial probability."""
    (weight, law), *others = parts
    for count in range(copies + 1) if others else [copies]:
        own = [Term(law, factor, count)] if count else []
        rest = _shared_out(factor, copies - count, others) if count < copies else [(1.0, [])]
        for chance, terms in rest:
            yield math.comb(copies, count) * weight**count * chance, own + terms


def as_model(terms: list[Term]) -> Sum:
    laws, factors, copies = zip(*terms, strict=True)
    return Sum(list(laws), np.array(factors), list(copies), 0.0)
