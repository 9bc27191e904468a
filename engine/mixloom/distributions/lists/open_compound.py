"""A compound whose formulas also take numbers that differ from row to row of a list."""

import graphlib
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from mixloom.datatypes.storage import storable
from mixloom.distributions.lists.bulk.base import Bulk, OneAtATime
from mixloom.distributions.lists.bulk.compounds import Averaged
from mixloom.distributions.lists.law_list import as_bulk
from mixloom.distributions.lists.template import Template
from mixloom.errors import StorageError
from mixloom.numerics.arrays import Array


class Part(NamedTuple):
    """A model, and which of the values known so far it takes."""

    template: Template
    picks: list[int]

    def at(self, known: list[Array]) -> Bulk:
        if not self.template.is_vectorised:
            raise OneAtATime
        bulk: Bulk = as_bulk(self.template.at(*(known[k] for k in self.picks)))
        return bulk

    def has_saturated(self, known: list[Array]) -> Array:
        values = self.template.at(*(known[k] for k in self.picks)).parameters()
        varied = values[(values != values[:, :1]).any(axis=1)]
        return np.asarray(((varied == 0) | ~np.isfinite(varied)).any(axis=0))

    def is_monotone(self, name: int, limits: tuple[float, float]) -> bool:
        structure = self.template.structure
        return name not in self.picks or structure.is_monotone(self.picks.index(name), limits)

    def may_change_its_kind(self, name: int) -> bool:
        structure = self.template.structure
        return name in self.picks and structure.may_shrink_to_a_point(self.picks.index(name))

    def switches(self, known: list[Array]) -> list[Array]:
        if (name := len(known) - 1) not in self.picks:
            return []
        symbols, values = self.template.symbols, [known[k] for k in self.picks]
        found = self.template.structure.switches(self.picks.index(name))
        return [each.replayed(symbols, values) for each in found]

    def keeps_its_place(self) -> bool:
        moved = map(self.template.structure.moved_by, range(len(self.picks)))
        return all(each is not None and "loc" not in each for each in moved)


@storable("open_compound")
class OpenCompound:
    """The first operand of a list of compounds.

    Its `formulas` are the conditional, and then the law of each latent that has `parents`. Each
    takes its latents, and then `counts[i]` numbers of the row. The list's further operands are
    those numbers in order, and then the laws of the other latents.
    """

    takes_rows = True

    def __init__(
        self, parents: dict[str, list[str]], formulas: list[Callable[..., Any]], counts: list[int]
    ) -> None:
        self.parents, self.formulas, self.counts = parents, formulas, counts

    def arguments(self, *operands: Any) -> tuple[Callable[..., Any], dict[str, Any]]:
        """The conditional and the latents of one row's compound."""
        given = iter(operands)
        conditional, *dependent = (
            _with_values(formula, names, [next(given) for _ in range(count)])
            for formula, names, count in zip(
                self.formulas, self._latents_taken, self.counts, strict=True
            )
        )
        return conditional, self._latent_laws(dependent, given)

    def parts(self, latents: dict[str, Any], *operands: Any) -> tuple[Any, dict[str, Any]]:
        """The conditional law and each latent's own, where the latents have these values."""
        given = iter(operands)
        conditional, *dependent = (
            formula(*(latents[name] for name in names), *(next(given) for _ in range(count)))
            for formula, names, count in zip(
                self.formulas, self._latents_taken, self.counts, strict=True
            )
        )
        return conditional, self._latent_laws(dependent, given)

    def _latent_laws(self, dependent: list[Any], others: Iterator[Any]) -> dict[str, Any]:
        pending = iter(dependent)
        return {name: next(pending if own else others) for name, own in self.parents.items()}

    def bulk(self, *operands: Any) -> Bulk:
        order, (conditional, *dependent) = self._plan
        known, given = list(operands[: sum(self.counts)]), iter(operands[sum(self.counts) :])
        laws = self._latent_laws(dependent, given)
        first, *later = (laws[name] for name in order)
        return Averaged(first, known, later, conditional)

    @property
    def templates(self) -> list[Template]:
        return [part.template for part in self._plan[1]]

    @property
    def _latents_taken(self) -> list[list[str]]:
        return [list(self.parents), *filter(None, self.parents.values())]

    @cached_property
    def _plan(self) -> tuple[list[str], list[Part]]:
        """The latents from the outermost inwards, and each formula with what it takes."""
        try:
            order = list(graphlib.TopologicalSorter(self.parents).static_order())
        except graphlib.CycleError:
            raise OneAtATime from None  # the single law says what is wrong
        parts, start = [], 0
        for formula, names, count in zip(
            self.formulas, self._latents_taken, self.counts, strict=True
        ):
            picks = [
                *(sum(self.counts) + order.index(name) for name in names),
                *range(start, start + count),
            ]
            parts.append(Part(Template(formula, len(picks)), picks))
            start += count
        return order, parts

    def __reduce__(self) -> tuple[Any, ...]:
        return OpenCompound, (self.parents, self.formulas, self.counts)

    def _state(self) -> dict[str, Any]:
        if not all(hasattr(formula, "text") for formula in self.formulas):
            raise StorageError(
                "a compound of a Python function cannot be stored; write it as text."
            )
        return {"parents": self.parents, "formulas": self.formulas, "counts": self.counts}


def _with_values(formula: Any, latents: list[str], values: list[float]) -> Callable[..., Any]:
    """As a function of its latents alone."""
    if hasattr(formula, "text"):
        fixed = dict(zip(formula.variables[len(latents) :], values, strict=True))
        given: Callable[..., Any] = type(formula)(
            formula.tree, latents, formula.fixed_values | fixed
        )
        return given
    bound = partial(_called_with, formula, values)
    vars(bound)["variables"] = latents
    return bound


def _called_with(formula: Callable[..., Any], values: list[float], *latents: Any) -> Any:
    return formula(*latents, *values)
