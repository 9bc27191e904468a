"""Filling in the report's template. Jinja escapes every text, and pictures go in as images."""

import base64
import json
from collections.abc import Iterator
from importlib import resources
from typing import Any

import jinja2

from mixloom.cache.store import Store
from mixloom.distributions.approximation import Guarantee
from mixloom.figure import Figure
from mixloom.report import diagram
from mixloom.table import Table, preview, row_count
from mixloom.workflow.definition import Workflow
from mixloom.workflow.runner import Outcome
from mixloom.workflow.views import describe, fields, is_guarantee

_MOST_ROWS = 60


def render(
    workflow: Workflow, outcomes: dict[str, Outcome], store: Store, lock: dict[str, Any]
) -> str:
    source = resources.files("mixloom.report").joinpath("report.html").read_text("utf-8")
    template = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    ).from_string(source)
    lines = next(iter(workflow.tasks.values())).place.source.lines
    comments = [
        line.lstrip("# ")
        for line in lines[: next(i for i, line in enumerate(lines) if not line.startswith("#"))]
    ]
    return template.render(
        title=workflow.path.stem,
        about=" ".join(comments),
        graph=diagram.lay_out({name: each.task for name, each in outcomes.items()}),
        box=diagram,
        steps=[_section(outcome, store, lock["steps"][name]) for name, outcome in outcomes.items()],
        lock=lock,
        files={
            name: sha
            for each in lock["steps"].values()
            for name, sha in each.get("files", {}).items()
        },
        plugins={
            name: sha
            for each in lock["steps"].values()
            for name, sha in each.get("plugins", {}).items()
        },
    )


def _section(outcome: Outcome, store: Store, locked: dict[str, Any]) -> dict[str, Any]:
    given = (
        locked["arguments"]
        | {name: path.name for name, path in outcome.task.paths.items()}
        | locked["params"]
    )
    section: dict[str, Any] = {
        "name": outcome.task.name,
        "use": outcome.task.step.name,
        "summary": outcome.task.step.summary,
        "arguments": {
            name: value if isinstance(value, str) else json.dumps(value).replace('"', "")
            for name, value in given.items()
        },
        "problems": outcome.receipt.warnings
        if outcome.receipt
        else [
            outcome.failure.message if outcome.failure else "Skipped: a step that it needs failed."
        ],
        "values": {},
        "guarantee": None,
        "tables": [],
        "pictures": [],
    }
    if outcome.receipt is None:
        return section
    shown = store.get(outcome.receipt.view)
    if isinstance(shown, dict) and is_guarantee(shown.get("guarantee")):
        section["guarantee"] = Guarantee(**shown["guarantee"]).in_words()
    for label, part in fields("", shown):
        label = label.lstrip(".")
        if isinstance(part, Figure):
            section["pictures"].append(base64.b64encode(part.svg.encode()).decode())
        elif isinstance(part, Table):
            section["tables"].append(_table(label, part))
        elif not is_guarantee(part):
            section["values"][label or "result"] = describe(part, guarantee=False)
    return section


def _table(label: str, table: Table) -> dict[str, Any]:
    numeric = [column.dtype.kind != "U" for column in table.values()]
    rows: Iterator[Any] = (zip(row, numeric, strict=True) for row in preview(table, _MOST_ROWS))
    count = row_count(table)
    return {
        "label": label or "table",
        "count": count,
        "open": count <= 25,
        "head": list(zip(table, numeric, strict=True)),
        "rows": rows,
    }
