"""Reading back what `save` or a workflow wrote."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from mixloom.datatypes.storage import from_document
from mixloom.datatypes.table import Table
from mixloom.errors import ModelError, StorageError
from mixloom.files.parsing import array_in, parsed_json

_NOT_FINITE = ("inf", "-inf", "nan")
# Past any byte-order mark, and the zeros of UTF-16.
_JSON_START = re.compile(rb'[\s\0\xef\xbb\xbf\xfe\xff]*([-{["\dtfnNI]|\Z)')


def load(path: str | Path) -> Any:
    """Read what `save` wrote, in any release; or a result of a workflow, from its .json or .npy.

    Plain JSON has no types: its lists become arrays, and columns of one length a table.

    Args:
        path: The file.

    Example:
        >>> ml.save(ml.gamma(2), "law.json")
        >>> print(ml.load("law.json").mean())
        2.0
    """
    path = Path(path)
    try:
        with path.open("rb") as file:
            start = file.read(100)
        if path.suffix.lower() == ".npy" or start.startswith(b"\x93NUMPY"):
            return array_in(path)
        if not _JSON_START.match(start):
            raise StorageError(
                f"{path.name} is neither JSON nor .npy. For a table, use read_table."
            )
        data = parsed_json(path)
        if isinstance(data, dict) and data.get("format") == "mixloom":
            return from_document(data, path)
        return _restored(data, path.parent)
    except OSError as error:
        raise StorageError(f"{error.filename}: cannot be read: {error.strerror}.") from error
    except RecursionError:
        raise StorageError(f"{path.name} is nested too deeply.") from None
    except ModelError as error:
        raise StorageError(str(error)) from None


def _restored(data: Any, folder: Path) -> Any:
    match data:
        case {"file": str(name), **others} if not others and (folder / Path(name).name).is_file():
            beside = folder / Path(name).name
            return array_in(beside) if beside.suffix == ".npy" else beside
        case {"pickled": str(kind), **others} if not others:
            raise StorageError(
                f"this {kind} was pickled, and only its own workflow's cache has it."
            )
        case dict():
            items = {key: _restored(item, folder) for key, item in data.items()}
            shapes = {getattr(item, "shape", ()) for item in items.values()}
            return Table(items) if [len(shape) for shape in shapes] == [1] else items
        case list() if all(isinstance(item, str) for item in data) and set(data) - {*_NOT_FINITE}:
            return np.array(data)
        case list():
            values = [_restored(item, folder) for item in data]
            numeric = all(isinstance(item, int | float | np.ndarray) for item in values)
            return np.array(values) if numeric and len(set(map(np.shape, values))) == 1 else values
    return float(data) if data in _NOT_FINITE else data
