"""What can be told of the files that a workflow runs, before any plugin is loaded or step read."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from mixloom.errors import WorkflowError
from mixloom.workflow.written.document import Node
from mixloom.workflow.written.files import WorkflowFiles

MAX_NESTING = 10


def is_workflow_file(use: str) -> bool:
    return use.lower().endswith((".yaml", ".yml"))


def required_files(path: Path) -> list[Path]:
    """The plugin files that `requires` names, in a workflow and in those that it runs."""
    files, found = WorkflowFiles(path), []
    for file in with_those_run(path, files):
        if required := files.document(file).mapping("a workflow").get("requires"):
            for node in required.items:
                if (name := node.text("each item of `requires`")).endswith(".py"):
                    found.append(file.parent / name)
    return found


def with_those_run(path: Path, files: WorkflowFiles) -> list[Path]:
    """A file, and all that it names as a step or for `replicate`, at any depth."""
    found, pending = dict[Path, Path](), [path]
    while pending:
        if (key := (file := pending.pop()).resolve()) not in found:
            found[key] = file
            pending += reversed(list(files_run(file, _steps(file, files).values(), files)))
    return list(found.values())


def step_count(path: Path, files: WorkflowFiles, counts: dict[Path, int], depth: int = 0) -> int:
    """Of its own steps and of all that they run, sweeps aside. A cycle is found elsewhere."""
    if (key := path.resolve()) not in counts and depth <= MAX_NESTING:
        counts[key], steps = 0, _steps(path, files)
        run = files_run(path, steps.values(), files)
        counts[key] = len(steps) + sum(step_count(each, files, counts, depth + 1) for each in run)
    return counts.get(key, 0)


def files_run(path: Path, steps: Iterable[Node], files: WorkflowFiles) -> Iterator[Path]:
    for step in (each.content for each in steps if isinstance(each.content, dict)):
        for text in (step[key].content for key in ("use", "of") if key in step):
            is_named = isinstance(text, str) and is_workflow_file(text)
            if is_named and files.exists(file := path.parent / str(text)):
                yield file


def _steps(path: Path, files: WorkflowFiles) -> dict[str, Node]:
    try:
        sections = files.document(path).mapping("a workflow")
        return sections["steps"].mapping("steps") if "steps" in sections else {}
    except WorkflowError:  # it comes again when the file is read, with the step that runs it
        return {}
