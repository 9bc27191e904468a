"""Calling any strategy with a tolerance, whatever it calls that."""

from typing import Any

from mixloom import Distribution
from mixloom.kit import Model, ModelError, Positive, strategies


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
    """
    [function] = strategies([strategy]).values()
    check_takes_models(strategy, function)
    if tolerance is not None and not tolerance_argument(function):
        raise ModelError(
            f"{strategy} has no tolerance. Leave that out; or, if the strategy is yours, mark "
            "its argument with @kit.tolerance_is."
        )
    law: Distribution = function(of, **arguments_for(strategy, function, tolerance, options or {}))
    return law


def tolerance_argument(strategy: Any) -> str:
    """Empty if it has none."""
    return strategy.tolerance_argument or ""


def takes_models(strategy: Any) -> bool:
    return not strategy.needs_a_sample


def check_takes_models(name: str, strategy: Any) -> None:
    if not takes_models(strategy):
        raise ModelError(f"{name} needs a sample, and takes no model.")


def arguments_for(
    name: str, strategy: Any, tolerance: float | None, options: dict[str, Any]
) -> dict[str, Any]:
    """The options, with the tolerance under the strategy's name for it, if it has one."""
    if tolerance is None or not (argument := tolerance_argument(strategy)):
        return options
    if argument in options:
        raise ModelError(f"options: {argument} is the tolerance of {name}, which is given already.")
    return options | {argument: tolerance}
