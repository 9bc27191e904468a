"""One plugin, and what its hooks register.

A `Plugin` is imported at once. A `BuiltIn` takes its names from the list in `mixloom_plugins`, and
is imported only when something of it is used.
"""

import importlib.util
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property, partial
from types import ModuleType
from typing import Any

import pluggy

from mixloom.errors import PluginError, suggest
from mixloom.hooks import PROJECT, Hooks
from mixloom.startup import collector_paused
from mixloom.tracking.imports import watched
from mixloom.tracking.reads import Footprint

KINDS = ("families", "mixings", "strategies", "steps", "routes")
BUILT_IN = "mixloom_plugins."
"""The start of each built-in plugin's name."""


@dataclass
class Entry:
    """A law, a step or a route. All but its `thing` is known without importing its plugin."""

    name: str
    kind: str
    plugin: str
    load: Callable[[], Any]
    operators: tuple[str, ...] = ()
    evaluates_sums: bool = False

    @cached_property
    def thing(self) -> Any:
        thing = self.load()
        # A family is stored and printed under the name that it was registered by.
        if hasattr(thing, "registered_as"):
            return (thing() if isinstance(thing, type) else thing).registered_as(self.name)
        return thing


class Plugin:
    is_lazy = False
    is_imported = True

    def __init__(self, name: str, module: ModuleType, footprint: Footprint | None = None) -> None:
        self.name, self.module = name, module
        self.footprint = footprint
        """If it is the user's own code: what it loaded and read as it was imported."""
        self._read_by_hooks: Footprint = {}
        self._entries: dict[str, list[Entry]] = {}
        self.needs()  # a faulty hook says so at once

    @property
    def home(self) -> str:
        """Where it is. A copy of it elsewhere finds other files beside itself."""
        return getattr(self.module, "__file__", None) or ""

    def needs(self) -> list[str]:
        """The other plugins that it has declared."""
        return [need for hook in self._hooks["needs"] for need in self._needs_from(hook)]

    def entries(self, kind: str) -> list[Entry]:
        if kind not in self._entries:
            self._entries[kind] = [
                entry for hook in self._hooks[kind] for entry in self._entries_from(hook, kind)
            ]
        return self._entries[kind]

    def possible_offers(self, kind: str) -> list[Entry]:
        """A hook that fails has none, and says so when its names are needed."""
        with suppress(PluginError):
            return self.entries(kind)
        return []

    def read_by_hooks(self) -> Footprint:
        for kind in KINDS:
            self.possible_offers(kind)
        return self._read_by_hooks

    def _entries_from(self, hook: Callable[[], Any], kind: str) -> list[Entry]:
        with watched() as footprint:
            things = self._things_from(hook)
        self._read_by_hooks |= footprint
        return [
            Entry(
                name,
                kind,
                self.name,
                partial(things.get, name),
                operators=getattr(thing, "_operators", ()),
                evaluates_sums=hasattr(thing, "_evaluates_sums"),
            )
            for name, thing in things.items()
        ]

    @cached_property
    def _hooks(self) -> dict[str, list[Callable[[], Any]]]:
        """Its functions for each kind. pluggy alone would pass over a misspelt or unmarked one."""
        manager, module = pluggy.PluginManager(PROJECT), self.module
        manager.add_hookspecs(Hooks)
        kinds = {f"{PROJECT}_{kind}": kind for kind in (*KINDS, "needs")}
        for name in dir(module):
            marked = manager.parse_hookimpl_opts(module, name)
            if marked is None and name in kinds:
                raise PluginError(f"{self.name}: {name} needs the decorator @mixloom.hookimpl.")
            if marked is not None and (marked.get("specname") or name) not in kinds:
                raise PluginError(f"{self.name}: no hook {name!r}.{suggest(name, kinds)}")
        try:
            manager.register(module, self.name)
        except pluggy.PluginValidationError as error:
            raise PluginError(f"{self.name}: {error}") from error
        return {
            kind: [each.function for each in getattr(manager.hook, name).get_hookimpls()]
            for name, kind in kinds.items()
        }

    def _things_from(self, hook: Callable[[], Any]) -> Mapping[str, Any]:
        found = self._result_of(hook)
        if isinstance(found, Mapping) and all(map(_is_entry, found, found.values())):
            return found
        raise self._fault(hook, "must return a mapping from names to functions or families.")

    def _needs_from(self, hook: Callable[[], Any]) -> list[str]:
        found = self._result_of(hook)
        if isinstance(found, list | tuple) and all(isinstance(each, str) for each in found):
            return list(found)
        raise self._fault(hook, "must return a list of plugins' names.")

    def _result_of(self, hook: Callable[[], Any]) -> Any:
        try:
            return hook()
        except Exception as error:
            raise self._fault(hook, f"raised {type(error).__name__}: {error}") from error

    def _fault(self, hook: Callable[[], Any], cause: str) -> PluginError:
        return PluginError(f"{self.name}: {hook.__name__} {cause}")


def _is_entry(name: Any, thing: Any) -> bool:
    return isinstance(name, str) and name.isidentifier() and callable(thing)


class BuiltIn(Plugin):
    """It has no routes and no operators, and its hooks read no files."""

    is_lazy = True

    def __init__(self, name: str, broken: dict[str, str]) -> None:
        """If its import fails, the reason goes into `broken`."""
        self.name, self._broken = name, broken
        self.footprint, self._read_by_hooks = None, {}

    @property
    def is_imported(self) -> bool:  # type: ignore[override]
        return self.name in sys.modules

    @cached_property
    def module(self) -> ModuleType:  # type: ignore[override]
        try:
            with collector_paused():
                return importlib.import_module(self.name)
        except Exception as error:
            self._broken[self.name] = reason = f"{type(error).__name__}: {error}"
            raise PluginError(f"the plugin {self.name} cannot be imported: {reason}") from error

    @property
    def home(self) -> str:
        spec = importlib.util.find_spec(self.name)
        return str(spec.origin) if spec else ""

    def entries(self, kind: str) -> list[Entry]:
        if listed(self.name, kind) is not None:
            return self.possible_offers(kind)
        things = self.things(kind)
        return [Entry(name, kind, self.name, partial(things.get, name)) for name in things]

    def possible_offers(self, kind: str) -> list[Entry]:
        sums = listed(self.name, "sums") or []
        return [
            Entry(name, kind, self.name, partial(self._thing, kind, name), (), name in sums)
            for name in listed(self.name, kind) or []
        ]

    def things(self, kind: str) -> dict[str, Any]:
        return {
            name: x for hook in self._hooks[kind] for name, x in self._things_from(hook).items()
        }

    def _thing(self, kind: str, name: str) -> Any:
        if name not in (things := self.things(kind)):
            raise PluginError(f"{self.name} lacks {name!r}, which mixloom_plugins lists for it.")
        return things[name]


@cache
def contents() -> dict[str, dict[str, str | None]]:
    """The list in `mixloom_plugins`, by each plugin's whole name."""
    package = importlib.import_module(BUILT_IN.removesuffix("."))
    return {BUILT_IN + name: own for name, own in package.CONTENTS.items()}


def listed(plugin: str, kind: str) -> list[str] | None:
    """None for names that only the plugin's hook can tell."""
    names = contents()[plugin].get(kind, "")
    return None if names is None else names.split()
