"""What a run would do, and why, from a record of what each step last depended on."""

import json
import warnings
from collections import ChainMap
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, NamedTuple

from mixloom.cache.keys import canonical, digest_of
from mixloom.cache.store import Receipt, Store, root_of
from mixloom.files import write_atomically
from mixloom.workflow.run.execution import source_digest
from mixloom.workflow.run.lookup import Lookup
from mixloom.workflow.run.runner import Outcome
from mixloom.workflow.spec.definition import Workflow
from mixloom.workflow.spec.tasks import Task
from mixloom.workflow.spec.validation import validate


class Forecast(NamedTuple):
    status: Literal["cached", "will run", "may run"]
    reasons: list[str]


def remember(workflow: Workflow, outcomes: dict[str, Outcome], cache: Path) -> None:
    before = _history(workflow, cache)
    after = before | {
        name: each.ingredients | _plugin_ingredients(each.receipt.plugins)
        for name, each in outcomes.items()
        if each.receipt
    }
    if after != before:
        with suppress(OSError):  # without it, `plan` only gives fewer reasons
            write_atomically(_history_file(workflow, cache), canonical(after), durable=False)


def forecast(workflow: Workflow, tasks: dict[str, Task], cache: Path) -> dict[str, Forecast]:
    validate(workflow)
    store, history = Store(None, cache), _history(workflow, cache)
    receipts: dict[str, Receipt] = {}
    forecasts = {}
    for name, task in tasks.items():
        waits = [other for other in task.upstream if other not in receipts]
        unknown = Receipt("", "", [], {}, [], 0.0)
        lookup = Lookup(task, ChainMap(dict.fromkeys(waits, unknown), receipts), store)
        with warnings.catch_warnings(action="ignore"):
            receipt = None if waits else lookup.by_recipe() or lookup.by_value()
        if receipt:
            receipts[name], forecasts[name] = receipt, Forecast("cached", [])
            continue
        reasons = list(_reasons(history.get(name), lookup.ingredients))
        if reasons or not waits:
            forecasts[name] = Forecast(
                "will run", reasons or ["its cached result is missing or damaged"]
            )
        else:
            forecasts[name] = Forecast(
                "may run", [f"only if the result of {', '.join(waits[:3])} changes"]
            )
    return forecasts


def _reasons(before: dict[str, Any] | None, now: dict[str, Any]) -> Iterator[str]:
    if before is None:
        yield "it has not run before"
        return
    plugins = [label.removeprefix(_PLUGIN) for label in before if label.startswith(_PLUGIN)]
    now = now | _plugin_ingredients({name: source_digest(name) for name in plugins})
    for label in dict.fromkeys([*now, *before]):
        old, new = before.get(label), now.get(label)
        if old != new and not (label.startswith("the result of") and "" in (new or ())):
            versions = label.startswith("the version") and len(f"{old}{new}") < 40
            yield f"{label} changed" + f" from {old} to {new}" * versions


_PLUGIN = "the source of the plugin "


def _plugin_ingredients(digests: dict[str, Any]) -> dict[str, Any]:
    return {_PLUGIN + name: digest for name, digest in digests.items()}


def _history_file(workflow: Workflow, cache: Path) -> Path:
    return root_of(cache) / "history" / f"{digest_of(workflow.path.name)[:16]}.json"


def _history(workflow: Workflow, cache: Path) -> dict[str, dict[str, Any]]:
    with suppress(OSError, ValueError):
        found = json.loads(_history_file(workflow, cache).read_bytes())
        if isinstance(found, dict) and all(isinstance(each, dict) for each in found.values()):
            return found
    return {}
