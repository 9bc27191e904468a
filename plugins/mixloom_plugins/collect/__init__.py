"""Steps that make and reduce tables of results."""

from typing import Any

from mixloom import hookimpl
from mixloom.kit import replicate
from mixloom_plugins.collect.gathering import collect
from mixloom_plugins.collect.summaries import summarise

__all__ = ["collect", "replicate", "summarise"]


@hookimpl
def mixloom_steps() -> dict[str, Any]:
    return {"collect": collect, "replicate": replicate, "summarise": summarise}
