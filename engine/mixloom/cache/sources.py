"""Digests of the code that a result depends on."""

import importlib.util
import re
import sys
import time
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from types import ModuleType
from weakref import WeakKeyDictionary

from mixloom.files.digests import digest, digest_of
from mixloom.registry import EVERY_PLUGIN, active_registry
from mixloom.registry.plugins import Plugin
from mixloom.tracking.code import (
    changed_since_start,
    is_library,
    read_source,
    version_of,
    versions_behind,
)
from mixloom.tracking.reads import Footprint, in_words, unrecorded

_ENGINE = Path(__file__).parent.parent
_NUMERICAL_LIBRARIES = ("numpy", "scipy")
_THIS_PROCESS = time.time_ns()
_IMPORT = re.compile(rb"\n *(?:import (\w+)|from (\w+)[\w.]* import )")
_Description = tuple[str, dict[str, str]]
_known: WeakKeyDictionary[Plugin, dict[bool, _Description]] = WeakKeyDictionary()


@cache
def environment() -> dict[str, str]:
    """What every result depends on. The command line and the report compute nothing."""
    files = sorted(f for f in _ENGINE.rglob("*.py") if f.parent.name not in ("cli", "report"))
    engine = digest_of([[digest(file.read_bytes()), _edited_since_import(file)] for file in files])
    return {"mixloom": engine, **{name: version_of(name) for name in _NUMERICAL_LIBRARIES}}


def versions() -> dict[str, str]:
    """For the record: the releases in use."""
    names = ("mixloom", *_NUMERICAL_LIBRARIES, "cvxpy", "matplotlib", "joblib")
    return {"python": sys.version.split()[0], **{name: version_of(name) for name in names}}


def source_digest(plugin: str) -> str | None:
    """Of a loaded plugin's code as it is running, with its helpers and libraries."""
    registry = active_registry()
    if plugin == EVERY_PLUGIN:
        return digest_of(sorted(registry.plugins))
    return _described(registry.plugins[plugin])[0] if plugin in registry.plugins else None


def source_parts(plugin: str) -> dict[str, str]:
    """What a user's own plugin is made of, each part under its name in a message."""
    registry = active_registry()
    return _described(registry.plugins[plugin])[1] if plugin in registry.users_own else {}


def _described(plugin: Plugin) -> _Description:
    # A built-in may be edited between a look at its files and its import, so it is read again.
    known, stage = _known.setdefault(plugin, {}), plugin.is_imported
    if stage not in known:
        footprint = dict(plugin.read_by_hooks())
        with unrecorded():
            if plugin.is_lazy:
                footprint |= _built_in(plugin.home)
            else:
                footprint |= plugin.footprint or _installed(plugin.module)
        # By name and not by place, so that a project can be moved.
        states: dict[str, list[str]] = {}
        for key, state in sorted(footprint.items()):
            states.setdefault(in_words(key, short=True), []).append(state)
        parts = {name: " ".join(each) for name, each in states.items()}
        known[stage] = digest_of(sorted(parts.items())), parts
    return known[stage]


def _built_in(home: str) -> Footprint:
    """Its files count by their bytes, as the engine's do: parsing them would take too long."""
    texts = {file: file.read_bytes() for file in Path(home).parent.rglob("*.py")} if home else {}
    found = {f"code:{file}": digest(x) + _edited_since_import(file) for file, x in texts.items()}
    imports = _IMPORT.findall(b"\n".join([b"", *texts.values()]))
    return found | _libraries(b"".join(names).decode() for names in imports)


def _installed(module: ModuleType) -> Footprint:
    """An installed plugin is its package's files, and the libraries that they import."""
    if not getattr(module, "__file__", None):
        module = sys.modules[getattr(module, "__module__", type(module).__module__)]
    top = module.__name__.partition(".")[0]
    home = module if top == "mixloom_plugins" else sys.modules[top]
    first = Path(str(home.__file__ or module.__file__))
    found: Footprint = {}
    for file in first.parent.rglob("*.py") if hasattr(home, "__path__") else [first]:
        source = read_source(file.read_bytes())
        found[f"code:{file}"] = source.digest + _edited_since_import(file)
        names = {each.name.partition(".")[0] for each in source.imports if not each.level}
        found |= _libraries(names - {top})
    return found


def _libraries(imported: Iterable[str]) -> Footprint:
    names = (name for name in set(imported) if is_library(name) and _can_be_imported(name))
    return {f"library:{name}": versions_behind(name) for name in names}


def _can_be_imported(top: str) -> bool:
    try:
        return importlib.util.find_spec(top) is not None
    except (ImportError, ValueError):
        return False


def _edited_since_import(file: Path) -> str:
    """If so, this process may be running older code, and no other may reuse its results."""
    return str(_THIS_PROCESS) if changed_since_start(file) else ""
