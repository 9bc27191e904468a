"""Reading tables as people save them."""

from typing import Any

from mixloom import hookimpl
from mixloom_plugins.tables.reading import read_table
from mixloom_plugins.tables.results import load

__all__ = ["read_table"]


@hookimpl
def mixloom_steps() -> dict[str, Any]:
    return {"load": load, "read_table": read_table}
