"""Opening the pickles of earlier releases, which name each class by the module that had it then."""

import importlib
import re
import sys
from functools import partial
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, cast

_FORMER = {
    "mixloom": "answers figure storage table",
    "mixloom.distributions.algebra": "monotone",
    "mixloom.distributions.core": "atoms",
    "mixloom_plugins.families": "bernoulli beta binomial cauchy chi_square corrections "
    "discrete_uniform laplace log_normal logistic negative_binomial poisson student triangular "
    "truncated_normal uniform weibull",
    "mixloom_plugins.meta_analysis": "exact model posteriors rule",
    "mixloom_plugins.meta_analysis.numerical": "tau",
    "mixloom_plugins.mixings": "half_t inverse_chi kolmogorov",
    "mixloom_plugins.unmix": "diagnostics fit free_support",
}
"""By package: the modules of 0.3 and 0.4 that are gone, and had a family or a stored type."""

_ENGINE_OR_PLUGIN = re.compile(r"(mixloom|mixloom_plugins\.\w+)(?=\.|$)")


def moved_from(module: str, name: str) -> Any:
    """The one thing of this name in the engine, or the built-in plugin, that had that module."""
    found = []
    if (package := _ENGINE_OR_PLUGIN.match(module)) and not name.startswith("__"):
        importlib.import_module(package[0])
        for place, loaded in list(sys.modules.items()):
            thing = vars(loaded).get(name) if f"{place}.".startswith(f"{package[0]}.") else None
            if getattr(thing, "__module__", None) == place:
                found.append(thing)
    if len(found) != 1:
        raise AttributeError(f"this release has no {name} for the one in {module}.")
    return found[0]


class FormerModules:
    """Last on `sys.meta_path`, it makes each former module one whose names are `moved_from` it."""

    def find_spec(self, fullname: str, *_: Any, **__: Any) -> ModuleSpec | None:
        package, _dot, name = fullname.rpartition(".")
        is_former = name in _FORMER.get(package, "").split()
        return ModuleSpec(fullname, cast(Any, self)) if is_former else None

    def create_module(self, spec: ModuleSpec) -> None:
        """Python's usual module will do."""

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(moved_from, module.__name__)
