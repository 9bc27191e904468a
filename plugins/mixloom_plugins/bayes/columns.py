"""A likelihood with the `given` columns filled in, each as a list of parameters."""

import ast
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mixloom import MixloomError
from mixloom.kit import Array, Components, Formula, ModelError, as_numbers, names_in, suggest


@dataclass(frozen=True, eq=False)
class OfColumns:
    """A Python function. It is called by name if it has these names, and else in their order."""

    function: Callable[..., Any]
    variables: list[str]
    fixed_values: dict[str, Array]
    is_by_name: bool

    def __call__(self, *values: Any) -> Any:
        if self.is_by_name:
            return self.function(
                **dict(zip(self.variables, values, strict=True)), **self.fixed_values
            )
        return self.function(*values, **self.fixed_values)


def with_columns(
    model: str | Callable[..., Any], unknowns: list[str], given: Mapping[str, Any], rows: int
) -> Callable[..., Any]:
    """A function of the unknowns. Only the columns that it names are read."""
    if isinstance(model, Formula) and isinstance(model.tree, ast.Constant):
        model = str(model.tree.value)  # in an expression, quotes let it name the columns
    if clash := [name for name in unknowns if name in given]:
        raise ModelError(f"posterior: {clash[0]} is both an unknown and a column of given.")
    if isinstance(model, str):
        named = names_in(model)
        model = Formula(model, unknowns, _columns({x: given[x] for x in given if x in named}, rows))
    if isinstance(model, Formula):
        if unused := [name for name in unknowns if not model.uses(name)]:
            raise ModelError(f"posterior: {model.text} does not use the latent {unused[0]!r}.")
        if given and "given" in model.variables:  # an expression binds each keyword's name
            others = [name for name in model.variables if name != "given"]
            return Formula(model.text, others, model.fixed_values | {"given": given})
        return model
    if len(unknowns) == 1 and not given:
        return model
    signature = inspect.signature(model)
    columns = _columns({x: given[x] for x in given if x in signature.parameters}, rows)
    is_by_name = set(unknowns) <= set(signature.parameters)
    places = zip(unknowns, signature.parameters, strict=False)
    if not is_by_name and any(name != own and own in unknowns for name, own in places):
        raise ModelError(f"posterior: the function names only some of {', '.join(unknowns)}.")
    try:
        OfColumns(signature.bind, unknowns, columns, is_by_name)(*unknowns)
    except TypeError as error:
        raise ModelError(
            f"posterior: the function must take {', '.join(unknowns)}, and then any columns of "
            f"given by name ({error})."
        ) from None
    return OfColumns(model, unknowns, columns, is_by_name)


def for_new_rows(model: Any, given: Mapping[str, Any]) -> list[Callable[..., Any]]:
    """The same model with other values in its columns: one function for each row."""
    known = getattr(model, "fixed_values", {})
    lists = [name for name, value in known.items() if np.ndim(value) == 1]
    if missing := [name for name in lists if name not in given]:
        raise ModelError(f'predictive needs new values of {missing[0]}: {{"{missing[0]}": [1]}}.')
    if given and not any(name in known for name in given):
        name = next(iter(given))
        raise ModelError(f"predictive: the model has no column {name!r}.{suggest(name, known)}")
    given = {name: given[name] for name in given if name in known}
    rows = max((np.size(each) for each in given.values()), default=1)
    columns = {name: np.broadcast_to(x, rows) for name, x in _columns(given, rows).items()}
    scopes = (known | {name: x[row] for name, x in columns.items()} for row in range(rows))
    if isinstance(model, Formula):
        return [Formula(model.text, model.variables, scope) for scope in scopes]
    return [replace(model, fixed_values=scope) for scope in scopes]


def check_rows_stand_alone(model: Any, trial: Array, observed: Array) -> None:
    """A model that centres a column, say, would centre a new row on itself."""
    known = getattr(model, "fixed_values", {})
    columns = {name: value for name, value in known.items() if np.ndim(value) == 1}
    if not columns or not hasattr(together := model(*trial.tolist()), "member"):
        return
    rows = sorted({int(find(x)) for x in columns.values() for find in (np.argmin, np.argmax)})
    alone = for_new_rows(model, {name: x[rows] for name, x in columns.items()})
    for row, own in zip(rows, alone, strict=True):
        try:
            law, x = own(*trial.tolist()), np.append(observed[row], together[row].median())
            is_alike = isinstance(law, Components) or np.allclose(law.cdf(x), together[row].cdf(x))
        except (MixloomError, IndexError):
            is_alike = False
        if not is_alike:
            raise ModelError(
                "predictive: a row's law depends on the other rows, as with x - mean(x). Compute "
                "that column first, and pass it in `given`."
            )


def _columns(given: Mapping[str, Any], rows: int) -> dict[str, Array]:
    columns = {name: as_numbers(each, f"given: {name}") for name, each in given.items()}
    for name, column in columns.items():
        if column.shape not in ((), (rows,)) or not rows:
            raise ModelError(f"given: {name} has {column.size} values, but there are {rows} rows.")
        if np.isnan(column).any():
            raise ModelError(f"given: {name} has no value in row {np.isnan(column).argmax() + 1}.")
    return {name: column[()] for name, column in columns.items()}
