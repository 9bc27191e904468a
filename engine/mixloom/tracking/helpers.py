"""Plugin files, and the modules beside them. Each plugin folder may have its own `utils.py`."""

import hashlib
import sys
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import module_from_spec
from pathlib import Path
from types import ModuleType
from typing import Any

_PLUGIN_PREFIX = "_plugin_"


class _HelperFinder(MetaPathFinder):
    """Finds the modules in the plugin folders, the importer's own first."""

    def __init__(self) -> None:
        self.folders: list[str] = []
        self.found: set[str] = set()

    def find_spec(self, fullname: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if path is not None or fullname in sys.stdlib_module_names or self.is_elsewhere(fullname):
            return None
        if (spec := PathFinder.find_spec(fullname, self.folders)) is not None:
            self.found.add(fullname)
        return spec

    def is_elsewhere(self, name: str) -> bool:
        """A stray file beside a plugin must not shadow a library."""
        elsewhere = [entry for entry in sys.path if str(Path(entry).resolve()) not in self.folders]
        spec = PathFinder.find_spec(name, elsewhere)
        return spec is not None and spec.origin is not None


_finder = _HelperFinder()


def start_afresh() -> None:
    """Each run imports the helpers again, from its own plugins' folders."""
    for name in _finder.found:
        forget(name)
    _finder.found.clear()
    _finder.folders.clear()
    PathFinder.invalidate_caches()


def import_plugin_file(path: Path) -> ModuleType:
    if _finder not in sys.meta_path:
        sys.meta_path.insert(0, _finder)
    _finder.folders = list(dict.fromkeys([str(path.parent), *_finder.folders]))
    name = _PLUGIN_PREFIX + hashlib.sha256(bytes(path)).hexdigest()[:12]
    spec = ModuleSpec(name, SourceFileLoader(name, str(path)), origin=str(path))
    module = sys.modules[name] = module_from_spec(spec)
    module.__file__ = str(path)
    # The loader itself would trust cached bytecode, which can miss a quick edit.
    exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), module.__dict__)
    return module


def is_plugin_file(module: ModuleType) -> bool:
    return module.__name__.startswith(_PLUGIN_PREFIX)


def prefer(importer: Path | None) -> None:
    if folder := _folder_of(importer):
        _finder.folders = list(dict.fromkeys([folder, *_finder.folders]))


def is_rival(name: str, importer: Path | None) -> bool:
    """Whether the module that is loaded under this name is not the importer's own helper."""
    if "." in name or not (folder := _folder_of(importer)):
        return False
    own = PathFinder.find_spec(name, [folder])
    if own is None or own.origin is None or _finder.is_elsewhere(name):
        return False
    return Path(own.origin) != Path(str(sys.modules[name].__file__)).resolve()


def forget(name: str) -> None:
    """So that the next import loads the module again, and any inside it."""
    parent, _, last = name.rpartition(".")
    if getattr(sys.modules.get(parent), last, None) is sys.modules.get(name, name):
        delattr(sys.modules[parent], last)
    for each in [each for each in sys.modules if f"{each}.".startswith(f"{name}.")]:
        del sys.modules[each]


def _folder_of(importer: Path | None) -> str | None:
    inside = (each for each in _finder.folders if importer and importer.is_relative_to(each))
    return max(inside, key=len, default=None)
