"""Reading tables as people save them, and writing them for a paper."""

from typing import Any

from mixloom import hookimpl
from mixloom_plugins.tables.reading import read_table
from mixloom_plugins.tables.results import load
from mixloom_plugins.tables.typesetting import typeset

__all__ = ["read_table", "typeset"]


@hookimpl
def mixloom_steps() -> dict[str, Any]:
    return {"load": load, "read_table": read_table, "typeset": typeset}
