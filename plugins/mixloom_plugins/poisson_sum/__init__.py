"""Sums of independent random variables, by Poisson summation of the characteristic function."""

from typing import Any

from mixloom import hookimpl
from mixloom_plugins.poisson_sum.strategy import density_grid, poisson_sum

__all__ = ["density_grid", "poisson_sum"]


@hookimpl
def mixloom_strategies() -> dict[str, Any]:
    return {"poisson_sum": poisson_sum}


@hookimpl
def mixloom_steps() -> dict[str, Any]:
    return {"density_grid": density_grid}


@hookimpl
def mixloom_needs() -> list[str]:
    return ["families"]
