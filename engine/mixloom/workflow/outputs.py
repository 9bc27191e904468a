"""Results as files in the output folder."""

import csv
import io
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mixloom import storage
from mixloom.cache.store import Receipt, Store
from mixloom.errors import StorageError
from mixloom.files import write_atomically
from mixloom.table import Table
from mixloom.workflow.runner import Outcome
from mixloom.workflow.views import as_json, holds_distribution, parts


def write_outputs(outcomes: dict[str, Outcome], store: Store, folder: Path) -> None:
    try:
        for name, outcome in outcomes.items():
            if outcome.receipt is None:  # an earlier run's result would pass for this one's
                for stale in (folder / f"{name}.json", *folder.glob(f"{name}.*csv")):
                    stale.unlink(missing_ok=True)
                continue
            for suffix, text in _files(outcome.receipt, store):
                path, data = folder / f"{name}{suffix}", text.encode()
                if not (path.is_file() and path.read_bytes() == data):
                    write_atomically(path, data)
    except OSError as error:
        raise StorageError(f"{folder}: cannot be written: {error.strerror}.") from error


def _files(receipt: Receipt, store: Store) -> Iterator[tuple[str, str]]:
    shown = store.get(receipt.view)
    if holds_distribution(shown):
        yield ".json", storage.document(_inlined(store.get_encoded(receipt.result), store))
    else:
        yield ".json", json.dumps(as_json(shown), allow_nan=False) + "\n"
    tables = [(path, part) for path, part in parts(shown) if isinstance(part, Table)]
    for path, table in tables:
        yield (
            "".join("." + re.sub(r"[^\w-]", "_", name)[:60] for name in path) + ".csv",
            as_csv(table),
        )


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
