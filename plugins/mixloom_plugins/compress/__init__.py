"""The mixture with the fewest components that meets a tolerance."""

from typing import Any

import mixloom
from mixloom_plugins.compress.strategy import compress

__all__ = ["compress"]


@mixloom.hookimpl
def mixloom_strategies() -> dict[str, Any]:
    return {"compress": compress}
