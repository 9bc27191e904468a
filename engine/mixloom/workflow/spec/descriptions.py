"""A workflow as a Mermaid graph, and the file format as a JSON Schema."""

import re
from typing import Any

from mixloom.registry import active_registry
from mixloom.steps.canvas.style import FIGURE_OPTIONS
from mixloom.steps.step import Step, find_step
from mixloom.workflow.spec.definition import FORMAT_VERSION
from mixloom.workflow.spec.graph import Workflow

_HEADING = {name: {"description": f"A {name} for the report."} for name in ("title", "description")}


def mermaid(workflow: Workflow) -> str:
    ids = {name: f"n{number}" for number, name in enumerate(workflow.tasks)}
    lines = ["flowchart TD"]
    for name, task in workflow.tasks.items():
        label = re.sub(r"[^\w .,=\[\]()+*/-]", lambda found: f"#{ord(found[0])};", name)
        lines.append(f'    {ids[name]}["{label}<br/><i>{task.step.name}</i>"]')
        lines += [f"    {ids[other]} --> {ids[name]}" for other in task.upstream]
    return "\n".join(lines)


def json_schema() -> dict[str, Any]:
    """It covers the steps of every loaded plugin."""
    steps = [find_step(name) for name in sorted(active_registry().steps)]
    names = {"pattern": r"^[^\d\W]\w*$"}
    step = {
        "type": "object",
        "required": ["use"],
        "properties": {
            "use": {"anyOf": [{"enum": [each.name for each in steps]}, {"pattern": r"\.ya?ml$"}]}
        },
        "allOf": [
            {
                "if": {"properties": {"use": {"const": each.name}}, "required": ["use"]},
                "then": _arguments(each),
            }
            for each in steps
        ],
    }
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "Mixloom workflow",
        "type": "object",
        "required": ["steps"],
        "additionalProperties": False,
        "properties": {
            "version": {"const": FORMAT_VERSION},
            **_HEADING,
            "findings": {"type": ["array", "string", "null"], "items": {"type": "string"}},
            "requires": {"type": ["array", "string", "null"], "items": {"type": "string"}},
            "seed": {"type": "integer", "minimum": 0},
            "figures": {"type": ["object", "null"], "propertyNames": {"enum": [*FIGURE_OPTIONS]}},
            "params": {"type": ["object", "null"], "propertyNames": names},
            "steps": {"type": "object", "propertyNames": names, "additionalProperties": step},
        },
    }


def _arguments(step: Step) -> dict[str, Any]:
    matrix = {"type": "object", "additionalProperties": {"type": ["array", "string"]}}
    own = {name: parameter.schema for name, parameter in step.parameters.items()}
    return {
        "description": step.summary,
        "properties": {
            "use": {"description": step.summary},
            "matrix": matrix,
            **_HEADING,
            "heading": _HEADING["title"],
            **own,
        },
        "required": [
            name for name, each in step.parameters.items() if each.required and name != "seed"
        ],
        "additionalProperties": step.extra is not None,
    }
