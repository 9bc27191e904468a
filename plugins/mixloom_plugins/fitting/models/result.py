"""A fitted model: its law, with what the fit found."""

from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import mixloom
from mixloom import Distribution, Table, storable
from mixloom.kit import (
    MAX_COMPONENTS,
    Array,
    Components,
    LimitError,
    Mixture,
    ModelError,
    StandIn,
    Truncated,
    ignoring_warnings,
    shorten,
)
from mixloom_plugins.fitting import sample as samples
from mixloom_plugins.fitting.models.written.origin import ModelOrigin
from mixloom_plugins.fitting.result import Fitted, memberships_under

_MOST_ROWS_OF_REFITS = 2 * 10**7  # all the rows of all the refits: 160 MB for each parameter
_OF_A_MIXTURE = ("weights", "components", "table")  # fields that a fitted mixture passes on


@storable("model_fit")
class ModelFit(Fitted, StandIn):
    """What `fit_model` gives: the fitted law, with the fields of `Fitted` and those below.

    Example:
        >>> fit = ml.fit_model([2, 0, 3, 1, 4], "poisson(m)", {"m": 1})
        >>> print(f"{fit.parameters['m']:.3f} {fit.sf(0):.3f}")
        2.000 0.865
    """

    parameters: dict[str, float]
    covariance: Array
    """Of the parameters, in their order."""
    level: float
    """Of the intervals."""
    _origin: ModelOrigin | Mapping[str, Any] | None = None
    """None if the fit was saved without its model, which a Python function makes necessary."""
    _rows: dict[str, Array] | None = None
    """For a mixture with given columns, saved without its model: its data and their memberships."""
    _laws: Components | None = None
    """For any fit with given columns, saved without its model: each row's law."""

    def __init__(self, law: Distribution, estimates: Table, **details: Any) -> None:
        StandIn.__init__(self, law)
        self._keep(estimates, details)

    def __repr__(self) -> str:
        return repr(self._law)

    @property
    def law(self) -> Distribution:
        """The plain law, for a strategy that takes one apart."""
        return self._law

    @property
    def shown_fields(self) -> tuple[str, ...]:  # type: ignore[override]
        has_groups = self._origin is not None and self._whole_origin().has_groups
        return (*super().shown_fields, "latents") if has_groups else super().shown_fields

    @property
    def _brief(self) -> str:
        if self._origin is None or not (origin := self._whole_origin()).columns:
            return ""
        model = origin.written.model
        text = model if isinstance(model, str) else "a Python function"
        return f"{shorten(text, 160)}, for {origin.observations.size:,} rows"

    def __getattr__(self, name: str) -> Any:
        if name in _OF_A_MIXTURE and isinstance(self._law, Mixture):
            return getattr(self._law, name)
        raise AttributeError(f"this fit has no {name!r}")

    def __dir__(self) -> list[str]:
        of_a_mixture = _OF_A_MIXTURE if isinstance(self._law, Mixture) else ()
        return [*super().__dir__(), *of_a_mixture]

    def rows(self, given: Any = None) -> Components:
        """A list of laws: one for each row of the data, or of new `given` columns.

        A latent is averaged over, as it would be for a new group.

        Args:
            given: A table, or a mapping from names to columns. By default, that of the fit.

        Example:
            >>> fit = ml.fit_model([2, 3, 7], "poisson(r*t)", {"r": 1}, given={"t": [1, 2, 3]})
            >>> fit.rows({"t": [5, 10]}).mean().round(3).tolist()
            [10.0, 20.0]
        """
        if given is None and self._laws is not None:
            return self._laws
        with np.errstate(all="ignore"):
            return self._whole_origin().laws(self._values, given)

    @cached_property
    def latents(self) -> Table:
        """The posterior of each latent in each group, or else in each row, at the estimates."""
        with np.errstate(all="ignore"):
            return self._whole_origin().latents(self._values, self.level)

    def memberships(
        self, x: ArrayLike, upper: ArrayLike | None = None, given: Any = None, groups: Any = None
    ) -> Array:
        """The probability that each observation came from each component: a row for each.

        Args:
            x: The observations.
            upper: For censored or binned observations, their upper ends.
            given: The columns of new rows, if the model uses any.
            groups: A label for each new row. Those with one label share a component.

        Example:
            >>> model = "mixture([point(0), poisson(m)], [w, 1 - w])"
            >>> fit = ml.fit_model([0, 0, 0, 7, 9, 12], model, {"m": 1, "w": 0.5})
            >>> fit.memberships([0, 8]).round(2).tolist()
            [[1.0, 0.0], [0.0, 1.0]]
        """
        sample = samples.checked(x, None, upper)
        if self._origin is not None:
            origin = self._whole_origin()
            if origin.columns or origin.has_groups or groups is not None:
                with np.errstate(all="ignore"):
                    return origin.memberships(self._values, sample, given, groups)
        if self._rows and given is None and np.array_equal(sample.x[0], self._rows["x"]):
            return self._rows["memberships"].copy()
        if self._rows is not None or self._laws is not None:
            raise self._without_its_model()
        # Truncating a mixture changes no observation's memberships.
        law = self._law.of if isinstance(self._law, Truncated) else self._law
        if isinstance(law, Mixture):
            return memberships_under(law.components, law.weights, sample)
        with np.errstate(all="ignore"):
            return self._whole_origin().memberships(self._values, sample, None, None)

    @cached_property
    def predictive(self) -> Distribution:  # type: ignore[override]
        """After a bootstrap: the mixture of the refits."""
        draws, origin = self.draws, self._whole_origin()
        sample = samples.distinct(origin.rows)
        count = len(next(iter(draws.values())))
        if (rows := count * sample.size * bool(origin.columns)) > _MOST_ROWS_OF_REFITS:
            raise LimitError(
                f"the refits have {rows:,} rows in all, and `predictive` may have "
                f"{_MOST_ROWS_OF_REFITS:,}. `draws` has their parameters."
            )
        values = np.tile(self._values, (count, 1))
        values[:, ~origin.model.is_fixed] = np.transpose([draws[name] for name in self.parameters])
        with np.errstate(all="ignore"), ignoring_warnings():
            laws = [origin.overall_law(each, sample) for each in values]
        if sum(getattr(law, "leaf_count", 1) for law in laws) > MAX_COMPONENTS:
            laws = [_Whole(law) for law in laws]
        return mixloom.mixture(laws)

    def _whole_origin(self) -> ModelOrigin:
        if self._origin is None:
            raise self._without_its_model()
        if not isinstance(self._origin, ModelOrigin):
            self._origin = ModelOrigin.restored(self._origin)
        return self._origin

    @property
    def _values(self) -> Array:
        model = self._whole_origin().model
        values = model.start.copy()
        values[~model.is_fixed] = list(self.parameters.values())
        return np.asarray(values)

    def _model_and_values(self) -> tuple[ModelOrigin, Array]:
        return self._whole_origin(), self._values

    def _without_its_model(self) -> ModelError:
        return ModelError(
            "this fit was saved without its model, since that is a Python function or the file is "
            "from release 0.4. Fit it again, or write the model as text."
        )

    def _state(self) -> dict[str, Any]:
        state = {"law": self._law, "estimates": self.estimates} | self._details
        if not isinstance(origin := state.get("_origin"), ModelOrigin):
            return state
        if isinstance(origin.written.model, str):
            return state | {"_origin": origin.state()}
        return state | {"_origin": None} | self._what_a_function_gave(origin)

    def _what_a_function_gave(self, origin: ModelOrigin) -> dict[str, Any]:
        """A function cannot be saved, so its results for the fitted rows are."""
        kept: dict[str, Any] = {"_observations": samples.state_of(origin.observations)}
        if origin.columns:
            kept["_laws"] = self.rows()
            with suppress(ModelError):
                x = origin.observations.x[0]
                kept["_rows"] = {"x": x, "memberships": self.memberships(x)}
        if "draws" in self._details:
            with suppress(LimitError):
                kept["predictive"] = self.predictive
        return kept


@storable("whole_law")
class _Whole(StandIn):
    """A mixture that counts as one component of another."""

    def __repr__(self) -> str:
        return repr(self._law)

    def _state(self) -> dict[str, Any]:
        return {"law": self._law}
