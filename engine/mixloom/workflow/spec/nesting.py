"""What can be told of the files that a workflow runs, before any plugin is loaded or step read."""

import os
from collections.abc import Iterator
from pathlib import Path

from mixloom.errors import WorkflowError
from mixloom.workflow.spec.document import Node, read_document

MAX_NESTING = 10


def is_workflow_file(use: str) -> bool:
    return use.lower().endswith((".yaml", ".yml"))


def required_files(path: Path, seen: set[Path] | None = None) -> list[Path]:
    """The plugin files that `requires` names, in a workflow and in those that it runs."""
    seen = set() if seen is None else seen
    if path.resolve() in seen:
        return []
    seen.add(path.resolve())
    sections, found = read_document(path).mapping("a workflow"), []
    if required := sections.get("requires"):
        for node in required.content if isinstance(required.content, list) else [required]:
            if (name := node.text("each item of `requires`")).endswith(".py"):
                found.append(path.parent / name)
    inner = _files_run(path, _steps(path))
    return found + [file for each in inner for file in required_files(each, seen)]


def step_count(path: Path, counts: dict[Path, int], depth: int = 0) -> int:
    """Of its own steps and of all that they run, sweeps aside. A cycle is found elsewhere."""
    if (key := path.resolve()) not in counts and depth <= MAX_NESTING:
        counts[key], steps = 0, _steps(path)
        inner = (step_count(each, counts, depth + 1) for each in _files_run(path, steps))
        counts[key] = len(steps) + sum(inner)
    return counts.get(key, 0)


def _steps(path: Path) -> dict[str, Node]:
    try:
        sections = read_document(path).mapping("a workflow")
        return sections["steps"].mapping("steps") if "steps" in sections else {}
    except WorkflowError:  # it comes again when the file is read, with the step that runs it
        return {}


def _files_run(path: Path, steps: dict[str, Node]) -> Iterator[Path]:
    for step in (each.content for each in steps.values() if isinstance(each.content, dict)):
        for text in (step[key].content for key in ("use", "of") if key in step):
            is_named = isinstance(text, str) and is_workflow_file(text)
            if is_named and os.path.isfile(file := path.parent / str(text)):  # noqa: PTH113
                yield file
