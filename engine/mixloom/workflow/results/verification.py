"""Recomputing a locked run without the cache, and comparing."""

import re
import tempfile
from pathlib import Path
from typing import Any, Literal, NamedTuple

from mixloom.cache.sources import environment, versions
from mixloom.cache.store import Store
from mixloom.errors import StorageError
from mixloom.tracking.reads import in_words
from mixloom.workflow.results import lock
from mixloom.workflow.results.fingerprints import difference, without_additions
from mixloom.workflow.run.runner import Observer, Outcome, Runner
from mixloom.workflow.run.workers import Workers
from mixloom.workflow.spec.definition import read_workflow


class Verdict(NamedTuple):
    status: Literal["identical", "within tolerance", "different"]
    notes: list[str]


def verify(
    path: Path, rtol: float, file: Path | None = None
) -> tuple[dict[str, Verdict], list[str]]:
    """A verdict for each step with a result in the lock, and notes on what else has changed."""
    locked = lock.read(path)
    recorded = {name: each for name, each in locked["steps"].items() if each["result"]}
    if not recorded:
        raise StorageError(f"{path} records no result, so there is nothing to compare.")
    seed = locked["seed"] if locked.get("reseeded") else None
    workflow = read_workflow(file or path.parent / locked["workflow"], locked["set"], seed)
    verdicts = dict.fromkeys(recorded, Verdict("different", ["the workflow no longer has it"]))
    unknown = {_step_of(name) for name, task in workflow.tasks.items() if task.deferred}
    wanted = recorded.keys() & workflow.tasks | set(map(_step_of, recorded)) & unknown
    with tempfile.TemporaryDirectory() as scratch:
        store = Store(Path(scratch))
        runner = Runner(workflow, store, Workers(store), Observer(), force=True)
        outcomes = runner.run(wanted) if wanted else {}
        for name in recorded.keys() & outcomes:
            found = lock.entry(outcomes[name], store, {}, outcomes, path.parent)
            line, notes = recorded[name], []
            if _may_have_grown(locked, line, found) and (
                trimmed := without_additions(found["result"], store, line["fingerprint"])
            ):
                found["fingerprint"], new = trimmed
                notes = [f"{each.in_words()} is new" for each in new if each.name[:1] != "_"]
            verdicts[name] = _judge(line, found, outcomes[name], rtol)
            verdicts[name].notes.extend(dict.fromkeys(notes))
    titles = {name.partition("[")[0] for name in recorded}
    unlocked = (name for name, task in workflow.tasks.items() if task.title in titles)
    notes = [f"{name} is not in the lock file" for name in unlocked if name not in locked["steps"]]
    notes += [
        f"{name} was {old}, and is {versions().get(name)}"
        for name, old in locked["libraries"].items()
        if versions().get(name) != old
    ]
    return verdicts, notes


def _may_have_grown(
    locked: dict[str, Any], recorded: dict[str, Any], found: dict[str, Any]
) -> bool:
    """Another release may add fields and columns. Two checkouts of one differ in their code."""
    if not found["result"]:
        return False
    is_other_release = (
        locked["libraries"].get("mixloom") != versions()["mixloom"]
        or locked.get("engine") != environment()["mixloom"]
    )
    structures = (each["fingerprint"]["structure"] for each in (recorded, found))
    return is_other_release and len(set(structures)) > 1


def _step_of(instance: str) -> str:
    return re.split(r"[\[.]", instance)[0]


def _judge(
    recorded: dict[str, Any], found: dict[str, Any], outcome: Outcome, rtol: float
) -> Verdict:
    if outcome.receipt is None:
        return Verdict(
            "different",
            [outcome.failure.message if outcome.failure else "a step that it needs failed"],
        )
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
    reads = found.get("reads", {})
    notes += [
        f"{in_words(key)} changed"
        for key, state in recorded.get("reads", {}).items()
        if reads.get(key) != state
    ]
    if found["result"] == recorded["result"]:
        return Verdict("identical", notes)
    gap = difference(recorded["fingerprint"], found["fingerprint"])
    size = f"relative difference {gap:.1e}" if gap < float("inf") else "its text or shape differs"
    return Verdict("within tolerance" if gap <= rtol else "different", [size, *notes])
