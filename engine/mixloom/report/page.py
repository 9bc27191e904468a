"""Filling in the report's template. Jinja escapes every text, and pictures go in as images."""

import json
import re
from importlib import resources
from itertools import takewhile
from typing import Any

import jinja2

from mixloom.cache.store import Store
from mixloom.datatypes.digits import all_with_short_numbers, with_short_numbers
from mixloom.report import diagram, effort
from mixloom.report.contents import Contents
from mixloom.workflow.results import origins
from mixloom.workflow.run.problems import errors_of, warnings_of
from mixloom.workflow.run.runner import Outcome
from mixloom.workflow.spec.graph import Workflow
from mixloom.workflow.written.paths import each_path

_MOST_OPEN = 2  # instances of a finding; more are folded
_MOST_OPEN_PICTURES = 8
_MOST_SHOWN = 24  # instances of a sweep
_FEW = 3  # stand for the rest of a larger one


def render(
    workflow: Workflow, outcomes: dict[str, Outcome], store: Store, lock: dict[str, Any]
) -> str:
    source = resources.files("mixloom.report").joinpath("report.html").read_text("utf-8")
    jinja = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    steps: dict[str, list[Outcome]] = {}
    for outcome in outcomes.values():
        steps.setdefault(outcome.task.title, []).append(outcome)
    leading = [name for name in workflow.findings if name in steps] or list(steps)[-1:]
    contents, anchors = Contents(store), {name: f"step{k}" for k, name in enumerate(steps)}
    sections = {
        name: _section(workflow, steps[name], anchors[name], contents, lock)
        for name in dict.fromkeys([*leading, *steps])
    }
    return jinja.from_string(source).render(
        title=workflow.heading.title or workflow.path.stem,
        about=_paragraphs(workflow.heading.description or _opening_comment(workflow)),
        findings=[sections[name] for name in leading],
        others=[section for name, section in sections.items() if name not in leading],
        troubled=[section for section in sections.values() if section["problems"]],
        graph=diagram.lay_out({name: each.task for name, each in outcomes.items()}),
        box=diagram,
        anchors=anchors,
        lock=lock,
        file=workflow.path.name,
        digests=_digests(lock),
        steps=[sections[name] for name in steps],
    )


def _opening_comment(workflow: Workflow) -> str:
    lines = workflow.place.source.lines
    return " ".join(line.lstrip("# ") for line in takewhile(lambda s: s.startswith("#"), lines))


def _paragraphs(text: str) -> list[str]:
    return [each for each in re.split(r"\n\s*\n", text) if each.strip()]


def _digests(lock: dict[str, Any]) -> dict[str, str]:
    [data] = origins.told_apart(origins.data_files, lock)
    [code] = origins.told_apart(origins.code_files, lock)
    return data | code


def _section(
    workflow: Workflow,
    outcomes: list[Outcome],
    anchor: str,
    contents: Contents,
    lock: dict[str, Any],
) -> dict[str, Any]:
    """One step, with all its instances."""
    task = outcomes[0].task
    title, description = workflow.heading_for(task.title)
    shown = outcomes if len(outcomes) <= _MOST_SHOWN else _a_few(outcomes)
    instances = [_instance(each, contents, lock["steps"][each.task.name]) for each in shown]
    labels = all_with_short_numbers([each["at"] for each in instances])
    instances = [each | {"at": label} for each, label in zip(instances, labels, strict=True)]
    problems = [text for each in instances for text in each["problems"]]
    if len(outcomes) > _MOST_OPEN:
        skipped = sum(each.status == "skipped" for each in outcomes)
        problems = [*errors_of(outcomes), *warnings_of(outcomes)]
        problems += [f"{skipped:,} instances were skipped, after a failure."] * bool(skipped)
    is_picture = all(block["kind"] == "picture" for each in instances for block in each["blocks"])
    for name in task.at:  # one heading stands above all the instances
        title, description = (
            x.replace(f"${{{name}}}", f"each {name}") for x in (title, description)
        )
    return {
        "anchor": anchor,
        "name": task.title,
        "title": title
        or _title_of_plot(outcomes)
        or task.title.replace("_", " ").replace(".", ": ").capitalize(),
        "about": _paragraphs(description),
        "use": task.step.name,
        "summary": task.step.summary,
        "instances": instances,
        "is_open": len(instances) <= (_MOST_OPEN_PICTURES if is_picture else _MOST_OPEN),
        "count": len(outcomes),
        "time": effort.time_taken(outcomes),
        "replicates": effort.replicates(outcomes),
        "problems": list(dict.fromkeys(problems)),
    }


def _a_few(outcomes: list[Outcome]) -> list[Outcome]:
    """Of a large sweep: the first, and the first that failed."""
    failed = [each for each in outcomes[_FEW:] if each.failure]
    return outcomes[:_FEW] + failed[:1]


def _title_of_plot(outcomes: list[Outcome]) -> str:
    title = outcomes[0].task.literals.get("title")
    return title if isinstance(title, str) and len(outcomes) == 1 else ""


def _instance(outcome: Outcome, contents: Contents, locked: dict[str, Any]) -> dict[str, Any]:
    task, receipt = outcome.task, outcome.receipt
    files = {k: ", ".join(path.name for path in each_path(v)) for k, v in task.paths.items()}
    given = locked["arguments"] | files | locked["params"]
    swept = given.keys() & task.at.keys()  # may be computed; the others stand as they were typed
    given |= {name: with_short_numbers(_as_written(given[name])) for name in swept}
    problems, detail = list(receipt.warnings) if receipt else [], ""
    if outcome.failure and re.search(r"\b\w*(Error|Exception|Exit): ", outcome.failure.message):
        problems, detail = ["This step failed, with an error in its code."], outcome.failure.message
    elif outcome.failure:
        problems = [f"This step failed. {outcome.failure.message}"]
    elif not receipt:
        problems = ["This step was skipped, because one that it needs failed."]
    return {
        "at": ", ".join(f"{name} = {value}" for name, value in task.at.items()),
        "arguments": {name: _as_written(value) for name, value in given.items()},
        "problems": problems,
        "detail": detail,
        "blocks": contents.of(receipt, task.step.returns)
        if receipt and task.fields is None
        else [],
    }


def _as_written(value: Any) -> str:
    return (
        value if isinstance(value, str) else json.dumps(value, ensure_ascii=False).replace('"', "")
    )
