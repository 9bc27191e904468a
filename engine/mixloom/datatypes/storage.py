"""Values as JSON and back. Loading builds registered types only, and never imports or unpickles."""

import base64
import dataclasses
import json
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from pathlib import Path
from types import UnionType
from typing import Any, Protocol, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

from mixloom.errors import MixloomError, StorageError, shorten
from mixloom.files.access import write_atomically
from mixloom.files.parsing import array_in
from mixloom.registry import active_registry, import_definer_of

FORMAT_VERSION = 1
_INLINE = 64  # longer arrays go to the array store, when there is one

WHAT_CAN_BE_STORED = (
    "Use numbers, text, arrays, lists, dicts with text keys, tables, data frames, figures, "
    "distributions, or a class marked @mixloom.storable. A step may also return a Path, or be "
    "marked @mixloom.pickled."
)
_BUILT_IN_TYPES = ("array", "bytes", "complex", "dict", "tuple", "float")
_Class = TypeVar("_Class", bound=type)
_types: dict[str, Any] = {}
_TYPE_FIELD = "@type"  # stands for a field called type, since that key names the class
_stand_ins: dict[tuple[str, str], Callable[[Any], Any]] = {}


class Source(Protocol):
    def get_array(self, digest: str) -> np.ndarray[Any, Any]: ...
    def get_other(self, data: dict[str, Any]) -> Any: ...


class ArrayStore(Protocol):
    """Keeps what does not go into the JSON itself: long arrays, files and any other objects."""

    def put_array(self, array: np.ndarray[Any, Any], kind: np.dtype[Any]) -> str: ...
    def put_other(self, value: Any) -> dict[str, Any] | None: ...


def stands_in(module: str, name: str) -> Callable[[Callable[[Any], Any]], Callable[[Any], Any]]:
    """Register a function that makes a storable value of another library's object.

    The class is named and not imported, since most programs never need that library.
    """

    def register(convert: Callable[[Any], Any]) -> Callable[[Any], Any]:
        _stand_ins[module, name] = convert
        return convert

    return register


def stand_in_for(cls: type) -> Callable[[Any], Any] | None:
    names = ((each.__module__.partition(".")[0], each.__name__) for each in cls.__mro__)
    return next((_stand_ins[name] for name in names if name in _stand_ins), None)


def storable(name: str) -> Callable[[_Class], _Class]:
    """Let instances of a class be saved and cached, as the type `name`.

    A dataclass stores its fields. Any other class returns its constructor's keyword arguments
    from a method `_state`.

    Args:
        name: The type's name in stored files. Keep it, or those files will not load.

    Example:
        >>> from dataclasses import dataclass
        >>> @ml.storable("dose")
        ... @dataclass
        ... class Dose:
        ...     milligrams: float
        >>> ml.save(Dose(2.5), "dose.json")
    """

    def register(cls: _Class) -> _Class:
        if not cls.__module__.startswith(("mixloom.", "mixloom_plugins.")):
            import_definer_of(name)  # a built-in type comes first, whenever its plugin is used
        known = _types.get(name, cls)
        if known.__qualname__ != cls.__qualname__ or name in _BUILT_IN_TYPES:
            raise StorageError(f"the type name {name!r} is taken; {cls.__name__} needs another.")
        _types[name] = cls
        setattr(cls, "_stored_as", name)  # noqa: B010
        return cls

    return register


def stored_name(cls: type) -> str | None:
    """The name under which this very class is storable, if it is."""
    return vars(cls).get("_stored_as")


def state_of(value: Any) -> dict[str, Any]:
    if hasattr(value, "_state"):
        return dict(value._state())  # noqa: SLF001 (the hook that `storable` documents)
    return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}


def encode(value: Any, arrays: ArrayStore | None = None) -> Any:
    """The value as strict JSON data. Equal values give equal data, whatever their memory layout."""
    if isinstance(value, np.generic):
        value = np.asarray(value) if value.dtype.kind in "mM" else value.item()
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else {"type": "float", "value": repr(value)}
    if isinstance(value, complex):
        return {"type": "complex", "value": [encode(value.real), encode(value.imag)]}
    if isinstance(value, bytes):
        return {"type": "bytes", "value": base64.b64encode(value).decode()}
    if isinstance(value, np.ndarray):
        return _encode_array(value, arrays)
    if name := stored_name(type(value)):
        state = {key: encode(item, arrays) for key, item in state_of(value).items()}
        return {"type": name, **{_TYPE_FIELD if k == "type" else k: v for k, v in state.items()}}
    if isinstance(value, list):
        return [encode(item, arrays) for item in value]
    if isinstance(value, tuple):
        return {"type": "tuple", "items": encode(list(value), arrays)}
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return {"type": "dict", "items": {key: encode(item, arrays) for key, item in value.items()}}
    if convert := stand_in_for(type(value)):
        return encode(convert(value), arrays)
    if arrays is not None and (other := arrays.put_other(value)) is not None:
        return other
    raise StorageError(f"a {type(value).__name__} cannot be stored. {WHAT_CAN_BE_STORED}")


def can_be_stored(value: Any) -> bool:
    """Wherever it goes: with no help from pickles, or from the cache's copies of files."""
    try:
        encode(value, _Nowhere())
    except MixloomError:
        return False
    return True


class _Nowhere:
    """Spares that test the work of writing out long arrays."""

    def put_array(self, array: np.ndarray[Any, Any], kind: np.dtype[Any]) -> str:
        return ""

    def put_other(self, value: Any) -> None:
        return None


def decode(data: Any, arrays: Source | None = None) -> Any:
    if isinstance(data, list):
        return [decode(item, arrays) for item in data]
    if not isinstance(data, dict):
        return data
    match data["type"]:
        case "float":
            return float(data["value"])
        case "bytes":
            return base64.b64decode(data["value"])
        case "complex":
            return complex(*decode(data["value"]))
        case "tuple":
            return tuple(decode(data["items"], arrays))
        case "dict":
            return {key: decode(item, arrays) for key, item in data["items"].items()}
        case "array" if arrays is not None and "digest" in data:
            return arrays.get_array(data["digest"])
        case "@file" | "@pickle" if arrays is not None:
            return arrays.get_other(data)
        case "array":
            return np.array(decode(data["values"]), _DTYPES[data["dtype"]]).reshape(data["shape"])
    registry = active_registry()  # loading the plugins is what registers their types
    if data["type"] not in _types:
        import_definer_of(data["type"])
    if data["type"] not in _types:
        raise StorageError(f"no loaded plugin defines the type {data['type']!r}.")
    cls = _types[data["type"]]
    registry.note_use_of(cls)
    state = {key: decode(item, arrays) for key, item in data.items() if key != "type"}
    state = {"type" if key == _TYPE_FIELD else key: item for key, item in state.items()}
    if cls.__module__.startswith("mixloom") and (arrays is None or isinstance(arrays, _Beside)):
        _check_fields(cls, state)  # a saved file may have been edited, and the cache may not
    return restored(cls, state)


def _check_fields(cls: Any, state: dict[str, Any]) -> None:
    for name, annotation in _annotations_of(cls).items():
        if name in state and not _may_be(annotation, state[name]):
            found = shorten(repr(state[name]), 30)
            raise StorageError(f"damaged: the {name} of a {stored_name(cls)} cannot be {found}.")


@cache
def _annotations_of(cls: Any) -> dict[str, Any]:
    try:
        return get_type_hints(cls) | get_type_hints(getattr(cls, "_restore", cls.__init__))
    except (NameError, TypeError):  # one names a class that is imported only for type checkers
        return {}


def _may_be(annotation: Any, value: Any) -> bool:
    """In case of doubt, it may."""
    origin, inner = get_origin(annotation) or annotation, get_args(annotation)
    if origin in (Union, UnionType):
        return any(_may_be(each, value) for each in inner)
    if origin in (float, int, bool):
        return isinstance(value, int | float) or getattr(value, "shape", None) == ()
    if origin is np.ndarray:
        return isinstance(value, np.ndarray | int | float)
    if origin in (list, Sequence) and isinstance(value, list | tuple | np.ndarray):
        return (
            not inner or isinstance(value, np.ndarray) or all(_may_be(inner[0], x) for x in value)
        )
    if origin is Callable:
        return callable(value)
    is_ours = isinstance(origin, type) and origin.__module__.startswith("mixloom")
    if (is_ours and not getattr(origin, "_is_protocol", False)) or origin in (
        str,
        list,
        dict,
        type(None),
    ):
        return isinstance(value, origin)
    return True


def restored(cls: Any, state: dict[str, Any]) -> Any:
    return cls._restore(**state) if hasattr(cls, "_restore") else cls(**state)


_DTYPES: dict[str, Any] = {
    "bool": bool,
    "int": np.int64,
    "float": float,
    "complex": complex,
    "text": str,
}
_KINDS = {"b": "bool", "i": "int", "u": "int", "f": "float", "c": "complex", "U": "text"}


def _encode_array(array: np.ndarray[Any, Any], arrays: ArrayStore | None) -> dict[str, Any]:
    dtype = _KINDS.get(array.dtype.kind)
    too_large = array.dtype.kind == "u" and array.max(initial=0).item() >= 2**63
    if dtype is None or np.ma.is_masked(array) or too_large:
        if arrays is not None and (other := arrays.put_other(array)) is not None:
            return other
        if np.ma.is_masked(array):
            raise StorageError("a masked array cannot be stored; fill it, with NaN say.")
        raise StorageError(f"this array of {array.dtype} cannot be stored; use numbers or text.")
    if arrays is not None and array.size > _INLINE:
        kind = np.asarray(array.flat[:1], _DTYPES[dtype]).dtype
        return {"type": "array", "digest": arrays.put_array(np.asarray(array), kind)}
    array = np.asarray(array, _DTYPES[dtype], order="C")
    values = array.ravel().tolist()
    if dtype == "complex" or (dtype == "float" and not np.isfinite(array).all()):
        values = encode(values)
    return {"type": "array", "dtype": dtype, "shape": list(array.shape), "values": values}


def document(encoded: Any) -> str:
    """The text of a saved file."""
    whole = {"format": "mixloom", "version": FORMAT_VERSION, "value": encoded}
    return json.dumps(whole, indent=1, allow_nan=False) + "\n"


class _Beside:
    """A run writes a result's large arrays beside it, and names their files in place of digests."""

    def __init__(self, path: Path) -> None:
        self._folder = path.parent

    def get_array(self, digest: str) -> np.ndarray[Any, Any]:
        return array_in(self._folder / Path(digest).name)

    def get_other(self, data: dict[str, Any]) -> Any:
        raise StorageError("it holds an object that only the cache can keep.")


def save(value: Any, path: str | Path) -> None:
    """Write a distribution, a table or any other result of a step as versioned JSON.

    Args:
        value: What to write.
        path: The file, usually ending in .json. `load` reads it back.

    Example:
        >>> ml.save(ml.gamma(2), "law.json")
    """
    save_bytes(document(encode(value)).encode(), path)


def save_bytes(data: bytes, path: str | Path) -> None:
    try:
        write_atomically(Path(path), data)
    except OSError as error:
        raise StorageError(f"{path}: cannot be written: {error.strerror}.") from error


def from_document(whole: dict[str, Any], path: Path) -> Any:
    """The value in a saved file, given its parsed JSON."""
    try:
        if whole["version"] > FORMAT_VERSION:
            raise StorageError(f"format version {whole['version']} needs a newer Mixloom.")
        return decode(whole["value"], _Beside(path))
    except MixloomError as error:
        raise StorageError(f"{path}: {error}") from error
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise StorageError(f"{path}: damaged ({type(error).__name__}: {error}).") from error
