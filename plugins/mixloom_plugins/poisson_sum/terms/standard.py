"""A sum as a list of standardised terms and an exact offset, simplified where that is exact."""

import math
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mixloom import Distribution
from mixloom.kit import TINY, Atoms, Member, Mixture, ModelError, Sum, look_up

_MOST_CASES = 300  # of a mixture over which terms land on an atom; each is a sum of its own
_BESIDE = np.array([-1e-12, 1e-12, -1e-6, 1e-6])  # in spreads from a break point
_LOG_RISE = 1e-3  # between those distances, a density without a pole hardly changes

_Summand = TypeVar("_Summand")


class Term(NamedTuple):
    """The sum of `copies` independent draws of `factor * law`."""

    law: Distribution
    factor: float = 1.0
    copies: int = 1


def repeated(one: _Summand, copies: int, add: Callable[[_Summand, _Summand], _Summand]) -> _Summand:
    """The sum of so many copies, by doubling."""
    if copies == 1:
        return one
    half = repeated(one, copies // 2, add)
    even = add(half, half)
    return add(even, one) if copies % 2 else even


def standardised(*given: Term) -> tuple[list[Term], Fraction]:
    """The same sum, with inner sums opened and each law in its standard form; and its offset.

    Locations are summed exactly and kept apart, so that they cost a narrow sum no digits.
    """
    merged: dict[tuple[int, float], Term] = {}  # by identity: a user's law may not be hashable
    shared: dict[Any, Distribution] = {}
    offset = Fraction(0)
    pending = list(reversed(given))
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


class _Addend(NamedTuple):
    """A term whose family is closed under addition. Those of one `kind` can be merged."""

    kind: tuple[Any, ...]
    """The name of their sum's family, and what must be alike in them."""
    amount: float
    """What one copy adds to the sum's first shape; or, for a stable law, its factor."""
    skew: float = 0.0


def simplified(terms: list[Term]) -> list[Term]:
    """Merge the terms whose sum is again a member of their family."""
    groups: dict[Any, list[tuple[Term, _Addend]]] = {}
    for index, term in enumerate(terms):
        addend = _as_addend(term) or _Addend((), 0.0)
        groups.setdefault(addend.kind or index, []).append((term, addend))
    merged = []
    for group in groups.values():
        first, addend = group[0]
        is_alone = not addend.kind or (len(group) == 1 and first.copies == 1)
        merged.append(first if is_alone else _merged(group))
    return merged


def _as_addend(term: Term) -> _Addend | None:
    if not isinstance(term.law, Member):
        return None
    factor = term.factor
    match term.law.batch.family.name, shapes_of(term.law):
        case "norm", []:
            return _Addend(("norm", 2.0), factor)
        case "cauchy", []:
            return _Addend(("cauchy", 1.0), factor)
        case "levy_stable", [alpha, beta] if alpha != 1 or beta == 0:
            return _Addend(("levy_stable", alpha), factor, np.sign(factor) * beta)
        case "expon", []:
            return _Addend(("gamma", factor), 1.0)
        case "gamma" | "erlang", [shape]:
            return _Addend(("gamma", factor), shape)
        case "chi2", [df]:
            return _Addend(("gamma", 2 * factor), df / 2)
        case "poisson", [mu]:
            return _Addend(("poisson", factor), mu)
        case "bernoulli", [p]:
            return _Addend(("binom", factor, p), 1.0)
        case ("binom" | "nbinom") as name, [n, p]:
            return _Addend((name, factor, p), n)
    return None


def _merged(group: list[tuple[Term, _Addend]]) -> Term:
    name, *alike = group[0][1].kind
    if name not in ("norm", "cauchy", "levy_stable"):
        factor, *other_shapes = alike
        first_shape = math.fsum(term.copies * addend.amount for term, addend in group)
        return Term(look_up(name)(first_shape, *other_shapes), factor)
    # The scales of stable laws add up when raised to their index.
    [index], largest = alike, max(abs(addend.amount) for _, addend in group)
    powers = [term.copies * abs(addend.amount / largest) ** index for term, addend in group]
    scale = largest * math.fsum(powers) ** (1 / index)
    if name != "levy_stable":
        return Term(look_up(name)(), scale)
    skew = np.average([addend.skew for _, addend in group], weights=powers)
    return Term(look_up(name)(index, np.clip(skew, -1, 1)), scale)


def discrete_parts(terms: Iterable[Term]) -> tuple[float, list[Term]]:
    """The log probability that every term lands on an atom, and the terms given that."""
    log_share, parts = 0.0, []
    for law, factor, copies in terms:
        share, part = _on_atoms(law)
        log_share += copies * math.log(share)
        parts.append(Term(part, factor, copies))
    return log_share, parts


def _on_atoms(law: Distribution) -> tuple[float, Distribution]:
    if all(part.has_atoms != part.has_density for _, part in law.pure_parts()):
        for share, part in law.pure_parts():
            if part.has_atoms:
                return share, part
    atoms = law.list_atoms(TINY)
    return float(law.pmf(atoms).sum()), Atoms(atoms, law.pmf(atoms))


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
