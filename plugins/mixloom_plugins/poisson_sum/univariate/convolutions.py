"""A sum with few terms by convolution: of all their tables, or of two halves at a point."""

from functools import reduce

from mixloom.kit import Atoms, DensityTable, has_derived_terms, is_slow, table_of_sum
from mixloom_plugins.poisson_sum.terms.product import has_formula
from mixloom_plugins.poisson_sum.terms.standard import Term, repeated

_MOST_COPIES = 200  # each adds its table's error
_MOST_CONVOLUTIONS = 40  # about a second
_MOST_BESIDE_FORMULAS = 6  # with more, a series of the terms' own transforms is quicker
_MOST_HALVES = 8  # each needs a table, which takes up to a second


def tables_are_best(terms: list[Term]) -> bool:
    """Whether to convolve tables, as when a series would need many integrals for a transform."""
    if not can_tabulate(terms):
        return False
    laws, _, counts = zip(*terms, strict=True)
    return any(map(is_slow, laws)) or has_derived_terms(laws, counts)


def can_tabulate(terms: list[Term]) -> bool:
    """Whether the sum has a density, and takes few enough convolutions of tables."""
    if not 1 < sum(term.copies for term in terms) <= _MOST_COPIES:
        return False
    # Copies are summed by doubling: a convolution for each further binary digit, and for each 1.
    convolutions = sum(t.copies.bit_length() + t.copies.bit_count() - 1 for t in terms) - 1
    most = _MOST_BESIDE_FORMULAS if all(map(has_formula, terms)) else _MOST_CONVOLUTIONS
    return convolutions <= most and any(term.law.has_density for term in terms)


def table_of(terms: list[Term], floor: float) -> DensityTable | None:
    """The sum's table, which neglects about exp(floor) of it; None if some table does not fit."""
    tables = []
    for law, factor, copies in terms:
        if (table := repeated((factor * law).density_table(floor), copies, _added)) is None:
            return None
        tables.append(table)
    # A smooth term rubs out the break points of those that follow it.
    in_order: list[DensityTable | None] = [*sorted(tables, key=_roughness)]
    return reduce(_added, in_order)


def _added(first: DensityTable | None, second: DensityTable | None) -> DensityTable | None:
    return first and second and table_of_sum(first, second)


def _roughness(table: DensityTable) -> float:
    """A table's count of atoms and break points, in which a gentler break counts for less."""
    return float(table.atoms.size + (1 / table.breaks.orders.clip(1)).sum())


def can_halve(terms: list[Term]) -> bool:
    """Whether splitting the sum into halves, again and again, needs few enough tables."""
    dense = [term for term in terms if term.law.has_density] or terms
    return sum(term.copies.bit_length() for term in dense) <= _MOST_HALVES


def halves(terms: list[Term]) -> tuple[list[Term], list[Term]]:
    """The discrete terms and the rest if there are both; otherwise two about equal shares."""
    discrete = [term for term in terms if not term.law.has_density]
    if 0 < len(discrete) < len(terms):
        return discrete, [term for term in terms if term.law.has_density]
    if len(terms) == 1:
        [(law, factor, copies)] = terms
        terms = [Term(law, factor, copies // 2), Term(law, factor, (copies + 1) // 2)]
    first, second = terms[: len(terms) // 2], terms[len(terms) // 2 :]
    # A convolution sums over the first part's atoms, and listed ones are the fewest.
    return (second, first) if isinstance(second[0].law, Atoms) else (first, second)
