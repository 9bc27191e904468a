"""The lock file: what a run was made from and what it gave, so that it can be reproduced."""

import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mixloom.cache.keys import digest_of
from mixloom.cache.sources import environment, versions
from mixloom.cache.store import Store
from mixloom.errors import StorageError
from mixloom.files import decode
from mixloom.workflow.run.runner import Outcome
from mixloom.workflow.spec.definition import Workflow
from mixloom.workflow.views import as_json

FORMAT_VERSION = 1
NAME = "mixloom.lock"
_MOST_NUMBERS = 2000


def header(workflow: Workflow, folder: Path) -> dict[str, Any]:
    try:
        path = Path(os.path.relpath(workflow.path.resolve(), folder.resolve()))
    except ValueError:  # on another drive
        path = workflow.path.resolve()
    return {
        "format": "mixloom-lock",
        "version": FORMAT_VERSION,
        "workflow": path.as_posix(),
        "set": workflow.overrides,
        "seed": workflow.seed,
        "libraries": versions(),
        "engine": environment()["mixloom"],
    }


def entry(outcome: Outcome, store: Store, earlier: dict[str, Any]) -> dict[str, Any]:
    task, receipt = outcome.task, outcome.receipt
    first = task.parts[0]
    arguments = {name: each.spelling for name, each in first.expressions.items()} | first.literals
    found: dict[str, Any] = {"use": task.step.name, "arguments": arguments}
    found["params"] = {
        name: task.params.expression(name).spelling for name in sorted(task.used_params)
    }
    if receipt is None:
        return found | {"result": None}
    files = {
        label: value
        for label, value in outcome.ingredients.items()
        if label.startswith("the file ")
    }
    same = earlier.get("result") == receipt.result and "fingerprint" in earlier
    return found | {
        "files": {label.removeprefix("the file "): digest for label, digest in files.items()},
        "plugins": receipt.plugins,
        "warnings": receipt.warnings,
        "result": receipt.result,
        "fingerprint": earlier["fingerprint"] if same else fingerprint(receipt.result, store),
    }


def dumps(lock: dict[str, Any]) -> str:
    """One line for each step, so that version control shows which changed."""
    head = json.dumps({key: value for key, value in lock.items() if key != "steps"}, indent=1)
    steps = (f"  {json.dumps(name)}: {json.dumps(each)}" for name, each in lock["steps"].items())
    return head[:-2] + ',\n "steps": {\n' + ",\n".join(steps) + "\n }\n}\n"


def read(path: Path) -> dict[str, Any]:
    try:
        lock = json.loads(decode(path.read_bytes()))
        if lock["format"] == "mixloom-lock" and lock["version"] > FORMAT_VERSION:
            raise StorageError(f"{path}: lock format {lock['version']} needs a newer Mixloom.")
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


def fingerprint(result: str, store: Store) -> dict[str, Any]:
    """A result's numbers, and a digest of the rest. Many numbers are summed in blocks."""
    skeleton: list[Any] = []
    numbers = np.concatenate([np.empty(0), *_numbers(store.get_encoded(result), store, skeleton)])
    if numbers.size > _MOST_NUMBERS:
        skeleton.append(np.flatnonzero(~np.isfinite(numbers)).tolist())
        numbers = np.where(np.isfinite(numbers), numbers, 0.0)
        starts = np.linspace(0, numbers.size, _MOST_NUMBERS // 2, endpoint=False).astype(int)
        numbers = np.append(
            *(np.add.reduceat(np.maximum(sign * numbers, 0), starts) for sign in (1, -1))
        )
    return {"structure": digest_of(skeleton), "numbers": as_json(numbers)}


def _numbers(encoded: Any, store: Store, skeleton: list[Any]) -> Iterator[np.ndarray[Any, Any]]:
    if isinstance(encoded, float):
        yield np.array([encoded])
    elif isinstance(encoded, dict) and encoded.get("type") == "array" and "digest" in encoded:
        array = store.get_array(encoded["digest"])
        skeleton.append(array.shape if array.dtype.kind in "fc" else encoded["digest"])
        if array.dtype.kind in "fc":
            yield array.ravel().view(float)
    elif isinstance(encoded, list | dict):
        skeleton.append(list(encoded) if isinstance(encoded, dict) else len(encoded))
        for item in encoded.values() if isinstance(encoded, dict) else encoded:
            yield from _numbers(item, store, skeleton)
    else:
        skeleton.append(encoded)


def difference(recorded: dict[str, Any], found: dict[str, Any]) -> float:
    """The largest relative difference between two fingerprints."""
    old, new = (np.array(each["numbers"], float) for each in (recorded, found))
    if recorded["structure"] != found["structure"] or old.shape != new.shape:
        return np.inf
    differ = (old != new) & ~(np.isnan(old) & np.isnan(new))
    with np.errstate(all="ignore"):
        gaps = np.abs(old - new)[differ] / np.maximum(np.abs(old), np.abs(new))[differ]
    return float(np.nan_to_num(gaps, nan=np.inf, posinf=np.inf).max(initial=0.0))
