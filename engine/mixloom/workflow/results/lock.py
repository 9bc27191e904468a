"""The lock file: what a run was made from and what it gave, so that it can be reproduced."""

import json
import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from mixloom.cache.sources import environment, source_digest, versions
from mixloom.cache.store import Receipt, Store
from mixloom.errors import StorageError
from mixloom.files.access import decode
from mixloom.files.digests import digest_of
from mixloom.registry import active_registry
from mixloom.tracking.reads import PATH_KINDS, is_current
from mixloom.workflow.results.fingerprints import fingerprint
from mixloom.workflow.run.runner import Outcome
from mixloom.workflow.run.study_lookup import lookup_for
from mixloom.workflow.spec.graph import Workflow
from mixloom.workflow.spec.tasks import Task
from mixloom.workflow.written.arguments import spelling

FORMAT_VERSION = 1
NAME = "mixloom.lock"


class NewerLockError(StorageError):
    """It must be neither read nor replaced."""


def header(workflow: Workflow, folder: Path) -> dict[str, Any]:
    return {
        "format": "mixloom-lock",
        "version": FORMAT_VERSION,
        "workflow": _relative(workflow.path, folder),
        "set": workflow.overrides,
        "params": {name: spelling(node) for name, node in workflow.params.nodes.items()},
        "seed": workflow.seed,
        **({"reseeded": True} if workflow.is_reseeded else {}),
        "headings": _brief({"": [workflow.heading, workflow.findings], **workflow.headings}),
        "libraries": versions(),
        "engine": environment()["mixloom"],
    }


def entry(
    outcome: Outcome,
    store: Store,
    earlier: dict[str, Any],
    outcomes: dict[str, Outcome],
    folder: Path,
) -> dict[str, Any]:
    """One step's line. If the result is the same, the `earlier` line gives the fingerprint."""
    found, receipt = _as_written(outcome.task), outcome.receipt
    if receipt is None:
        return found | {"result": None}
    upstream = ((name, outcomes[name].receipt) for name in outcome.task.upstream)
    reads = {
        _moved(key, lambda path: _relative(path, folder)): state
        for key, state in receipt.reads.items()
    }
    same = earlier.get("result") == receipt.result and "fingerprint" in earlier
    return found | {
        "files": _files(outcome.files),
        **({"reads": reads} if reads else {}),
        "inputs": _brief({name: each and each.result for name, each in upstream}),
        "plugins": receipt.plugins,
        "warnings": receipt.warnings,
        "result": receipt.result,
        "fingerprint": earlier["fingerprint"] if same else fingerprint(receipt.result, store),
    }


def still_holds(
    task: Task, steps: dict[str, Any], results: dict[str, str], store: Store, folder: Path
) -> bool:
    """Whether a task's line among `steps` is current, given the `results` that are."""
    line = steps[task.name]
    then = {name: steps.get(name, {}).get("result") for name in task.upstream}
    now = {name: results.get(name, "") for name in task.upstream}
    if not line["result"] or task.deferred or line.get("inputs", _brief(then)) != _brief(now):
        return False
    own_plugins = line.get("plugins", {}).keys() & active_registry().users_own
    reads = {_moved(key, folder.joinpath): state for key, state in line.get("reads", {}).items()}
    lookup = lookup_for(
        task, {name: Receipt(now[name], "", [], {}, [], 0.0) for name in now}, store
    )
    files = _files(lookup.file_ingredients)
    if not lookup.recipe_suffices and getattr(lookup.by_value(), "result", None) != line["result"]:
        return False
    return (
        all(line.get(part) == value for part, value in _as_written(task).items())
        and files.items() <= line.get("files", {}).items()
        and all(source_digest(name) == line["plugins"][name] for name in own_plugins)
        and is_current(reads)
    )


def is_same_report(earlier: dict[str, Any], now: dict[str, Any]) -> bool:
    """Whether all that a report depends on is the same in two locks."""
    has_same_headings = earlier.get("headings", now["headings"]) == now["headings"]
    return has_same_headings and _summary(earlier["steps"]) == _summary(now["steps"])


def _summary(steps: dict[str, Any]) -> dict[str, Any]:
    parts = ("use", "arguments", "params", "files", "reads", "result")
    return {name: [each.get(part) for part in parts] for name, each in steps.items()}


def _as_written(task: Task) -> dict[str, Any]:
    first = task.parts[0]
    arguments = {name: each.spelling for name, each in first.expressions.items()} | first.literals
    used = sorted(first.used_params - first.at.keys() if task.members else task.used_params)
    params = {name: task.params.expression(name).spelling for name in used}
    if task.replicates is not None:
        arguments["times"] = len(task.replicates)
    return {"use": task.step.name, "arguments": arguments, "params": params}


def _files(ingredients: dict[str, Any]) -> dict[str, str]:
    files = {label: value for label, value in ingredients.items() if label.startswith("the file ")}
    return {label.removeprefix("the file "): digest for label, digest in files.items()}


def _brief(results: dict[str, Any]) -> str:
    return digest_of(results)[:16]


def _moved(key: str, move: Callable[[Path], object]) -> str:
    """A footprint's key, with its path changed."""
    kind, _, name = key.partition(":")
    return f"{kind}:{move(Path(name))}" if kind in PATH_KINDS else key


def dumps(lock: dict[str, Any]) -> str:
    """One line for each step, so that version control shows which changed."""
    head = json.dumps({key: value for key, value in lock.items() if key != "steps"}, indent=1)
    steps = (f"  {json.dumps(name)}: {json.dumps(each)}" for name, each in lock["steps"].items())
    return head[:-2] + ',\n "steps": {\n' + ",\n".join(steps) + "\n }\n}\n"


def read(path: Path) -> dict[str, Any]:
    try:
        lock = json.loads(decode(path.read_bytes()))
        if lock["format"] == "mixloom-lock" and lock["version"] > FORMAT_VERSION:
            raise NewerLockError(f"{path}: lock format {lock['version']} needs a newer Mixloom.")
        if (
            lock["format"] == "mixloom-lock"
            and all(each.keys() >= {"result"} for each in lock["steps"].values())
            and lock.keys() >= {"workflow", "set", "libraries"}
        ):
            return dict(lock)
    except OSError as error:
        raise StorageError(f"{path}: cannot be read: {error.strerror}.") from error
    except (ValueError, LookupError, TypeError, AttributeError):
        pass
    raise StorageError(f"{path}: not a lock file, or a damaged one.")


def read_or_empty(path: Path) -> dict[str, Any]:
    """A missing or damaged one is like that of a run without steps."""
    try:
        return read(path)
    except NewerLockError:
        raise
    except StorageError:
        return {"outputs": {}, "steps": {}}


def salvaged_files(path: Path) -> list[tuple[str, str]]:
    """The names and digests that a damaged one lists, on either side of a merge conflict."""
    found: list[tuple[str, str]] = []
    with suppress(OSError):
        for listed in re.findall(r'"outputs": (\{[^{}]*\})', path.read_text(errors="replace")):
            for pair in re.findall(r'"(?:[^"\\]|\\.)*": "[0-9a-f]{64}"', listed):
                found += json.loads(f"{{{pair}}}").items()
    return found


def is_foreign(path: Path) -> bool:
    """Whether a file of a lock's name is someone else's. One that was cut short is still ours."""
    if not path.is_file():
        return path.exists()
    text = decode(path.read_bytes()).strip("\0 \r\n")
    return "mixloom-lock" not in text and not '{"format":"mixloom-lock"'.startswith(
        re.sub(r"\s", "", text)
    )


def owner_of(path: Path) -> Path | None:
    """The workflow that a lock file belongs to, if that is still there."""
    named = read_or_empty(path).get("workflow")
    return owner if named and (owner := (path.parent / named).resolve()).is_file() else None


def file_for(workflow: Path, folder: Path) -> Path:
    """Where a workflow's lock file is, in a folder that another may have used since."""
    if owner_of(folder / NAME) in (None, workflow.resolve()):
        return folder / NAME
    return spare_file(workflow, folder)


def spare_file(workflow: Path, folder: Path) -> Path:
    return folder / f"mixloom-{digest_of(_relative(workflow, folder))[:8]}.lock"


def _relative(path: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return path.resolve().as_posix()
