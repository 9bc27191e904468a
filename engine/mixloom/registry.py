"""Discovery of plugins, and look-up by name of what they registered.

The names of the built-in plugins are listed in their package, so each of those is imported only
when something of it is used. Any other plugin is imported at once.
"""

import importlib.util
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, cached_property, partial
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from types import ModuleType
from typing import Any

import pluggy

from mixloom.errors import PluginError, suggest
from mixloom.hooks import PROJECT, Hooks
from mixloom.startup import collector_paused
from mixloom.tracking import helpers
from mixloom.tracking.code import is_installed
from mixloom.tracking.imports import imported, watched
from mixloom.tracking.reads import Footprint

EVERY_PLUGIN = "list"
"""Stands for the set of loaded plugins, where one plugin's name is expected."""
KINDS = ("families", "mixings", "strategies", "steps", "routes")
_BUILT_IN = "mixloom_plugins."
# A plugin that had one of these names before we did keeps it.
_ADDED_LATER = {
    "approximate",
    "effective_sample_size",
    "fit_mixture",
    "load",
    "log_rate",
    "logit_proportion",
    "meta_counts",
    "normal_pareto",
    "panels",
    "plot_comparison",
    "plot_contributions",
    "posterior",
    "predict_effects",
    "quadratic_form",
    "replicate",
    "summarise",
    "fit_model",
    "contrast",
    "as_scale_mixture",
    "matching",
    "pert",
    "tweedie",
    "standardised_mean_difference",
    "command",
    "typeset",
    *("joint_posterior", "plot_joint", "derived", "predictive"),
}
_language_names: set[str] = set()


def reserve(*names: str) -> None:
    """Names that the expression language has itself, so that no law can go by them."""
    _language_names.update(names)


@dataclass
class Entry:
    name: str
    kind: str
    plugin: str
    load: Callable[[], Any]
    is_listed: bool = False
    """If so, `thing` may have to import its plugin. It is no route and no operator."""

    @cached_property
    def thing(self) -> Any:
        thing = self.load()
        # A family is stored and printed under the name that it was registered by.
        if hasattr(thing, "registered_as"):
            return (thing() if isinstance(thing, type) else thing).registered_as(self.name)
        return thing

    @property
    def is_imported(self) -> bool:
        return not self.is_listed or self.plugin in sys.modules

    @property
    def operators(self) -> tuple[str, ...]:
        return () if self.is_listed else getattr(self.load(), "_operators", ())

    @property
    def evaluates_sums(self) -> bool:
        if self.is_listed:
            return self.name in (_listed(self.plugin, "sums") or ())
        return hasattr(self.load(), "_evaluates_sums")


class Registry:
    """The installed plugins, and those in `files`."""

    def __init__(self, files: Iterable[str | Path] = ()) -> None:
        self._manager = pluggy.PluginManager(PROJECT)
        self._manager.add_hookspecs(Hooks)
        self.plugins: list[str] = []
        """In order, whether they are imported yet or not."""
        self.modules: dict[str, ModuleType] = {}
        self.broken: dict[str, str] = {}
        self.footprints: dict[str, Footprint] = {}
        """What each plugin that is the user's own code loaded and read, as it was imported."""
        self.known_as: set[str] = set()
        """Every name by which a workflow may require one of the plugins."""
        self._needs: dict[str, list[str]] = {}
        self._registering = threading.RLock()
        self._consulted: set[str] = set()
        self._registered: dict[pluggy.HookImpl, Mapping[str, Any]] = {}
        self._of_hooks: dict[str, Footprint] = {}
        # pluggy's own loader would stop at the first broken plugin.
        for point in sorted(entry_points(group=PROJECT), key=_order_of_loading):
            self._load_installed(point)
        self.files = tuple(dict.fromkeys(Path(file).resolve() for file in files))
        installed = {Path(self.home_of(plugin)) for plugin in self.plugins if self.files}
        if self.files:
            helpers.start_afresh()
        for path in self.files:
            if not path.is_file():
                raise PluginError(f"{path}: no such plugin file.")
            if path in installed:
                continue
            name = path.name if path.name not in self.plugins else str(path)
            with watched() as self.footprints[name]:
                self._load(name, partial(helpers.import_plugin_file, path), path.name, path.stem)

    @cached_property
    def laws(self) -> dict[str, Entry]:
        """Families and mixing distributions: the names that a model can call."""
        laws = self._collect("families", "mixings")
        if clashes := sorted(_language_names & laws.keys()):
            raise PluginError(
                f"{clashes[0]!r} is registered by {laws[clashes[0]].plugin}, but is part of the "
                "expression language. Rename it."
            )
        return laws

    @cached_property
    def steps(self) -> dict[str, Entry]:
        return self._collect("strategies", "steps")

    @cached_property
    def sum_strategies(self) -> list[Entry]:
        """In the order of loading."""
        return [entry for entry in self.steps.values() if entry.evaluates_sums]

    @cached_property
    def offers(self) -> list[Entry]:
        """What plugins add to the way in which every law is built or queried."""
        found: list[Entry] = []
        for kind in KINDS:
            found += self._listed_entries(kind)
            for hook in self._hooks_of_others(kind):
                with suppress(PluginError):  # it says so when its names are needed
                    found += self._entries_of(hook, kind)
        the_sums_own = next((entry for entry in found if entry.evaluates_sums), None)
        return [entry for entry in found if _is_an_offer(entry) and entry is not the_sums_own]

    @property
    def needs(self) -> dict[str, list[str]]:
        """For each plugin, the others that it has declared."""
        self.import_all()
        return {plugin: self._needs[plugin] for plugin in self.plugins if plugin in self._needs}

    def import_all(self) -> None:
        for plugin in self.plugins:
            with suppress(PluginError):  # it is among the `broken`
                self._import(plugin)

    def law(self, name: str) -> Any:
        return self._consult(self.laws[name])

    def step(self, name: str) -> Any:
        return self._consult(self.steps[name])

    def home_of(self, plugin: str) -> str:
        """Where a plugin is. A copy of it elsewhere finds other files beside itself."""
        if is_listed(plugin) and (spec := importlib.util.find_spec(plugin)):
            return str(spec.origin)
        return getattr(self.modules.get(plugin), "__file__", None) or ""

    def has_plugin(self, name: str) -> bool:
        return bool({plain_name(name), plain_name(Path(name).name)} & self.known_as)

    def unmet_needs(self) -> str:
        """Sentences to follow an error about an unknown name, which an absent plugin may have."""
        needed_by: dict[str, list[str]] = {}
        for plugin, needs in self.needs.items():
            for need in needs:
                if not self.has_plugin(need):
                    needed_by.setdefault(need, []).append(plugin.removeprefix(_BUILT_IN))
        return "".join(
            f" The plugin {need} is not loaded, but is needed by {', '.join(plugins)}."
            for need, plugins in needed_by.items()
        )

    def is_the_engines(self, step: str) -> bool:
        """Whether the step is a function of the engine, whichever plugin has registered it."""
        function = self.steps[step].thing if step in self.steps else None
        return str(getattr(function, "__module__", "")).startswith(f"{PROJECT}.")

    def is_built_in(self, step: str) -> bool:
        return step in self.steps and self.steps[step].plugin.startswith(_BUILT_IN)

    def note_use_of(self, kind: type) -> None:
        """Count the plugins that define a class as consulted."""
        for name in self.plugins:
            module = getattr(self.modules.get(name), "__name__", name)
            if f"{kind.__module__}.".startswith(f"{module}."):
                self._consulted.add(name)

    def note_use_of_all(self) -> None:
        self._consulted.add(EVERY_PLUGIN)

    @contextmanager
    def recording(self) -> Iterator[set[str]]:
        """Collect the plugins consulted meanwhile: a cached result depends on their source."""
        outer, self._consulted = self._consulted, set()
        try:
            yield self._consulted
        finally:
            self._consulted = outer | self._consulted

    @contextmanager
    def activated(self) -> Iterator[None]:
        token = _activated.set(self)
        try:
            yield
        finally:
            _activated.reset(token)

    def _hooks(self, kind: str) -> list[pluggy.HookImpl]:
        hooks: list[pluggy.HookImpl] = getattr(
            self._manager.hook, f"{PROJECT}_{kind}"
        ).get_hookimpls()
        return hooks

    def _hooks_of_others(self, kind: str) -> list[pluggy.HookImpl]:
        return [hook for hook in self._hooks(kind) if not is_listed(hook.plugin_name)]

    def _import(self, plugin: str) -> None:
        """A listed plugin, if that has not been done."""
        if plugin in self.modules:
            return
        try:
            with collector_paused():
                module = importlib.import_module(plugin)
        except Exception as error:
            self.broken[plugin] = f"{type(error).__name__}: {error}"
            message = f"the plugin {plugin} cannot be imported: {self.broken[plugin]}"
            raise PluginError(message) from error
        with self._registering:
            if plugin not in self.modules:
                self._register(plugin, module)

    def _things_of(self, plugin: str, kind: str) -> dict[str, Any]:
        self._import(plugin)
        hooks = (hook for hook in self._hooks(kind) if hook.plugin_name == plugin)
        return {name: thing for hook in hooks for name, thing in _call(hook).items()}

    def _listed_thing(self, plugin: str, kind: str, name: str) -> Any:
        if name not in (things := self._things_of(plugin, kind)):
            raise PluginError(f"{plugin} lacks {name!r}, which mixloom_plugins lists for it.")
        return things[name]

    def _listed_entries(self, kind: str, *, with_unnamed: bool = False) -> Iterator[Entry]:
        """`with_unnamed` imports each plugin whose names only its hook can tell."""
        for plugin in filter(is_listed, self.plugins):
            if (names := _listed(plugin, kind)) is not None:
                for name in names:
                    load = partial(self._listed_thing, plugin, kind, name)
                    yield Entry(name, kind, plugin, load, is_listed=True)
            elif with_unnamed:
                for name in (things := self._things_of(plugin, kind)):
                    yield Entry(name, kind, plugin, partial(things.get, name), is_listed=True)

    def _entries_of(self, hook: pluggy.HookImpl, kind: str) -> list[Entry]:
        things = self._registered_by(hook)
        return [Entry(name, kind, hook.plugin_name, partial(things.get, name)) for name in things]

    def _consult(self, entry: Entry) -> Any:
        self._consulted.add(entry.plugin)
        return entry.thing

    def _load_installed(self, point: EntryPoint) -> None:
        if is_listed(point.value):
            self._add(point.value, *_names_of(point))
        elif not _is_editable(point.module):
            self._load(point.value, point.load, *_names_of(point))
        else:
            with watched() as self.footprints[point.value]:
                load = partial(imported, [point.module], point.load)
                self._load(point.value, load, *_names_of(point))

    def _load(self, name: str, load: Callable[[], ModuleType], *aliases: str) -> None:
        try:
            module = load()
        except (Exception, SystemExit) as error:
            self.broken[name] = f"{type(error).__name__}: {error}"
            warnings.warn(
                f"the plugin {name} cannot be imported: {self.broken[name]}", stacklevel=3
            )
        else:
            self._register(name, module)
            self._add(name, *aliases)

    def _add(self, name: str, *aliases: str) -> None:
        self.plugins.append(name)
        self.known_as.update(map(plain_name, (name, *aliases)))

    def _register(self, name: str, module: ModuleType) -> None:
        hooks = [f"{PROJECT}_{kind}" for kind in (*KINDS, "needs")]
        for attribute in dir(module):
            marked = self._manager.parse_hookimpl_opts(module, attribute)
            if marked is None and attribute in hooks:
                raise PluginError(f"{name}: {attribute} needs the decorator @mixloom.hookimpl.")
            if marked is not None and (marked.get("specname") or attribute) not in hooks:
                raise PluginError(f"{name}: no hook {attribute!r}.{suggest(attribute, hooks)}")
        try:
            self._manager.register(module, name)
        except pluggy.PluginValidationError as error:
            raise PluginError(f"{name}: {error}") from error
        hooks_of_needs = (hook for hook in self._hooks("needs") if hook.plugin_name == name)
        self._needs[name] = [need for hook in hooks_of_needs for need in _needs_from(hook)]
        self.modules[name] = module

    def footprint_of_hooks(self, plugin: str) -> Footprint:
        """What its hooks load and read. A hook that fails says so when its names are needed."""
        for kind in KINDS:
            for hook in self._hooks_of_others(kind):
                if hook.plugin_name == plugin:
                    with suppress(PluginError):
                        self._registered_by(hook)
        return self._of_hooks.get(plugin, {})

    def _registered_by(self, hook: pluggy.HookImpl) -> Mapping[str, Any]:
        if hook not in self._registered:
            with watched() as footprint:
                self._registered[hook] = _call(hook)
            self._of_hooks.setdefault(hook.plugin_name, {}).update(footprint)
        return self._registered[hook]

    def _collect(self, *kinds: str) -> dict[str, Entry]:
        entries: dict[str, Entry] = {}
        for kind in kinds:
            found = list(self._listed_entries(kind, with_unnamed=True))
            for hook in self._hooks_of_others(kind):
                found += self._entries_of(hook, kind)
            for entry in found:
                if (name := entry.name) in entries and _gives_way(name, entry.plugin):
                    continue
                if name in entries and not _gives_way(name, entries[name].plugin):
                    raise PluginError(
                        f"{name!r} is registered by both {entries[name].plugin} "
                        f"and {entry.plugin}. Rename one of them."
                    )
                entries[name] = entry
                if not entry.is_listed:
                    _ = entry.thing  # a family that cannot be made says so at once
        return entries


_activated: ContextVar[Registry | None] = ContextVar("registry", default=None)
_installed = cache(Registry)


def active_registry() -> Registry:
    """The registry of the run in progress, or else that of the installed plugins."""
    return _activated.get() or _installed()


def is_listed(plugin: str) -> bool:
    """Whether it is a built-in plugin whose names are known without importing it."""
    return plugin in _contents()


def import_definer_of(stored_type: str) -> None:
    """The built-in plugin that makes this type storable, if one is installed."""
    for plugin in _contents():
        is_definer = stored_type in (_listed(plugin, "types") or ())
        if is_definer and any(point.value == plugin for point in entry_points(group=PROJECT)):
            importlib.import_module(plugin)


@cache
def _contents() -> dict[str, dict[str, str | None]]:
    listed = importlib.import_module(_BUILT_IN.removesuffix(".")).CONTENTS
    return {_BUILT_IN + name: contents for name, contents in listed.items()}


def _listed(plugin: str, kind: str) -> list[str] | None:
    names = _contents()[plugin].get(kind, "")
    return None if names is None else names.split()


def plain_name(plugin: str) -> str:
    return plugin.casefold().replace("-", "_")


def _order_of_loading(point: EntryPoint) -> tuple[bool, str]:
    """Mixloom's own come first, so that any other can go ahead of them as a route."""
    return not point.module.startswith(_BUILT_IN), point.value


def _names_of(point: EntryPoint) -> list[str]:
    if point.module.startswith(_BUILT_IN):  # reading a distribution's name is slow
        return [point.name, PROJECT]
    return [point.name, point.module.partition(".")[0], *([point.dist.name] if point.dist else [])]


def _is_editable(module: str) -> bool:
    try:
        spec = (
            None if module.startswith(_BUILT_IN) else importlib.util.find_spec(module.split(".")[0])
        )
    except (ImportError, ValueError):
        return False
    places = [spec.origin, *(spec.submodule_search_locations or [])] if spec else []
    return any(place and not is_installed(place) for place in places)


def _is_an_offer(entry: Entry) -> bool:
    adds_laws = bool({"+", "-"} & set(entry.operators))
    return entry.kind == "routes" or adds_laws or entry.evaluates_sums


def _gives_way(name: str, plugin: str) -> bool:
    return name in _ADDED_LATER and plugin.startswith(_BUILT_IN)


def _call(hook: pluggy.HookImpl) -> Mapping[str, Any]:
    found = _result_of(hook)
    if not (isinstance(found, Mapping) and all(map(_is_entry, found.items()))):
        raise PluginError(
            f"{_place_of(hook)} must return a mapping from names to functions or families."
        )
    return found


def _needs_from(hook: pluggy.HookImpl) -> list[str]:
    found = _result_of(hook)
    if not (isinstance(found, list | tuple) and all(isinstance(each, str) for each in found)):
        raise PluginError(f"{_place_of(hook)} must return a list of plugins' names.")
    return list(found)


def _result_of(hook: pluggy.HookImpl) -> Any:
    try:
        return hook.function()
    except Exception as error:
        raise PluginError(f"{_place_of(hook)} raised {type(error).__name__}: {error}") from error


def _place_of(hook: pluggy.HookImpl) -> str:
    return f"{hook.plugin_name}: {hook.function.__name__}"


def _is_entry(pair: tuple[Any, Any]) -> bool:
    name, thing = pair
    return isinstance(name, str) and name.isidentifier() and callable(thing)
