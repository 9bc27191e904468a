"""Recomputing a locked run without the cache, and comparing."""

import tempfile
from pathlib import Path
from typing import Any, Literal, NamedTuple

from mixloom.cache.sources import versions
from mixloom.cache.store import Store
from mixloom.workflow.results import lock
from mixloom.workflow.run.runner import Outcome, Runner
from mixloom.workflow.run.workers import Workers
from mixloom.workflow.spec.definition import read_workflow


class Verdict(NamedTuple):
    status: Literal["identical", "within tolerance", "different"]
    notes: list[str]


def verify(
    path: Path, rtol: float, file: Path | None = None
) -> tuple[dict[str, Verdict], list[str]]:
    """A verdict for each step with a result in the lock, and the libraries that have changed."""
    locked = lock.read(path)
    recorded = {name: each for name, each in locked["steps"].items() if each["result"]}
    workflow = read_workflow(file or path.parent / locked["workflow"], locked["set"])
    verdicts = dict.fromkeys(recorded, Verdict("different", ["the workflow no longer has it"]))
    with tempfile.TemporaryDirectory() as scratch:
        store, present = Store(Path(scratch)), [name for name in recorded if name in workflow.tasks]
        runner = Runner(workflow, store, Workers(store), lambda _: None, force=True)
        outcomes = runner.run(workflow.needed_for(present)) if present else {}
        verdicts |= {name: _judge(recorded[name], outcomes[name], store, rtol) for name in present}
    libraries = [
        f"{name} was {old}, and is {versions().get(name)}"
        for name, old in locked["libraries"].items()
        if versions().get(name) != old
    ]
    return verdicts, libraries


def _judge(recorded: dict[str, Any], outcome: Outcome, store: Store, rtol: float) -> Verdict:
    if outcome.receipt is None:
        return Verdict(
            "different",
            [outcome.failure.message if outcome.failure else "a step that it needs failed"],
        )
    found = lock.entry(outcome, store, {})
    notes = [
        f"the {noun} {name} changed"
        for part, noun in (
            ("arguments", "argument"),
            ("params", "param"),
            ("files", "file"),
            ("plugins", "plugin"),
        )
        for name in recorded[part] | found[part]
        if recorded[part].get(name) != found[part].get(name)
    ]
    if found["result"] == recorded["result"]:
        return Verdict("identical", notes)
    gap = lock.difference(recorded["fingerprint"], found["fingerprint"])
    size = f"relative difference {gap:.1e}" if gap < float("inf") else "its text or shape differs"
    return Verdict("within tolerance" if gap <= rtol else "different", [size, *notes])
