"""A sum's table, convolved from its terms' tables. Copies of a term are added up by doubling."""

from mixloom.kit import DensityTable, Member, has_derived_terms, is_slow, table_of_sum
from mixloom_plugins.poisson_sum.terms.standard import Term

_MOST_COPIES = 200  # each adds its table's error
_MOST_CONVOLUTIONS = 40  # about a second
_MOST_BESIDE_FORMULAS = 6  # with more, a series of the terms' own transforms is quicker


def is_best(terms: list[Term]) -> bool:
    """A series would need each derived term's transform, which is many integrals over it."""
    if sum(term.copies for term in terms) < 2 or not is_affordable(terms):
        return False
    laws, _, counts = zip(*terms, strict=True)
    return any(map(is_slow, laws)) or has_derived_terms(laws, counts)


def _has_formula(term: Term) -> bool:
    return isinstance(term.law, Member) and term.law.batch.has_mgf


def is_affordable(terms: list[Term]) -> bool:
    if not any(term.law.has_density for term in terms):
        return False
    convolutions = sum(t.copies.bit_length() + t.copies.bit_count() - 1 for t in terms) - 1
    most = _MOST_BESIDE_FORMULAS if all(map(_has_formula, terms)) else _MOST_CONVOLUTIONS
    return convolutions <= most and sum(term.copies for term in terms) <= _MOST_COPIES


def table_of(terms: list[Term], floor: float) -> DensityTable | None:
    tables = []
    for law, factor, copies in terms:
        if (table := _copies_of((factor * law).density_table(floor), copies)) is None:
            return None
        tables.append(table)
    # A smooth term rubs out the break points of those that follow it.
    whole, *others = sorted(tables, key=_roughness)
    for table in others:
        if (summed := table_of_sum(whole, table)) is None:
            return None
        whole = summed
    return whole


def _roughness(table: DensityTable) -> float:
    return float(table.atoms.size + (1 / table.breaks.orders.clip(1)).sum())


def _copies_of(table: DensityTable | None, copies: int) -> DensityTable | None:
    if table is None or copies == 1:
        return table
    half = _copies_of(table, copies // 2)
    even = half and table_of_sum(half, half)
    return even and table_of_sum(even, table) if copies % 2 else even
