"""Results as a short table for the terminal."""

from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table as Layout
from rich.text import Text

from mixloom.answers import Answers
from mixloom.cli.common import printable
from mixloom.table import Table, is_numeric, readable, row_count
from mixloom.workflow.views import describe, fields

_SHOWN_WHOLE, _FIRST_ROWS = 30, 12
_MOST_STEPS = 40


def show_results(shown: dict[str, Any], used: set[str]) -> None:
    """One line for each step or field, then the tables. An input table is only named."""
    lines, tables = [], []
    for name, value in list(shown.items())[-_MOST_STEPS:]:
        for label, part in fields(name, value):
            if isinstance(part, Answers):
                lines += _answer_lines(label, part)
                continue
            lines.append([label, describe(part)])
            only_named = label in used or label.endswith((".bins", ".studies", ".curve"))
            if isinstance(part, Table) and not only_named and not _is_many_components(label, part):
                tables.append((label, part))
    if len(shown) > _MOST_STEPS:
        lines.insert(0, ["...", f"{len(shown) - _MOST_STEPS} earlier steps"])
    print_table(["step", "result"], lines, [False, False])
    for label, table in tables:
        numeric = [is_numeric(column) for column in table.values()]
        rows = _SHOWN_WHOLE if row_count(table) <= _SHOWN_WHOLE else _FIRST_ROWS
        print_table(list(table), readable(table, rows), numeric, title=label)


def _answer_lines(label: str, answers: Answers) -> list[list[str]]:
    rows = list(answers.rows())
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    texts = (
        "  ".join(
            filter(None, [what.ljust(widths[0]), at.ljust(widths[1]), value.rjust(widths[2])])
        )
        for what, at, value in rows
    )
    return [["" if number else label, text] for number, text in enumerate(texts)]


def _is_many_components(label: str, table: Table) -> bool:
    """The first few of them would say nothing."""
    return label.endswith(".table") and "weight" in list(table) and row_count(table) > _FIRST_ROWS


def print_table(
    header: list[str], rows: list[list[str]], numeric: list[bool], title: str = ""
) -> None:
    console = Console()
    if not console.is_terminal:
        console.width = 200
    if any(numeric):  # a table that is too wide runs on, since a number must stay whole
        widths = (max(map(len, cells)) + 3 for cells in zip(header, *rows, strict=True))
        console.width = max(
            console.width, sum(w if n else min(w, 24) for w, n in zip(widths, numeric, strict=True))
        )
    layout = Layout(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for name, right in zip(header, numeric, strict=True):
        layout.add_column(
            Text(printable(name)),
            justify="right" if right else "left",
            overflow="fold",
            no_wrap=right,
        )
    for row in rows:
        layout.add_row(*(Text(printable(cell)) for cell in row))
    console.print()
    if title:
        console.print(Text(printable(title), style="bold"))
    console.print(layout, crop=False)
