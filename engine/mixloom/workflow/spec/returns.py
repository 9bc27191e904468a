"""Whether a step's return annotation rules out that its result can be stored."""

import types
import typing
from collections.abc import Mapping
from pathlib import PurePath
from typing import Annotated, Any, get_args, get_origin

import numpy as np

from mixloom.datatypes.storage import stand_in_for, stored_name

_PLAIN = (type(None), int, float, complex, str, bytes, list, tuple, dict)
_STORED = (*_PLAIN, Mapping, np.ndarray, np.generic, PurePath)


def unstorable_part(annotation: Any) -> str | None:
    """The name of what cannot be stored. In case of doubt there is none."""
    origin, inner = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return unstorable_part(inner[0])
    if origin in (typing.Union, types.UnionType):
        parts = [unstorable_part(each) for each in inner if each is not type(None)]
        return parts[0] if all(parts) else None
    if origin is dict and inner[:1] in ((int,), (float,)):
        return "dict whose keys are numbers"
    if origin in (list, tuple, dict):
        return next(filter(None, map(unstorable_part, inner)), None)
    cls = origin or annotation
    return cls.__name__ if isinstance(cls, type) and not _may_be_stored(cls) else None


def _may_be_stored(cls: type) -> bool:
    if cls is Any or getattr(cls, "_is_protocol", False):
        return True
    if issubclass(cls, _STORED) or any(issubclass(plain, cls) for plain in _PLAIN):
        return True
    heirs: list[type] = type.__subclasses__(cls)
    return bool(stored_name(cls) or stand_in_for(cls)) or any(map(_may_be_stored, heirs))
