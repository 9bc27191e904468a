"""Discovery of plugins, and look-up by name of what they registered."""

import importlib.util
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import cache, cached_property, partial
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from types import ModuleType
from typing import Any

from mixloom.errors import PluginError
from mixloom.hooks import PROJECT
from mixloom.registry.plugins import BUILT_IN, KINDS, BuiltIn, Entry, Plugin, contents, listed
from mixloom.tracking import helpers
from mixloom.tracking.code import is_installed
from mixloom.tracking.imports import imported, watched

EVERY_PLUGIN = "list"
"""Stands for the set of loaded plugins, where one plugin's name is expected."""
# A plugin that had one of these names before we did keeps it.
_ADDED_LATER = {
    "approximate",
    "as_scale_mixture",
    "command",
    "compare_fits",
    "contrast",
    "derived",
    "effective_sample_size",
    "fit_mixture",
    "fit_model",
    "joint_posterior",
    "likelihood_ratio",
    "load",
    "log_rate",
    "logit_proportion",
    "matching",
    "meta_counts",
    "normal_pareto",
    "panels",
    "pert",
    "plot_comparison",
    "plot_contributions",
    "plot_fit",
    "plot_joint",
    "posterior",
    "predict_effects",
    "predict_rows",
    "predictive",
    "quadratic_form",
    "replicate",
    "standardised_mean_difference",
    "summarise",
    "tweedie",
    "typeset",
}
_language_names: set[str] = set()


def reserve(*names: str) -> None:
    """Names that the expression language has itself, so that no law can go by them."""
    _language_names.update(names)


class Registry:
    """The installed plugins, and those in `files`."""

    def __init__(self, files: Iterable[str | Path] = ()) -> None:
        self.plugins: dict[str, Plugin] = {}
        """By name, in the order of loading."""
        self.broken: dict[str, str] = {}
        """For each that could not be imported, the reason."""
        self.files = tuple(dict.fromkeys(Path(file).resolve() for file in files))
        self._known_as: set[str] = set()  # every name by which a workflow may require one
        self._consulted: set[str] = set()
        # pluggy's own loader would stop at the first broken plugin.
        for point in sorted(entry_points(group=PROJECT), key=_order_of_loading):
            self._load_installed(point)
        if self.files:
            self._load_files()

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
        plugins = self.plugins.values()
        found = [
            entry for kind in KINDS for each in plugins for entry in each.possible_offers(kind)
        ]
        the_sums_own = next((entry for entry in found if entry.evaluates_sums), None)
        return [entry for entry in found if _is_an_offer(entry) and entry is not the_sums_own]

    @property
    def needs(self) -> dict[str, list[str]]:
        """For each plugin, the others that it has declared."""
        found = {}
        for name, plugin in self.plugins.items():
            with suppress(PluginError):  # it is among the `broken`
                found[name] = plugin.needs()
        return found

    @property
    def users_own(self) -> list[str]:
        """The plugins that are neither built in nor installed as a library is."""
        return [name for name, plugin in self.plugins.items() if plugin.footprint is not None]

    def law(self, name: str) -> Any:
        return self._consult(self.laws[name])

    def step(self, name: str) -> Any:
        return self._consult(self.steps[name])

    def home_of(self, plugin: str) -> str:
        return self.plugins[plugin].home if plugin in self.plugins else ""

    def has_plugin(self, name: str) -> bool:
        return bool({_plain_name(name), _plain_name(Path(name).name)} & self._known_as)

    def unmet_needs(self) -> str:
        """Sentences to follow an error about an unknown name, which an absent plugin may have."""
        needed_by: dict[str, list[str]] = {}
        for plugin, needs in self.needs.items():
            for need in needs:
                if not self.has_plugin(need):
                    needed_by.setdefault(need, []).append(plugin.removeprefix(BUILT_IN))
        return "".join(
            f" The plugin {need} is not loaded, but is needed by {', '.join(plugins)}."
            for need, plugins in needed_by.items()
        )

    def is_the_engines(self, step: str) -> bool:
        """Whether the step is a function of the engine, whichever plugin has registered it."""
        function = self.steps[step].thing if step in self.steps else None
        return str(getattr(function, "__module__", "")).startswith(f"{PROJECT}.")

    def is_built_in(self, step: str) -> bool:
        return step in self.steps and self.steps[step].plugin.startswith(BUILT_IN)

    def note_use_of(self, kind: type) -> None:
        """Count the plugins that define a class as consulted."""
        for name, plugin in self.plugins.items():
            module = name if plugin.is_lazy else getattr(plugin.module, "__name__", name)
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

    def _consult(self, entry: Entry) -> Any:
        self._consulted.add(entry.plugin)
        return entry.thing

    def _load_installed(self, point: EntryPoint) -> None:
        if point.value in contents():
            self._add(BuiltIn(point.value, self.broken), _names_of(point))
        elif _is_editable(point.module):
            load = partial(imported, [point.module], point.load)
            self._load(point.value, load, _names_of(point), is_users=True)
        else:
            self._load(point.value, point.load, _names_of(point), is_users=False)

    def _load_files(self) -> None:
        installed = {Path(plugin.home) for plugin in self.plugins.values()}
        helpers.start_afresh()
        for path in self.files:
            if not path.is_file():
                raise PluginError(f"{path}: no such plugin file.")
            if path not in installed:
                name = str(path) if path.name in self.plugins else path.name
                load = partial(helpers.import_plugin_file, path)
                self._load(name, load, [path.name, path.stem], is_users=True)

    def _load(
        self, name: str, load: Callable[[], ModuleType], aliases: list[str], *, is_users: bool
    ) -> None:
        with watched() if is_users else nullcontext() as footprint:
            try:
                module = load()
            except (Exception, SystemExit) as error:
                self.broken[name] = reason = f"{type(error).__name__}: {error}"
                warnings.warn(f"the plugin {name} cannot be imported: {reason}", stacklevel=3)
            else:
                plugin = Plugin(name, module, footprint)
                # A workflow may go on requiring its file after it has been installed.
                self._add(plugin, [*aliases, Path(plugin.home).name] if is_users else aliases)

    def _add(self, plugin: Plugin, aliases: list[str]) -> None:
        self.plugins[plugin.name] = plugin
        self._known_as.update(map(_plain_name, (plugin.name, *aliases)))

    def _collect(self, *kinds: str) -> dict[str, Entry]:
        plugins = self.plugins.values()
        entries: dict[str, Entry] = {}
        for entry in (x for kind in kinds for plugin in plugins for x in plugin.entries(kind)):
            if rival := entries.get(entry.name):
                if _gives_way(entry):
                    continue
                if not _gives_way(rival):
                    raise PluginError(
                        f"{entry.name!r} is registered by both {rival.plugin} "
                        f"and {entry.plugin}. Rename one of them."
                    )
            entries[entry.name] = entry
            if not self.plugins[entry.plugin].is_lazy:
                _ = entry.thing  # a family that cannot be made says so at once
        return entries


_activated: ContextVar[Registry | None] = ContextVar("registry", default=None)
_installed = cache(Registry)


def active_registry() -> Registry:
    """The registry of the run in progress, or else that of the installed plugins."""
    return _activated.get() or _installed()


def import_definer_of(stored_type: str) -> None:
    """The built-in plugin that makes this type storable, if one is installed."""
    for plugin in contents():
        is_definer = stored_type in (listed(plugin, "types") or ())
        if is_definer and any(point.value == plugin for point in entry_points(group=PROJECT)):
            importlib.import_module(plugin)


def _plain_name(plugin: str) -> str:
    return plugin.casefold().replace("-", "_")


def _order_of_loading(point: EntryPoint) -> tuple[bool, str]:
    """Mixloom's own come first, so that any other can go ahead of them as a route."""
    return not point.module.startswith(BUILT_IN), point.value


def _names_of(point: EntryPoint) -> list[str]:
    if point.module.startswith(BUILT_IN):  # reading a distribution's name is slow
        return [point.name, PROJECT]
    return [point.name, point.module.partition(".")[0], *([point.dist.name] if point.dist else [])]


def _is_editable(module: str) -> bool:
    try:
        spec = (
            None if module.startswith(BUILT_IN) else importlib.util.find_spec(module.split(".")[0])
        )
    except (ImportError, ValueError):
        return False
    places = [spec.origin, *(spec.submodule_search_locations or [])] if spec else []
    return any(place and not is_installed(place) for place in places)


def _is_an_offer(entry: Entry) -> bool:
    adds_laws = bool({"+", "-"} & set(entry.operators))
    return entry.kind == "routes" or adds_laws or entry.evaluates_sums


def _gives_way(entry: Entry) -> bool:
    return entry.name in _ADDED_LATER and entry.plugin.startswith(BUILT_IN)
