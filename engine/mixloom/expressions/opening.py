"""Noticing that a compound is a list of them, or is part of a model that is being sketched."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mixloom.distributions.compounds.latents import parents_of
from mixloom.distributions.core.operators import is_several
from mixloom.distributions.core.symbols import PLACE, Recorded, Sketch
from mixloom.distributions.lists.building import applied
from mixloom.distributions.lists.open_compound import OpenCompound
from mixloom.distributions.lists.template import Template
from mixloom.expressions.evaluator import Formula


def as_list_of_compounds(conditional: Callable[..., Any], laws: dict[str, Any]) -> Any:
    """None for a single compound. The law of a latent that depends on others is a function."""
    parents = {name: parents_of(law) if callable(law) else [] for name, law in laws.items()}
    dependent = [_opened(laws[name], own) for name, own in parents.items() if own]
    formulas, numbers = zip(_opened(conditional, list(laws)), *dependent, strict=True)
    independent = [laws[name] for name, own in parents.items() if not own]
    if not (any(numbers) or any(map(is_several, independent))):
        return None
    model = OpenCompound(parents, list(formulas), list(map(len, numbers)))
    return applied("compound", model, *(x for own in numbers for x in own), *independent)


def _opened(model: Callable[..., Any], latents: list[str]) -> tuple[Callable[..., Any], list[Any]]:
    """It as a function of its latents and then of whatever differs by row; and those numbers."""
    template = Template(model, len(latents))
    places = [np.arange(template.length)] if template.length else []
    if isinstance(model, Formula):
        outer = {name: x for name, x in model.fixed_values.items() if isinstance(x, Recorded)}
        if not (outer or places):
            return model, []
        text, variables = model.text, [*latents, *outer]
        if places:
            variables.append(row := _unused_name(model))
            text = f"({text})[{row}]"
        return Formula(text, variables, model.fixed_values), [*outer.values(), *places]
    if (sketch := template.sketch) is None:
        return model, []
    own = [*template.symbols, PLACE]
    others = [each for each in sketch.inputs if not any(each is symbol for symbol in own)]
    inputs = [*template.symbols, *others, *[PLACE] * len(places)]
    return partial(_replayed, sketch, inputs) if others or places else model, [*others, *places]


def _replayed(sketch: Sketch, inputs: list[Recorded], *values: Any) -> Any:
    return sketch.replayed(inputs, values)


def _unused_name(formula: Formula) -> str:
    name = "row"
    while name in formula.names:
        name += "_"
    return name
