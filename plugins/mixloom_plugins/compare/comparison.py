"""Strategies by name: `approximate` runs one, and `compare` gives each one's size, error and work.

Both take a tolerance, and pass it on under whatever name the strategy has for it.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

import mixloom
from mixloom import Distribution, Figure, Guarantee, MixloomError, Table, kit, storable
from mixloom.kit import Array, Model, ModelError, Positive, measured_error, suggest, warn_accuracy
from mixloom_plugins.compare.plots import plot_comparison

_BLANK_ROW = {
    "components": 0,
    "metric": "",
    "bound": np.nan,
    "measured": np.nan,
    "kolmogorov": np.nan,
    "work": np.nan,
    "reason": "",
}
_POINTS_OF_USE = 100  # a result may put its work off until it is asked, as poisson_sum's does
_ROUNDING = 1e-12  # an error that breaks no promise


@storable("comparison")
@dataclass(frozen=True, eq=False)
class Comparison:
    """The result of `compare`: a `table` with a row for each run, and its `figure`.

    Example:
        >>> ml.compare("t(5)", strategies=["direct"]).table.metric.tolist()
        ['symmetric_kl']
    """

    table: Table
    figure: Figure

    captions: ClassVar = {
        "table": "The bound is what each strategy promised in its own metric, beside the error "
        "that was measured. kolmogorov is the largest error of the cdf. Work is in evaluations "
        "of a simple formula."
    }


def approximate(
    of: Model,
    strategy: str,
    tolerance: Positive | None = None,
    options: dict[str, Any] | None = None,
) -> Distribution:
    """Run a strategy that is given by its name, so that a workflow can sweep over strategies.

    Args:
        of: The model.
        strategy: Such as `direct`, or any plugin's.
        tolerance: In the strategy's own metric. By default, the strategy's own.
        options: Its other arguments.

    Example:
        >>> ml.approximate("t(5)", "direct", tolerance=0.01).nodes.size
        18
    """
    [function] = _chosen([strategy], {}).values()
    if tolerance is not None and not function.tolerance_argument:
        raise ModelError(
            f"{strategy} has no tolerance. Leave that out; or, if the strategy is yours, mark "
            "its argument with @kit.tolerance_is."
        )
    law: Distribution = function(of, **_arguments(strategy, function, tolerance, options or {}))
    return law


def compare(
    of: Model,
    exact: Model | None = None,
    options: dict[str, dict[str, Any]] | None = None,
    *,
    tolerances: ArrayLike | None = None,
    strategies: list[str] | None = None,
) -> Comparison:
    """Run every strategy that takes a model, at each tolerance, and measure each result.

    The `table` gives the `components` (0 if it is no finite mixture), the promised `bound`, the
    error `measured` in the same metric, and the `work`; or the `reason` why there is no result.
    One error is common to all: `kolmogorov`, or for vectors `total_variation`. With tolerances,
    `figure` plots components and work against that. Without, it plots promise against error.

    Args:
        of: The model.
        exact: The same law in closed form, if there is one, to measure against.
        options: For each strategy's name, arguments in place of its defaults.
        tolerances: Each strategy takes them in its own metric. One that has none runs once.
        strategies: The names of those to run, if not all.

    Example:
        >>> ml.compare("t(5)", strategies=["direct"]).table.components
        array([18])
    """
    model, options = mixloom.distribution(of), options or {}
    truth = kit.fast_version(model if exact is None else mixloom.distribution(exact))
    if truth.dim != model.dim:
        raise ModelError(f"exact has {truth.dim} dimensions, but the model has {model.dim}.")
    levels = _levels(tolerances)
    runs = [
        (name, strategy, level, _arguments(name, strategy, level, options.get(name, {})))
        for name, strategy in _chosen(strategies, options).items()
        for level in levels
    ]
    points = truth.rvs(_POINTS_OF_USE, 0)
    blank = _BLANK_ROW if model.dim == 1 else {"total_variation": np.nan} | _BLANK_ROW
    rows: list[dict[str, Any]] = []
    for name, strategy, level, arguments in runs:
        argument = strategy.tolerance_argument or ""
        is_repeated = not argument and rows and rows[-1]["strategy"] == name
        found = rows[-1] if is_repeated else _run(name, strategy, arguments, model, truth, points)
        asked = {"strategy": name, "tolerance": level or np.nan, "argument": argument}
        rows.append(blank | found | asked)
    columns = ["strategy", *["tolerance", "argument"] * (tolerances is not None), *_BLANK_ROW]
    if model.dim > 1:
        columns.insert(columns.index("work"), "total_variation")
    table = Table({column: [row[column] for row in rows] for column in columns})
    return Comparison(table, plot_comparison(table))


def _levels(tolerances: ArrayLike | None) -> list[float | None]:
    """None stands for each strategy's default."""
    if tolerances is None:
        return [None]
    levels = np.atleast_1d(kit.as_numbers(tolerances, "tolerances"))
    if levels.ndim > 1 or not levels.size or not np.all((levels > 0) & (levels < np.inf)):
        raise ModelError("tolerances must be a list of positive numbers, such as [1e-2, 1e-3].")
    return list(dict.fromkeys(levels.tolist()))


def _chosen(names: list[str] | None, options: dict[str, Any]) -> dict[str, Any]:
    known: dict[str, Any] = kit.strategies(names)
    if unknown := [name for name in options if name not in known]:
        among = "" if names is None else " among those chosen"
        raise ModelError(f"options: no strategy {unknown[0]!r}{among}.{suggest(unknown[0], known)}")
    for name in names or []:
        if known[name].needs_a_sample:
            raise ModelError(f"{name} needs a sample, and takes no model.")
    if not (chosen := {name: each for name, each in known.items() if not each.needs_a_sample}):
        raise ModelError("there is no strategy to compare. `mixloom plugins` lists those loaded.")
    return chosen


def _arguments(
    name: str, strategy: Any, tolerance: float | None, options: dict[str, Any]
) -> dict[str, Any]:
    """The options, with the tolerance under the strategy's name for it, if it has one."""
    if tolerance is None or not (argument := strategy.tolerance_argument):
        return options
    if argument in options:
        raise ModelError(f"options: {argument} is the tolerance of {name}, which is given already.")
    return options | {argument: tolerance}


def _run(
    name: str,
    strategy: Callable[..., Any],
    arguments: dict[str, Any],
    model: Distribution,
    truth: Distribution,
    points: Array,
) -> dict[str, Any]:
    try:
        own_model = _unused(model)
        started = kit.work_done()
        result = strategy(own_model, **arguments)
        if not isinstance(getattr(result, "guarantee", None), Guarantee):
            raise ModelError("its result has no guarantee.")
        with np.errstate(all="ignore"):
            result.answer("pdf" if result.has_density else "pmf", points, log=False)
        return {"work": float(round(kit.work_done() - started))} | _measure(name, truth, result)
    except Exception as error:  # one plugin's fault should not hide the others' results
        declined = isinstance(error, MixloomError)
        return {"reason": str(error) if declined else f"it failed: {error!r}"}


def _unused(model: Distribution) -> Distribution:
    """A copy without its tables, so that no strategy profits from another's work."""
    try:
        return copy.deepcopy(model)
    except Exception:  # a user's law may hold what cannot be copied
        return model


def _measure(name: str, truth: Distribution, result: Any) -> dict[str, Any]:
    guarantee = result.guarantee
    row = {"metric": guarantee.metric, "bound": guarantee.bound}
    if hasattr(result, "weights"):
        row["components"] = int(np.count_nonzero(result.weights))
    common = "kolmogorov" if truth.dim == 1 else "total_variation"
    row[common] = measured = measured_error(truth, result, common)
    try:
        if guarantee.metric != common:
            measured = measured_error(truth, result, guarantee.metric)
    except ModelError as error:
        return row | {"reason": str(error)}
    row["measured"] = measured
    if not guarantee.allows(measured, rounding=_ROUNDING):
        row["reason"] = "the measured error is above the bound"
        if guarantee.neglected:
            row["reason"] += f", which leaves out mass {guarantee.neglected:.2g}"
        else:
            warn_accuracy(f"{name} promised {guarantee}, but its error is {measured:.3g}.")
    return row
