"""The lazy frames of polars and Dask, which are computed before any use."""

import itertools
from typing import Any

from mixloom.errors import ModelError, shorten

LAZY_CLASSES = {
    ("polars", "LazyFrame"),
    *itertools.product(("dask", "dask_expr"), ("DataFrame", "Series", "Index", "Scalar", "Array")),
}
"""By library and name, since most programs never import them."""
_CONTAINERS = (dict, list, tuple)


def is_lazy(cls: type) -> bool:
    """Whether the class is a lazy frame of polars, or of a frame, column or array of Dask."""
    return (cls.__module__.partition(".")[0], cls.__name__) in LAZY_CLASSES


def computed(value: Any) -> Any:
    """The value with each lazy frame computed, also inside a list or a dict."""
    if is_lazy(kind := type(value)):
        try:
            return value.collect() if kind.__name__ == "LazyFrame" else value.compute()
        except Exception as error:  # its query may run any code
            cause = shorten(str(error).partition("\n")[0], 200).rstrip(".")
            raise ModelError(
                f"this lazy frame cannot be computed: {type(error).__name__}: {cause}."
            ) from error
    if not _holds_lazy(value):
        return value
    if kind is dict:
        return {key: computed(item) for key, item in value.items()}
    return kind(map(computed, value))


def _holds_lazy(value: Any) -> bool:
    if type(value) not in _CONTAINERS:
        return False
    items = value.values() if isinstance(value, dict) else value
    kinds = set(map(type, items))
    is_nested = not kinds.isdisjoint(_CONTAINERS)
    return any(map(is_lazy, kinds)) or (is_nested and any(map(_holds_lazy, items)))
