"""Reading tables as people save them, and writing them for a paper.

1. `reading` unpacks a file (`compression`), and tells its format by its first bytes (`formats`).
2. A reader gives its cells: `text` with `plain_rows`, `workbooks`, `parquet` or `records`.
3. `layout` and `marked_headers` find the header, and `notes` the end of the data.
4. `columns` types the `cells`, and warns of odd `spellings` and of `totals`.
"""

from typing import Any

from mixloom import hookimpl
from mixloom_plugins.tables.reading import load, read_table
from mixloom_plugins.tables.typesetting import typeset

__all__ = ["read_table", "typeset"]


@hookimpl
def mixloom_steps() -> dict[str, Any]:
    return {"load": load, "read_table": read_table, "typeset": typeset}
