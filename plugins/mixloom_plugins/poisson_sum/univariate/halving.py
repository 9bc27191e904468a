"""Cutting a sum into two parts, to be convolved."""

from mixloom_plugins.poisson_sum.terms.standard import Term

_MOST_TABLES = 8  # each part needs one, and each takes up to a second


def is_affordable(terms: list[Term]) -> bool:
    dense = [term for term in terms if term.law.has_density] or terms
    return sum(term.copies.bit_length() for term in dense) <= _MOST_TABLES


def halves(terms: list[Term]) -> tuple[list[Term], list[Term]]:
    """The discrete terms and the rest if there are both; otherwise two about equal shares."""
    discrete = [term for term in terms if not term.law.has_density]
    if 0 < len(discrete) < len(terms):
        return discrete, [term for term in terms if term.law.has_density]
    if len(terms) > 1:
        return terms[: len(terms) // 2], terms[len(terms) // 2 :]
    [term] = terms
    return [term._replace(copies=term.copies // 2)], [term._replace(copies=(term.copies + 1) // 2)]
