"""The steps of a study: running its replicates and outside programs, gathering and summarising."""

from typing import Any

from mixloom import hookimpl
from mixloom.kit import command, replicate
from mixloom_plugins.collect.gathering import collect
from mixloom_plugins.collect.summaries import summarise

__all__ = ["collect", "command", "replicate", "summarise"]


@hookimpl
def mixloom_steps() -> dict[str, Any]:
    return {"collect": collect, "command": command, "replicate": replicate, "summarise": summarise}
