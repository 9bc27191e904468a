"""A finite scale mixture whose density is uniformly close (Hamdan and Nolan, 2004, section 4)."""

from typing import Any

import mixloom
from mixloom_plugins.supnorm.strategy import supnorm

__all__ = ["supnorm"]


@mixloom.hookimpl
def mixloom_strategies() -> dict[str, Any]:
    return {"supnorm": supnorm}
