"""Following the imports of a user's code, and reloading any module that is older than its file.

An import of a module that is already loaded raises no audit event. So while something is being
recorded, imports go through a wrapper, which adds the footprint that the module had when it was
loaded. For a module that was loaded before anyone watched, that footprint is read from its source.
"""

import builtins
import importlib
import importlib.util
import inspect
import os
import sys
import threading
import types
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib.abc import MetaPathFinder
from pathlib import Path
from types import ModuleType
from typing import Any
from weakref import WeakKeyDictionary

from mixloom.tracking import helpers
from mixloom.tracking.code import changed_since_start, is_installed, is_library, read_source
from mixloom.tracking.reads import (
    Footprint,
    Surroundings,
    current_recording,
    is_current,
    note_link,
    recorded,
    state_of,
    unrecorded,
)

ONE_AT_A_TIME = threading.RLock()
"""Imports, audit hooks and warnings belong to the whole process, so its threads take turns."""
_OUTDATED = "outdated"
_ABSENT = ("module:", "importable:")
_MACHINERY = ("importlib", "_frozen_importlib", "pkgutil", "mixloom.tracking")
_plain_readlink = os.readlink
_footprints: WeakKeyDictionary[ModuleType, Footprint] = WeakKeyDictionary()
_under_way: list[list[str]] = []
_plain_import, _plain_import_module = builtins.__import__, importlib.import_module


@contextmanager
def watched(surroundings: Surroundings | None = None) -> Iterator[Footprint]:
    """Collect all that is loaded and read meanwhile."""
    global _plain_import, _plain_import_module, _plain_readlink
    with ONE_AT_A_TIME:
        before = builtins.__import__, importlib.import_module, os.readlink
        if before[0] is not _import:
            _plain_import, _plain_import_module, _plain_readlink = before
        builtins.__import__, importlib.import_module = _import, _import_module
        os.readlink = _readlink
        sys.meta_path.append(last := _Absences())
        try:
            with _eager_imports(), recorded(surroundings) as recording:
                yield recording.footprint
        finally:
            builtins.__import__, importlib.import_module, os.readlink = before
            sys.meta_path.remove(last)


def _readlink(path: Any, **options: Any) -> Any:
    target = _plain_readlink(path, **options)
    if not options:
        note_link(path)
    return target


class _Absences(MetaPathFinder):
    """The last finder. It sees each module that is not there, which the code may go on without."""

    def __init__(self) -> None:
        self._usual_places = list(sys.path)

    def find_spec(self, fullname: str, path: Any, target: Any = None) -> None:
        frame = inspect.currentframe()
        while frame and frame.f_globals.get("__name__", "").startswith(_MACHINERY):
            frame = frame.f_back
        if not (frame and _user_file(frame.f_globals) and (recording := current_recording())):
            return
        places = (
            [each for each in sys.path if each not in self._usual_places] if path is None else path
        )
        keys = [f"importable:{Path(each, fullname.rpartition('.')[2])}" for each in places]
        recording.add(
            {key: state_of(key) for key in keys + [f"module:{fullname}"] * (path is None)}
        )


@contextmanager
def _eager_imports() -> Iterator[None]:
    """A lazy import (PEP 810) would count only for the first step that uses it."""
    if sys.version_info < (3, 15):
        yield
        return
    outer = sys.get_lazy_imports_filter()

    def may_be_lazy(importer: str, *imported: Any) -> bool:
        scope = getattr(sys.modules.get(importer), "__dict__", {})
        return _user_file(scope) is None and (outer is None or outer(importer, *imported))

    sys.set_lazy_imports_filter(may_be_lazy)
    try:
        yield
    finally:
        sys.set_lazy_imports_filter(outer)


def _has_pending_imports(module: ModuleType) -> bool:
    lazy = getattr(types, "LazyImportType", None)
    return any(type(value) is lazy for value in vars(module).values())


def imported(names: list[str], load: Callable[[], Any], importer: Path | None = None) -> Any:
    """load(), which imports the named modules; with their footprints added to the recording."""
    recording = current_recording()
    assert recording is not None
    names = list(dict.fromkeys(each for name in names for each in _with_parents(name)))
    with unrecorded():
        for name in names:
            module = sys.modules.get(name)
            if module is None or not _file_of(module) or _is_loading(module):
                continue
            if helpers.is_rival(name, importer) or not is_current(footprint_of(module)):
                helpers.forget(name)
        helpers.prefer(importer)
    new = [name for name in names if name not in sys.modules]
    with recorded() as inner:
        _under_way.append(new)
        try:
            return load()
        except ModuleNotFoundError as error:  # perhaps one that a library needs
            if error.name and "." not in error.name:
                recording.add({(key := f"module:{error.name}"): state_of(key)})
            raise
        finally:
            _under_way.remove(new)
            with unrecorded():
                for module in filter(None, map(sys.modules.get, new)):
                    if _file_of(module):
                        _footprints.setdefault(module, _own_code(module) | inner.footprint)
                        recording.add(inner.footprint)
                recording.add(_footprint_of_names(names))
                recording.add({k: v for k, v in inner.footprint.items() if k.startswith(_ABSENT)})


def footprint_of(module: ModuleType) -> Footprint:
    if module not in _footprints:
        if _is_loading(module):
            return _own_code(module)
        _footprints[module] = _from_source(module)
    return _footprints[module]


def _import(
    name: str,
    globals: Mapping[str, Any] | None = None,
    locals: Mapping[str, Any] | None = None,
    fromlist: Iterable[str] | None = (),
    level: int = 0,
) -> Any:
    def load() -> Any:
        return _plain_import(name, globals, locals, fromlist, level)  # type: ignore[arg-type]

    scope = globals or sys._getframe(1).f_globals  # noqa: SLF001
    if (importer := _user_file(scope)) is None:
        return imported([name], load) if not level and _is_users(name) else load()
    whole = _absolute(name, level, scope.get("__package__"))
    return imported([whole, *(f"{whole}.{item}" for item in fromlist or ())], load, importer)


def _import_module(name: str, package: str | None = None) -> Any:
    importer = _user_file(sys._getframe(1).f_globals)  # noqa: SLF001
    if importer is None and not _is_users(name):
        return _plain_import_module(name, package)
    whole = _absolute(name.lstrip("."), len(name) - len(name.lstrip(".")), package)
    return imported([whole], lambda: _plain_import_module(name, package), importer)


def _is_users(name: str) -> bool:
    """Whether it is a module of the user's, which a library asks for: pickle, say."""
    return name in sys.modules and bool(_file_of(sys.modules[name])) and bool(current_recording())


def _user_file(scope: Mapping[str, Any]) -> Path | None:
    file = scope.get("__file__")
    if not isinstance(file, str) or is_installed(file) or current_recording() is None:
        return None
    return Path(file)


def _absolute(name: str, level: int, package: str | None) -> str:
    with suppress(ImportError):
        return importlib.util.resolve_name("." * level + name, package)
    return ""


def _with_parents(name: str) -> list[str]:
    parts = name.split(".")
    return [".".join(parts[:count]) for count in range(1, len(parts) + 1)]


def _file_of(module: ModuleType) -> Path | None:
    """That of a user's module which can be loaded again."""
    file = getattr(module, "__dict__", {}).get("__file__")
    is_own = isinstance(file, str) and file.endswith(".py") and not is_installed(file)
    if not is_own or module.__name__ == "__main__" or helpers.is_plugin_file(module):
        return None
    return None if module.__spec__ is None else Path(str(file))


def _is_loading(module: ModuleType) -> bool:
    """A package counts as long as the import that brought it in goes on."""
    is_running = getattr(getattr(module, "__spec__", None), "_initializing", False)
    return bool(is_running) or any(module.__name__ in names for names in _under_way)


def _own_code(module: ModuleType) -> Footprint:
    return {(key := f"code:{module.__file__}"): state_of(key)}


def _footprint_of_names(names: Iterable[str]) -> Footprint:
    found: Footprint = {}
    for name in names:
        module = sys.modules.get(name)
        file = getattr(module, "__dict__", {}).get("__file__")
        if module is not None and _file_of(module):
            found = footprint_of(module) | found
        elif isinstance(file, str) and is_library(top := name.partition(".")[0]):
            key = f"library:{top}" if is_installed(file) else f"file:{file}"
            found[key] = state_of(key)
    return found


def _from_source(first: ModuleType) -> Footprint:
    """Of a module and all that it imports. A file that may have changed since counts as changed."""
    found: Footprint = {}
    pending = [first]
    while pending:
        module = pending.pop()
        file = _file_of(module)
        if file is None or (key := f"code:{file}") in found:
            continue
        found |= _footprints.get(module, {})
        if module in _footprints:
            continue
        must_reload = changed_since_start(file) or _has_pending_imports(module)
        found[key] = _OUTDATED if must_reload else state_of(key)
        with suppress(OSError):
            for level, name, at_top in read_source(file.read_bytes()).imports:
                names = _with_parents(_absolute(name, level, module.__package__)) if at_top else []
                loaded = [each for each in names if each in sys.modules]
                pending += [sys.modules[each] for each in loaded]
                found |= _footprint_of_names(n for n in loaded if not _file_of(sys.modules[n]))
    return found
