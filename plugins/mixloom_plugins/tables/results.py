"""The `load` step: a result that another workflow wrote."""

from pathlib import Path
from typing import Any

import mixloom


def load(path: Path) -> Any:
    """A result that another workflow wrote, or a value saved by `mixloom.save`.

    Args:
        path: Its .json or .npy file.

    Example:
        >>> ml.save([1, 2], "pair.json")
        >>> ml.load("pair.json")
        [1, 2]
    """
    return mixloom.load(path)
