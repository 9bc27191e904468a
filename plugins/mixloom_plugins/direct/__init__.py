"""DIRECT (Röver and Friede, 2017): a finite mixture within a given divergence of a compound."""

from typing import Any

from mixloom import hookimpl
from mixloom_plugins.direct.strategy import direct

__all__ = ["direct"]


@hookimpl
def mixloom_strategies() -> dict[str, Any]:
    return {"direct": direct}


@hookimpl
def mixloom_needs() -> list[str]:
    return ["supnorm"]  # only to prove its bound for a written scale mixture of vectors
