"""A compound whose formulas also take numbers that differ from row to row of a list.

In `compound(norm(b * x + u, 1), u=norm(0, s))` with a column x, each row has a compound of its own.
Their common form is kept once, and is left *open* at the numbers that may differ, such as x.
"""

import graphlib
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import islice
from typing import Any

from mixloom.datatypes.storage import storable
from mixloom.distributions.core.symbols import is_law
from mixloom.distributions.lists.averaged import Averaged, Part
from mixloom.distributions.lists.bulk.base import Bulk, OneAtATime
from mixloom.distributions.lists.template import Template
from mixloom.errors import StorageError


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
        return self._filled_in(_with_values, operands)

    def parts(self, latents: dict[str, Any], *operands: Any) -> tuple[Any, dict[str, Any]]:
        """The conditional law and each latent's own, where the latents have these values."""

        def law(formula: Callable[..., Any], names: list[str], numbers: list[Any]) -> Any:
            return formula(*(latents[name] for name in names), *numbers)

        return self._filled_in(law, operands)

    def _filled_in(self, fill: Callable[..., Any], operands: Any) -> tuple[Any, dict[str, Any]]:
        """`fill` takes each formula, the names of its latents, and its numbers."""
        given = iter(operands)
        conditional, *dependent = (
            fill(formula, names, list(islice(given, count)))
            for formula, names, count in self._signatures
        )
        return conditional, self._latent_laws(dependent, given)

    def _latent_laws(self, dependent: list[Any], others: Iterator[Any]) -> dict[str, Any]:
        """Each latent's law: the next of `dependent` if it has parents, and else of `others`."""
        pending = iter(dependent)
        return {
            name: next(pending if parents else others) for name, parents in self.parents.items()
        }

    def bulk(self, *operands: Any) -> Bulk:
        """All the rows' compounds, in a form that computes them together."""
        order, (conditional, *dependent) = self._plan
        known, given = list(operands[: sum(self.counts)]), iter(operands[sum(self.counts) :])
        laws = self._latent_laws(dependent, given)
        first, *later = (laws[name] for name in order)
        return Averaged(first, known, later, conditional)

    @property
    def templates(self) -> list[Template]:
        return [part.template for part in self._plan[1]]

    @property
    def _signatures(self) -> Iterator[tuple[Callable[..., Any], list[str], int]]:
        """Each formula, with the latents that it takes, and how many numbers."""
        latents = [list(self.parents), *filter(None, self.parents.values())]
        return zip(self.formulas, latents, self.counts, strict=True)

    @cached_property
    def _plan(self) -> tuple[list[str], list[Part]]:
        """The latents from the outermost inwards, and each formula with what it takes."""
        try:
            order = list(graphlib.TopologicalSorter(self.parents).static_order())
        except graphlib.CycleError:
            raise OneAtATime from None  # the single law says what is wrong
        parts, start = [], 0
        for formula, names, count in self._signatures:
            # The known values are all the row's numbers, and then the latents in that order.
            picks = [sum(self.counts) + order.index(name) for name in names]
            picks += range(start, start + count)
            parts.append(Part(Template(formula, len(picks)), picks))
            start += count
        return order, parts

    def __reduce__(self) -> tuple[Any, ...]:
        return OpenCompound, (self.parents, self.formulas, self.counts)

    def _state(self) -> dict[str, Any]:
        check_storable(*self.formulas)
        return {"parents": self.parents, "formulas": self.formulas, "counts": self.counts}


def check_storable(*sources: Any) -> None:
    """Each is a law, a formula or a Python function, as a compound takes them."""
    if not all(is_law(each) or hasattr(each, "text") for each in sources):
        raise StorageError("a compound of a Python function cannot be stored; write it as text.")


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
