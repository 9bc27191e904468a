"""What a run would do, and why, from a record of what each step last depended on."""

import json
import re
from collections import ChainMap
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, NamedTuple

from mixloom.cache.sources import source_digest, source_parts
from mixloom.cache.store import Receipt, Store, root_of
from mixloom.errors import ignoring_warnings
from mixloom.files.access import write_atomically
from mixloom.files.digests import canonical, digest_of
from mixloom.tracking.reads import in_words, state_of
from mixloom.workflow.run.blocks import Blocks
from mixloom.workflow.run.runner import Outcome
from mixloom.workflow.run.study_lookup import StudyLookup, lookup_for
from mixloom.workflow.spec.graph import Workflow
from mixloom.workflow.spec.tasks import Task
from mixloom.workflow.spec.validation import validate

_PLUGIN, _READ = "the source of the plugin ", "read "


class Forecast(NamedTuple):
    status: Literal["cached", "will run", "may run"]
    reasons: list[str]


def remember(workflow: Workflow, outcomes: dict[str, Outcome], cache: Path) -> None:
    before = _history(workflow, cache)
    after = before | {
        name: each.ingredients | _found_in_running(each.receipt.plugins, each.receipt.reads)
        for name, each in outcomes.items()
        if each.receipt
    }
    if after != before:
        with suppress(OSError):  # without it, `plan` only gives fewer reasons
            write_atomically(_history_file(workflow, cache), canonical(after), durable=False)


def forecast(workflow: Workflow, names: Collection[str], cache: Path) -> dict[str, Forecast]:
    store, history = Store(None, cache), _history(workflow, cache)
    receipts: dict[str, Receipt] = {}
    forecasts = {}
    for stage in workflow.in_stages(names, receipts, lambda name: store.get(receipts[name].result)):
        if stage:
            validate(workflow)
        for name, task in stage.items():
            receipt, forecasts[name] = _forecast(task, receipts, store, history.get(name))
            if receipt:
                receipts[name] = receipt
    return {name: forecasts[name] for name in workflow.tasks if name in forecasts}


def _forecast(
    task: Task, receipts: dict[str, Receipt], store: Store, before: dict[str, Any] | None
) -> tuple[Receipt | None, Forecast]:
    waits = [other for other in task.upstream if other not in receipts]
    steps = waits if len(waits) == 1 else (re.sub(r"\[\w+=.*\]", "", each) for each in waits)
    listed = ", ".join(list(dict.fromkeys(steps))[:3])
    if task.problem:
        raise task.problem
    if task.deferred:
        return None, Forecast(
            "may run", [f"its instances are not known yet; it waits for {listed}"]
        )
    unknown = Receipt("", "", [], {}, [], 0.0)
    lookup = lookup_for(task, ChainMap(dict.fromkeys(waits, unknown), receipts), store)
    with ignoring_warnings():
        receipt = None if waits else lookup.by_recipe() or lookup.by_value()
    if receipt:
        return receipt, Forecast("cached", [])
    # Until its inputs are there, nothing is known of the files that they will name.
    unsettled = tuple(f"({name})" for name in task.expressions if waits)
    reasons = list(dict.fromkeys(_reasons(before, lookup.ingredients, unsettled)))
    if isinstance(lookup, StudyLookup) and not waits:
        done = Blocks(lookup, store).count_done
        reasons += [f"{done:,} of {len(lookup.numbers):,} replicates are cached"] * bool(done)
    if reasons or not waits:
        return None, Forecast("will run", reasons or ["its cached result is missing or damaged"])
    return None, Forecast("may run", [f"only if the result of {listed} changes"])


def _reasons(
    before: dict[str, Any] | None, now: dict[str, Any], unsettled: tuple[str, ...]
) -> Iterator[str]:
    if before is None:
        yield "it has not run before"
        return
    plugins = {name: source_digest(name) for name in _named(_PLUGIN, before)}
    now = now | _found_in_running(plugins, {key: state_of(key) for key in _named(_READ, before)})
    for label in dict.fromkeys([*now, *before]):
        old, new = before.get(label), now.get(label)
        is_awaited = label.startswith("the result of") and "" in (new or ())
        if old == new or is_awaited or label.endswith(unsettled):
            continue
        if label.startswith(_READ):
            label = in_words(label.removeprefix(_READ))
        versions = label.startswith("the version") and len(f"{old}{new}") < 40
        yield f"{label} changed" + f" from {old} to {new}" * versions


def _named(prefix: str, labels: Iterable[str]) -> list[str]:
    return [label.removeprefix(prefix) for label in labels if label.startswith(prefix)]


def _found_in_running(plugins: dict[str, Any], reads: dict[str, str]) -> dict[str, Any]:
    found = {_PLUGIN + name: digest for name, digest in plugins.items()}
    for name in plugins:
        parts = source_parts(name).items()
        found |= {label: state for label, state in parts if label != f"the file {name}"}
    return found | {_READ + key: state for key, state in reads.items()}


def _history_file(workflow: Workflow, cache: Path) -> Path:
    return root_of(cache) / "history" / f"{digest_of(workflow.path.name)[:16]}.json"


def _history(workflow: Workflow, cache: Path) -> dict[str, dict[str, Any]]:
    with suppress(OSError, ValueError):
        found = json.loads(_history_file(workflow, cache).read_bytes())
        if isinstance(found, dict) and all(isinstance(each, dict) for each in found.values()):
            return found
    return {}
