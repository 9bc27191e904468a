"""Importing a plugin from a file, so that the code which runs is the code on disk.

The cache keys a result by its plugin's source. Python would happily run an older helper, from
`sys.modules` or from bytecode written in the same second, and the result would be filed wrongly.
"""

import hashlib
import sys
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any


class _FreshLoader(SourceFileLoader):
    def get_code(self, fullname: str) -> CodeType:
        return self.source_to_code(self.get_data(self.path), self.path)


class _HelperFinder(MetaPathFinder):
    """Finds the modules beside the plugin files, the latest file's first."""

    def __init__(self) -> None:
        self.folders: list[str] = []
        self.found: set[str] = set()

    def find_spec(self, fullname: str, path: Any, target: Any = None) -> ModuleSpec | None:
        top = fullname.partition(".")[0]
        if path is not None and top not in self.found:
            return None
        if path is None and (top in sys.stdlib_module_names or self._is_installed(top)):
            return None
        spec = PathFinder.find_spec(fullname, path or self.folders)
        if spec is not None:
            self.found.add(fullname)
            if isinstance(spec.loader, SourceFileLoader):
                spec.loader = _FreshLoader(fullname, spec.loader.path)
        return spec

    def start_afresh(self, folder: str) -> None:
        for name in self.found:
            sys.modules.pop(name, None)
        self.found.clear()
        self.folders = [folder, *(each for each in self.folders if each != folder)]
        PathFinder.invalidate_caches()
        if self not in sys.meta_path:
            sys.meta_path.insert(0, self)

    def _is_installed(self, name: str) -> bool:
        """A stray file beside a plugin must not shadow a library."""
        elsewhere = [entry for entry in sys.path if str(Path(entry).resolve()) not in self.folders]
        spec = PathFinder.find_spec(name, elsewhere)
        return spec is not None and spec.origin is not None


_helpers = _HelperFinder()


def is_fresh(file: Path) -> bool:
    """Whether a helper is read again each time that its plugin is."""
    return any(file.is_relative_to(folder) for folder in _helpers.folders) and (
        "site-packages" not in file.parts
    )


def import_plugin_file(path: Path) -> ModuleType:
    _helpers.start_afresh(str(path.parent))
    name = f"_plugin_{hashlib.sha256(bytes(path)).hexdigest()[:12]}"
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(path)
    exec(_FreshLoader(name, str(path)).get_code(name), module.__dict__)
    return module
