"""The `load` step: a result that another workflow wrote."""

from pathlib import Path
from typing import Any

import numpy as np

import mixloom
from mixloom import Table
from mixloom.kit import ModelError
from mixloom_plugins.tables.records import is_saved, parsed_json

_NOT_FINITE = ("inf", "-inf", "nan")


def load(path: Path) -> Any:
    """A result that another workflow wrote, or a value saved by `mixloom.save`.

    Args:
        path: Its .json or .npy file.
    """
    if path.suffix.lower() == ".npy":
        return _array_in(path)
    data = parsed_json(path)
    return mixloom.load(path) if is_saved(data) else _restored(data, path.parent)


def _array_in(path: Path) -> Any:
    try:
        return np.load(path, allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise ModelError(f"{path.name} cannot be read: {error}") from None


def _restored(data: Any, folder: Path) -> Any:
    """Plain JSON has no types: lists become arrays, and columns of one length a table."""
    match data:
        case {"file": str(name), **others} if not others and (folder / Path(name).name).is_file():
            beside = folder / Path(name).name
            return _array_in(beside) if beside.suffix == ".npy" else beside
        case {"pickled": str(kind), **others} if not others:
            raise ModelError(f"this {kind} was pickled, and only its own workflow's cache has it.")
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
