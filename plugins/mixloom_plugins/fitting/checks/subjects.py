"""What the checks need of a fit, whichever step made it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

import mixloom
from mixloom import Distribution
from mixloom.kit import Array, Member, ModelError, shorten
from mixloom_plugins.fitting import sample as samples
from mixloom_plugins.fitting.mixtures.rewriting import written_out
from mixloom_plugins.fitting.mixtures.strategy import fit_mixture
from mixloom_plugins.fitting.models.result import ModelFit
from mixloom_plugins.fitting.models.search.stages import search_for
from mixloom_plugins.fitting.models.written.model import by_group
from mixloom_plugins.fitting.models.written.origin import ModelOrigin
from mixloom_plugins.fitting.result import MixtureFit, VectorMixtureFit
from mixloom_plugins.fitting.sample import Sample

Refitter = Callable[[Sample], float]
"""From the rows with other values, to the total log-likelihood of a fit to those."""


class Subject(ABC):
    def __init__(self, fit: Any, details: dict[str, Any]) -> None:
        self.fit, self._details = fit, details
        self.total: float = fit.total_log_likelihood
        self.parameter_count: int = details["_parameter_count"]

    @property
    @abstractmethod
    def observations(self) -> Sample:
        """In the user's order, without columns."""

    @property
    @abstractmethod
    def laws(self) -> Any:
        """Of the observations as they were seen: one for all, or a list with one for each."""

    @property
    @abstractmethod
    def component_count(self) -> int: ...

    @abstractmethod
    def as_written(self) -> tuple[ModelOrigin, Array] | None:
        """As a model of `fit_model`, with the estimates; None if it cannot be one."""

    @abstractmethod
    def drawn(self, rows: Array, generator: "np.random.Generator") -> Array:
        """New values for these rows, with a row for each coordinate."""

    @abstractmethod
    def refitter(self, rows: Array, generator: "np.random.Generator") -> Refitter: ...

    @property
    def abrupt_names(self) -> list[str]:
        """Those at a cliff or a jump of the likelihood."""
        _ = self.fit.estimates  # which completes the details
        return list(self._details["_abrupt"])

    def frees_the_options_of(self, other: "Subject") -> bool:
        """Whether both are the same mixture, but for what the other fixes or ties."""
        return False

    def has_the_data_of(self, other: "Subject") -> bool:
        """In any order, and however they are tallied."""
        one, two = (samples.distinct(each.observations) for each in (self, other))
        parts = ((x.x, x.counts, x.ends) for x in (one, two))
        return all(
            a.shape == b.shape and np.allclose(a, b, 1e-12, 0) for a, b in zip(*parts, strict=True)
        )


def subject_of(fit: Any, what: str) -> Subject:
    if not isinstance(fit, ModelFit | MixtureFit | VectorMixtureFit):
        raise ModelError(
            f"{what} must be a result of fit_model or fit_mixture, not {shorten(repr(fit), 40)}."
        )
    details = fit._details  # noqa: SLF001 (a fit keeps its data for these checks alone)
    if "aic" not in details:
        raise ModelError(f"{what} was saved by release 0.4, without its data. Fit it again.")
    return (_OfAModel if isinstance(fit, ModelFit) else _OfAMixture)(fit, details)


class _OfAModel(Subject):
    @cached_property
    def observations(self) -> Sample:
        kept = self._details.get("_observations")
        return self._written[0].observations if kept is None else samples.checked(**kept)

    @cached_property
    def laws(self) -> Any:
        is_saved_bare = self._details["_origin"] is None
        differs = "_laws" in self._details if is_saved_bare else self._written[0].columns
        return self.fit.rows() if differs else self.fit.law

    @cached_property
    def component_count(self) -> int:
        origin = self._written[0]
        return max(len(by_group(origin.rows, origin.model.rows(origin.rows)).components), 1)

    def as_written(self) -> tuple[ModelOrigin, Array]:
        return self._written

    @cached_property
    def _written(self) -> tuple[ModelOrigin, Array]:
        return self.fit._model_and_values()  # type: ignore[no-any-return]  # noqa: SLF001

    def drawn(self, rows: Array, generator: "np.random.Generator") -> Array:
        origin, values = self._written
        return origin.drawn(values, origin.rows.take(rows), generator)[None]

    def refitter(self, rows: Array, generator: "np.random.Generator") -> Refitter:
        origin, values = self._written
        problem, own = origin.problem(values), origin.rows.take(rows)
        search = search_for(problem, generator)

        def total_for(observations: Sample) -> float:
            again = search.on(samples.distinct(samples.with_values(own, observations)))
            best, size = again.highest(), again.problem.total
            return float(best.levels[0] * size) if again.is_sound(best.points[0]) else np.nan

        return total_for


class _OfAMixture(Subject):
    @property
    def options(self) -> dict[str, Any]:
        return dict(self._details["_origin"]["options"])

    @cached_property
    def observations(self) -> Sample:
        return samples.checked(**self._details["_origin"]["observations"])

    @cached_property
    def laws(self) -> Distribution:
        ends = self._details["_origin"]["truncation"]
        return self.fit if ends is None else mixloom.truncate(self.fit, *ends)

    @property
    def component_count(self) -> int:
        return int(self.fit.weights.size)

    def frees_the_options_of(self, other: Subject) -> bool:
        if not (isinstance(other, _OfAMixture) and self.component_count == other.component_count):
            return False
        own, theirs = self.options, other.options
        ties_less = own["covariance"] in ("full", theirs["covariance"])
        fixes_less = (own["fixed"] or {}).items() <= (theirs["fixed"] or {}).items()
        return bool(own["family"] == theirs["family"] and ties_less and fixes_less)

    def as_written(self) -> tuple[ModelOrigin, Array] | None:
        """Parameters that were not fitted keep their values."""
        batches = [law.batch for law in self.fit.components if isinstance(law, Member)]
        if len(batches) < self.component_count:
            return None
        free = set(self.fit.estimates.parameter.tolist()) - set(batches[0].family.whole_shapes)
        shared = ["scale"] if self.options["covariance"] == "shared" else []
        ends = self._details["_origin"]["truncation"]
        origin = written_out(batches, self.fit.weights, free, ends, self.observations, shared)
        return origin, origin.model.start

    def drawn(self, rows: Array, generator: "np.random.Generator") -> Array:
        return np.asarray(self.laws.rvs(rows.size, generator)).reshape(rows.size, -1).T

    def refitter(self, rows: Array, generator: "np.random.Generator") -> Refitter:
        origin = self._details["_origin"]

        def total_for(observations: Sample) -> float:
            data = samples.state_of(observations)
            refit = fit_mixture(
                data["values"],
                count=self.component_count,
                upper=data["upper"],
                truncation=origin["truncation"],
                seed=int(generator.integers(2**31)),
                **self.options,
            )
            return np.nan if refit.collapsed.any() else refit.total_log_likelihood

        return total_for
