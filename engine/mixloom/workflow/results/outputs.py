"""Results as files in the output folder."""

import csv
import io
import json
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from mixloom import storage
from mixloom.cache.keys import digest, file_digest
from mixloom.cache.store import Receipt, Store
from mixloom.errors import StorageError
from mixloom.figure import Figure
from mixloom.files import write_atomically
from mixloom.table import Table
from mixloom.workflow.results import lock
from mixloom.workflow.run.runner import Outcome
from mixloom.workflow.spec.definition import Workflow
from mixloom.workflow.views import as_json, holds_distribution, parts


def write_outputs(
    workflow: Workflow, outcomes: dict[str, Outcome], store: Store, folder: Path
) -> None:
    """Each result and the lock file. What the last lock shows to be in place is left alone."""
    try:
        earlier = lock.read(folder / lock.NAME)["steps"]
    except StorageError:
        earlier = {}
    steps, inputs = {}, _inputs_in(folder, workflow)
    try:
        for name, outcome in outcomes.items():
            before = earlier.get(name, {})
            steps[name] = lock.entry(outcome, store, before)
            written = {
                file: sha
                for file, sha in before.get("outputs", {}).items()
                if Path(file).name == file
            }
            intact = {
                file: sha for file, sha in written.items() if _digest_or_none(folder / file) == sha
            }
            if written and intact == written and before["result"] == steps[name]["result"]:
                steps[name]["outputs"] = written
                continue
            files = _files(outcome.receipt, store) if outcome.receipt else ()
            steps[name]["outputs"] = _write(file_stem(name), files, folder, inputs)
            # An earlier result would pass for this run's.
            for stale in intact.keys() - steps[name]["outputs"].keys() - inputs:
                (folder / stale).unlink()
        text = lock.dumps(lock.header(workflow, folder) | {"steps": steps}).encode()
        if _digest_or_none(folder / lock.NAME) != digest(text):
            write_atomically(folder / lock.NAME, text)
    except OSError as error:
        raise StorageError(f"{folder}: cannot be written: {error.strerror}.") from error


def file_stem(name: str) -> str:
    """A matrix's values may be any text, so unless they are plain, a digest keeps them apart."""
    title, _, values = name.partition("[")
    if re.fullmatch(r"[a-z0-9_=,.+\]-]{0,80}", values):
        return name
    safe = re.sub(r"[^A-Za-z0-9_=,+-]+", "_", values[:-1])[:60]
    return f"{title}[{safe}-{digest(name.encode())[:8]}]"


def _inputs_in(folder: Path, workflow: Workflow) -> set[str]:
    tasks = (each for task in workflow.tasks.values() for each in task.parts)
    paths = {workflow.path, *(path for task in tasks for path in task.paths.values())}
    return {path.name for path in map(Path.resolve, paths) if path.parent == folder.resolve()}


def _write(
    stem: str, files: Iterable[tuple[str, bytes]], folder: Path, inputs: set[str]
) -> dict[str, str]:
    written = {}
    for suffix, data in files:
        # Some file systems ignore letter case.
        if (name := stem + suffix).casefold() in map(str.casefold, inputs):
            raise StorageError(
                f"{folder / name} is an input, and a result would overwrite it. "
                "Rename the step, or choose another folder for the results."
            )
        write_atomically(folder / name, data, durable=False)
        written[name] = digest(data)
    return written


def _digest_or_none(path: Path) -> str | None:
    try:
        return file_digest(path)
    except OSError:
        return None


def _files(receipt: Receipt, store: Store) -> Iterator[tuple[str, bytes]]:
    shown = store.get(receipt.view)
    if holds_distribution(shown):
        yield ".json", storage.document(_inlined(store.get_encoded(receipt.result), store)).encode()
    elif not isinstance(shown, Figure):
        yield ".json", json.dumps(as_json(shown), allow_nan=False).encode() + b"\n"
    for path, part in parts(shown):
        suffix = "".join("." + re.sub(r"[^\w-]", "_", name)[:60] for name in path)
        if isinstance(part, Table):
            yield f"{suffix}.csv", as_csv(part).encode()
        elif isinstance(part, Figure):
            yield f"{suffix}.{part.format}", part.data


def _inlined(encoded: Any, store: Store) -> Any:
    """The stored form with its arrays written out, as `save` would write it."""
    if isinstance(encoded, list):
        return [_inlined(item, store) for item in encoded]
    if not isinstance(encoded, dict):
        return encoded
    if encoded.get("type") == "array" and "digest" in encoded:
        return storage.encode(store.get_array(encoded["digest"]))
    return {key: _inlined(item, store) for key, item in encoded.items()}


def as_csv(table: Table) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_inert, table))
    columns = (
        map(_inert, c.tolist()) if c.dtype.kind == "U" else c.tolist() for c in table.values()
    )
    writer.writerows(zip(*columns, strict=True))
    return text.getvalue()


def _inert(cell: str) -> str:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{cell}" if cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell
