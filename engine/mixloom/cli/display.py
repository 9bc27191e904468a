"""A run's findings, as a few lines and tables for the terminal."""

import shutil
import sys
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

import click

from mixloom.cache.store import Receipt, Store
from mixloom.cli.common import printable
from mixloom.datatypes.answers import Answers
from mixloom.datatypes.figure import Figure
from mixloom.datatypes.table import Table, is_numeric, readable, row_count
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.views.notebook import headline
from mixloom.errors import MixloomError
from mixloom.workflow.run.runner import Outcome
from mixloom.workflow.spec.graph import Workflow
from mixloom.workflow.views import (
    describe,
    fields,
    holds_distribution,
    is_distribution,
    is_record,
    part_named,
)

_SHOWN_WHOLE = 30  # rows of a table
_FIRST_ROWS = 12  # of a longer one
_MOST_INSTANCES = 6  # of one step
_MOST_STEPS = 20
_MACHINERY = ("bins", "studies", "curve", "memberships", "draws")  # tables that few readers need
_LEAST_TEXT_WIDTH = 24


def show_findings(
    workflow: Workflow, titles: list[str], outcomes: Mapping[str, Outcome], store: Store
) -> None:
    """A figure cannot be shown here, so it is left to the list of files."""
    steps: dict[str, list[tuple[str, Receipt]]] = {title: [] for title in titles[-_MOST_STEPS:]}
    for name, each in outcomes.items():
        if each.receipt and each.task.title in steps:
            steps[each.task.title].append((name, each.receipt))
    for title, instances in steps.items():
        lines = [
            x for name, receipt in instances[:_MOST_INSTANCES] for x in _of(name, receipt, store)
        ]
        if not lines:
            continue
        if (others := len(instances) - _MOST_INSTANCES) > 0:
            lines.append(f"and {others:,} more instances; `collect` gathers them into a table")
        click.echo()
        if heading := workflow.heading_for(title).title:
            click.echo(click.style(printable(heading), bold=True))
        click.echo("\n".join(map(printable, lines)))


def _of(name: str, receipt: Receipt, store: Store) -> Iterator[str]:
    shown = store.get_view(receipt.view)
    has_summary = is_record(shown) and isinstance(shown.get("summary"), Table)
    for label, part in fields(name, shown):
        field = label.removeprefix(name).removeprefix(".")
        if isinstance(part, Figure) or field in _MACHINERY:
            continue
        if isinstance(part, Answers):
            yield from _laid_out([[label * (not k), *x] for k, x in enumerate(part.rows())], "<<<>")
        elif isinstance(part, Table):
            if not (field == "table" and "weight" in part and row_count(part) > _FIRST_ROWS):
                yield from (f"{label}:", *_table_lines(part))
        elif is_distribution(part) and not has_summary:
            yield f"{label}: {_in_brief(part, part_named(store.get(receipt.result), field))}"
        elif not (holds_distribution(part) or (has_summary and field == "guarantee")):
            yield f"{label}: {describe(part)}"


def _in_brief(shown: dict[str, Any], law: Any) -> str:
    try:
        text = headline(law).replace("\xa0", " ") if isinstance(law, Distribution) else ""
    except MixloomError:
        text = ""
    guarantee = f"; {describe(shown['guarantee'])}" if "guarantee" in shown else ""
    return text + guarantee if text else describe(shown)


def _table_lines(table: Table) -> Iterator[str]:
    count = row_count(table)
    sides = "".join(">" if is_numeric(column) else "<" for column in table.values())
    rows = readable(table, _SHOWN_WHOLE if count <= _SHOWN_WHOLE else _FIRST_ROWS)
    yield from (f"  {line}" for line in _laid_out([list(table), *rows], sides))
    if count > _SHOWN_WHOLE:
        yield f"  ({count:,} rows)"


def _laid_out(rows: list[list[str]], sides: str) -> Iterator[str]:
    """On a narrow terminal, text is wrapped. A number stays whole, and its line runs on."""
    rows = [[printable(" ".join(cell.splitlines())) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    room = shutil.get_terminal_size().columns if sys.stdout.isatty() else 200
    for k in sorted(range(len(widths)), key=widths.__getitem__, reverse=True):
        if sides[k] == "<" and (excess := sum(widths) + 2 * len(widths) - room) > 0:
            widths[k] = min(widths[k], max(widths[k] - excess, _LEAST_TEXT_WIDTH))
    for row in rows:
        cells = [
            textwrap.wrap(x, w) if len(x) > w else [x] for x, w in zip(row, widths, strict=True)
        ]
        for line in range(max(map(len, cells), default=0)):
            parts = zip(cells, sides, widths, strict=True)
            texts = (f"{''.join(x[line : line + 1]):{side}{w}}" for x, side, w in parts if w)
            yield "  ".join(texts).rstrip()
