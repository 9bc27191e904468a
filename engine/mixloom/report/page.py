"""Filling in the report's template. Jinja escapes every text, and pictures go in as images."""

import base64
import json
from collections.abc import Iterator
from importlib import resources
from itertools import takewhile
from typing import Any

import jinja2

from mixloom.cache.store import Store
from mixloom.distributions.mixtures.approximation import Guarantee
from mixloom.figure import Figure
from mixloom.report import diagram
from mixloom.table import Table, preview, row_count
from mixloom.workflow.run.runner import Outcome
from mixloom.workflow.spec.definition import Workflow
from mixloom.workflow.spec.paths import each_path
from mixloom.workflow.views import describe, fields, is_guarantee

_MOST_ROWS = 60


def render(
    workflow: Workflow, outcomes: dict[str, Outcome], store: Store, lock: dict[str, Any]
) -> str:
    source = resources.files("mixloom.report").joinpath("report.html").read_text("utf-8")
    jinja = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    lines = next(iter(workflow.tasks.values())).place.source.lines
    comments = takewhile(lambda line: line.startswith("#"), lines)
    return jinja.from_string(source).render(
        title=workflow.path.stem,
        about=" ".join(line.lstrip("# ") for line in comments),
        graph=diagram.lay_out({name: each.task for name, each in outcomes.items()}),
        box=diagram,
        steps=[_section(outcome, store, lock["steps"][name]) for name, outcome in outcomes.items()],
        lock=lock,
        files=_digests(lock, "files"),
        plugins=_digests(lock, "plugins"),
    )


def _digests(lock: dict[str, Any], part: str) -> dict[str, str]:
    steps = lock["steps"].values()
    return {name: digest for step in steps for name, digest in step.get(part, {}).items()}


def _section(outcome: Outcome, store: Store, locked: dict[str, Any]) -> dict[str, Any]:
    task, receipt = outcome.task, outcome.receipt
    files = {
        name: ", ".join(path.name for path in each_path(each)) for name, each in task.paths.items()
    }
    given = locked["arguments"] | files | locked["params"]
    failure = (
        outcome.failure.message if outcome.failure else "Skipped: a step that it needs failed."
    )
    shown = store.get_view(receipt.view) if receipt else {}
    guaranteed = isinstance(shown, dict) and is_guarantee(shown.get("guarantee"))
    return {
        "name": task.name,
        "use": task.step.name,
        "summary": task.step.summary,
        "arguments": {name: _as_written(value) for name, value in given.items()},
        "problems": receipt.warnings if receipt else [failure],
        "guarantee": Guarantee(**shown["guarantee"]).in_words() if guaranteed else None,
        **_contents(shown),
    }


def _as_written(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value).replace('"', "")


def _contents(shown: Any) -> dict[str, Any]:
    values, tables, pictures = {}, [], []
    for path, part in fields("", shown):
        label = path.lstrip(".")
        if isinstance(part, Figure):
            pictures.append(base64.b64encode(part.svg.encode()).decode())
        elif isinstance(part, Table):
            tables.append(_table(label, part))
        elif not is_guarantee(part):
            values[label or "result"] = describe(part, guarantee=False)
    return {"values": values, "tables": tables, "pictures": pictures}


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
