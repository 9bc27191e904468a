"""A model to be fitted: its names, the given columns that it uses, and its likelihood.

A sample's first coordinate is the observation, and the others are its given columns.
"""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mixloom import Distribution, MixloomError
from mixloom.kit import (
    Array,
    Components,
    Formula,
    ModelError,
    RowLikelihood,
    Template,
    as_numbers,
    ignoring_warnings,
    law_or_batch,
    names_in,
)
from mixloom_plugins.fitting.sample import Sample, require

NO_SUCH_LAW = (MixloomError, ArithmeticError, ValueError)
ROUGHLY = 1e-3
"""The tolerance of a search. The rules' true errors are then nearer its square."""

_TRIAL_FACTORS = np.array([[1.0], [1.01], [0.99]])  # of the start: where arrays are tried


class Model(NamedTuple):
    template: Template
    """It takes the names, and then the given columns."""
    names: list[str]
    start: Array
    first_law: Distribution
    """At the start, for one observation."""
    also_tried: tuple[Array, ...] = ()
    """Values at which the model has atoms that it lacks at the start."""

    def law(self, values: Array, sample: Sample) -> Distribution:
        return _law_in_the_middle(self.template, values, sample)

    def likelihood(self, sample: Sample) -> RowLikelihood:
        """Which observations count by their mass is fixed for a search, so that values compare."""
        observed, upper = (sample.x[0], None) if sample.bounds is None else sample.bounds
        tried = np.vstack([self.start, *self.also_tried])
        on_atoms = np.asarray(self._on_atoms(sample, tried).any(axis=0))
        return RowLikelihood(
            self.template, observed, upper=upper, given=sample.x[1:], on_atoms=on_atoms
        )

    def has_further_atoms(self, values: Array, sample: Sample) -> bool:
        """Whether these values give mass to an observation that has so far counted by density."""
        before, after = self._on_atoms(sample, np.vstack([self.start, values]))
        return bool((after & ~before).any())

    def _on_atoms(self, sample: Sample, values: Array) -> Array:
        """Which observations have mass, at each row of values."""
        on_atoms = np.ones(sample.size, bool)
        if not self.first_law.has_density:
            return np.tile(on_atoms, (len(values), 1))
        masses = RowLikelihood(self.template, sample.x[0], given=sample.x[1:], on_atoms=on_atoms)
        return masses(values, ROUGHLY, insists=False).log_value > -np.inf


def read(model: Any, start: dict[str, float], given: Any, sample: Sample) -> tuple[Model, Sample]:
    """The model; and the sample, with those of the given columns that the model uses."""
    build, columns = _as_function(model, list(start), given)
    sample = _with_columns(sample, {name: given[name] for name in columns})
    first = np.array(list(start.values()))
    trial = np.hstack([first * _TRIAL_FACTORS, sample.x[1:, [0, sample.size // 2, -1]].T])
    template = Template(build, trial.shape[1], trial)
    if columns and template.sketch is None and _takes_whole_columns(build, first, sample):
        template = Template.on_whole_columns(build, first.size, sample.x[1:])
        sample = sample._replace(x=np.vstack([sample.x, np.arange(sample.size)]))
    try:
        law = _law_in_the_middle(template, first, sample)
    except NO_SUCH_LAW as error:
        raise ModelError(f"at its start, the model is no law: {error}") from None
    if law.dim > 1:
        raise ModelError("fit_model takes a law on the line. For vectors, use fit_mixture.")
    return Model(template, list(start), first, law), sample


def _takes_whole_columns(build: Callable[..., Any], values: Array, sample: Sample) -> bool:
    try:
        with ignoring_warnings():
            laws = build(*values.tolist(), *sample.x[1:])
    except (*NO_SUCH_LAW, TypeError):
        return False
    return isinstance(laws, Components) and len(laws) == sample.size


def _law_in_the_middle(template: Template, values: Array, sample: Sample) -> Distribution:
    with ignoring_warnings():
        return template.law(*values.tolist(), *sample.x[1:, sample.size // 2].tolist())


def _as_function(model: Any, names: list[str], given: Any) -> tuple[Callable[..., Any], list[str]]:
    if given is not None and not (isinstance(given, Mapping) or hasattr(given, "columns")):
        raise ModelError("given must be a table, or a mapping from names to columns.")
    offered = [] if given is None else list(given if isinstance(given, Mapping) else given.columns)
    model, scope = model if isinstance(model, list) and len(model) == 2 else (model, {})
    if isinstance(model, str):
        used = names_in(model)
    elif callable(model):
        parameters = inspect.signature(model).parameters
        takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
        used = [*names, *offered] if takes_any else list(parameters)
        needed = (k for k, x in parameters.items() if x.default is x.empty and not takes_any)
        if missing := [name for name in needed if name not in (*names, *offered)]:
            raise ModelError(
                f"the model takes {missing[0]!r}, which is in neither start nor given."
            )
    else:
        raise ModelError('model must be text, such as "gamma(a, scale=s)", or a function.')
    if unused := [name for name in names if name not in used]:
        raise ModelError(f"start has {unused[0]!r}, which the model does not use.")
    if type(given) is dict and (twice := [name for name in names if name in given]):
        raise ModelError(f"{twice[0]!r} is in both start and given.")
    columns = [name for name in offered if name in used and name not in names]
    every = [*names, *columns]
    build = (
        Formula(model, every, scope) if isinstance(model, str) else partial(_by_name, model, every)
    )
    return build, columns


def _by_name(function: Callable[..., Any], names: list[str], *values: Any) -> Any:
    return law_or_batch(function(**dict(zip(names, values, strict=True))))


def _with_columns(sample: Sample, columns: dict[str, Any]) -> Sample:
    if len(sample.x) > 1:
        raise ModelError("fit_model takes observations on the line. For vectors, use fit_mixture.")
    coordinates = [sample.x[0]]
    for name, given in columns.items():
        if (column := as_numbers(given, f"given: {name}")).shape not in ((), (sample.size,)):
            raise ModelError(f"given: {name} needs a value for each of the {sample.size} rows.")
        coordinates.append(np.broadcast_to(column, sample.size))
        require(np.isfinite(coordinates[-1]), f"{name} must be finite", coordinates[-1][None])
    return sample._replace(x=np.array(coordinates))
