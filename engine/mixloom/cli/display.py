"""Results as a short table for the terminal."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table as Layout
from rich.text import Text

from mixloom.cli.common import printable
from mixloom.distributions.approximation import Guarantee
from mixloom.errors import shorten
from mixloom.table import Table, cell_text, preview, row_count
from mixloom.workflow.views import is_distribution

_MOST_ROWS = 12
_MOST_STEPS = 40
_GUARANTEE = {"metric", "bound", "neglected", "proven"}


def show_results(shown: dict[str, Any], used: set[str]) -> None:
    """One line for each step or field, then the tables. An input table is only named."""
    lines, tables = [], []
    for name, value in list(shown.items())[-_MOST_STEPS:]:
        for label, part in _fields(name, value):
            lines.append([label, describe(part)])
            if isinstance(part, Table) and not (label in used or label.endswith(".bins")):
                tables.append((label, part))
    if len(shown) > _MOST_STEPS:
        lines.insert(0, ["...", f"{len(shown) - _MOST_STEPS} earlier steps"])
    print_table(["step", "result"], lines, [False, False])
    for label, table in tables:
        numeric = [column.dtype.kind != "U" for column in table.values()]
        print_table(list(table), preview(table, _MOST_ROWS), numeric, title=label)


def print_table(
    header: list[str], rows: list[list[str]], numeric: list[bool], title: str = ""
) -> None:
    console = Console()
    if not console.is_terminal:
        console.width = 200
    layout = Layout(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for name, right in zip(header, numeric, strict=True):
        layout.add_column(
            Text(printable(name)), justify="right" if right else "left", overflow="fold"
        )
    for row in rows:
        layout.add_row(*(Text(printable(cell)) for cell in row))
    console.print()
    if title:
        console.print(Text(printable(title), style="bold"))
    console.print(layout)


def _fields(label: str, shown: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(shown, dict) and not is_distribution(shown) and set(shown) != _GUARANTEE:
        for name, item in list(shown.items())[: 2 * _MOST_ROWS]:
            if "guarantee" in shown and is_distribution(item):  # it is said once, for the whole
                item = {"distribution": item["distribution"]}
            yield f"{label}.{name}", item
    else:
        yield label, shown
        for name, item in shown.items() if is_distribution(shown) else ():
            if isinstance(item, float):
                yield f"{label}.{name}", item


def describe(shown: Any) -> str:
    if is_distribution(shown):
        text = shorten(shown["distribution"], 120)
        return f"{text}, {describe(shown['guarantee'])}" if "guarantee" in shown else text
    if isinstance(shown, Table):
        return f"table of {row_count(shown)} rows: {shorten(', '.join(shown), 60)}"
    if isinstance(shown, dict):
        return str(Guarantee(**shown)) if set(shown) == _GUARANTEE else shorten(", ".join(shown))
    if isinstance(shown, list) and any(map(is_distribution, shown)):
        return f"{len(shown)} distributions"
    if isinstance(shown, list) or np.ndim(shown):
        items = ", ".join(describe(item) for item in shown[:8])
        return f"[{items}]" if len(shown) <= 8 else f"[{items}, ...] ({len(shown):,} in all)"
    return shorten(cell_text(np.asarray(shown).item()), 120)
