"""`mixloom eval`: one answer, without a file."""

import json
from collections.abc import Callable
from typing import Any

import click
import numpy as np

from mixloom.cli.common import printable, with_registry
from mixloom.distributions.core.base import Distribution
from mixloom.errors import ModelError
from mixloom.expressions.evaluator import Evaluator
from mixloom.expressions.syntax import parse
from mixloom.models import one_law
from mixloom.steps.step import find_step
from mixloom.workflow.views import as_json, view

_AT_POINTS = (
    *("pdf", "logpdf", "pmf", "logpmf", "cdf", "logcdf", "sf", "logsf", "ppf", "isf", "cf"),
    *("interval", "shortest_interval", "highest_density", "moment", "expected_shortfall", "rvs"),
)
_PLAIN = ("mean", "median", "var", "std", "support", "entropy")


def _query_options(command: Callable[..., None]) -> Callable[..., None]:
    for name in reversed(_PLAIN):
        command = click.option(f"--{name}", is_flag=True)(command)
    for name in reversed(_AT_POINTS):
        command = click.option(f"--{name.replace('_', '-')}", multiple=True, metavar="EXPR")(
            command
        )
    return command


# Unknown options pass, so that an expression may start with a minus sign.
@click.command(
    "eval", context_settings={"ignore_unknown_options": True, "help_option_names": ["--help"]}
)
@click.argument("expression")
@_query_options
@click.option("--expect", metavar="FORMULA", help="The mean of a formula in x.")
@click.option("--stats", metavar="LETTERS", is_flag=False, flag_value="mv", help="Some of mvsk.")
@click.option("--seed", default=0, help="For --rvs.")
@click.option("--explain", is_flag=True, help="Show each value's relative error and its route.")
@click.option("--json", "as_data", is_flag=True, help="Print the answers as JSON.")
@with_registry
def evaluate(expression: str, seed: int, explain: bool, as_data: bool, **queries: Any) -> None:
    """Evaluate EXPRESSION, and call the methods that the options name.

    For example: mixloom eval "mixture([norm(0, 1), t(3)])" --sf 40 --ppf "[0.01, 0.99]"
    """
    value = _value(expression)
    asked = {name: given for name, given in queries.items() if given}
    if explain:
        _explain(one_law(value), asked, as_data)
        return
    if not asked:
        shown = as_json(view(value))
        plain = isinstance(value, float | int | np.ndarray)
        click.echo(
            json.dumps(shown) if as_data else printable(_text(value) if plain else repr(value))
        )
        return
    arguments = {
        name: _points(given) if name in _AT_POINTS else given for name, given in asked.items()
    }
    answers = find_step("evaluate").for_python()(value, seed=seed, **arguments)
    if as_data:
        click.echo(json.dumps(as_json(answers), allow_nan=False))
        return
    for name, answer in answers.items():
        given = "" if asked[name] is True else ", ".join(np.atleast_1d(asked[name]))
        click.echo(_text(answer) if len(answers) == 1 else f"{name}({given}) = {_text(answer)}")


def _explain(law: Distribution, asked: dict[str, Any], as_data: bool) -> None:
    if not asked:
        raise ModelError("--explain needs a query to explain, such as --sf 40.")
    tables = {
        name: law.explain(name, _points(given) if name in _AT_POINTS else None)
        for name, given in asked.items()
    }
    if as_data:
        click.echo(json.dumps(as_json(tables), allow_nan=False))
        return
    rows = [["query", "at", "value", "error", "route"]]
    for name, table in tables.items():
        for at, value, error, route in zip(
            *(each.tolist() for each in table.values()), strict=True
        ):
            place = "" if asked[name] is True else str(at)
            rows.append([name, place, repr(value), f"{error:.1e}", route])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        click.echo(printable("  ".join(map(str.ljust, row, widths)).rstrip()))


def _value(text: str) -> Any:
    return Evaluator({})(parse(text))


def _points(given: tuple[str, ...]) -> Any:
    return _value(given[0] if len(given) == 1 else f"[{', '.join(given)}]")


def _text(numbers: Any) -> str:
    return repr(np.asarray(numbers).tolist())
