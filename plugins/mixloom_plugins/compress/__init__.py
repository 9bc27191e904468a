"""The mixture with the fewest components that meets a tolerance."""

from typing import Any

from mixloom import hookimpl
from mixloom_plugins.compress.strategy import compress

__all__ = ["compress"]


@hookimpl
def mixloom_strategies() -> dict[str, Any]:
    return {"compress": compress}


@hookimpl
def mixloom_needs() -> list[str]:
    return ["families"]
