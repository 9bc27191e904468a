"""The probability of independent observations, as a function of the latents.

The model is recorded once as a `Template`, and so is evaluated at many values together. Equal
observations of one law are evaluated once and counted. A law of vectors is built for each value.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from mixloom import MixloomError, storable
from mixloom.kit import (
    Array,
    Components,
    Estimate,
    Formula,
    Member,
    ModelError,
    RowLikelihood,
    Template,
    blocks,
    law_or_batch,
)

_TERMS_AT_ONCE = 2**17  # latents times observations; bounds the memory
_MOST_CORNERS = 200  # each is a break point of every integral
_TOLERANCE = 2e-10  # of the whole likelihood: a fifth of what a posterior promises
_FINEST = 1e-12  # of one observation, since rounding allows no less
_ROUGHLY = 1e-3  # enough to show where a posterior lies
_DEAR = 100.0  # for one observation, in evaluations of a simple formula
_BUILDING_COST = 5000.0  # of one law of vectors
_NONE = np.empty(0)


def template_of(
    model: Callable[..., Any], latent: str | list[str], observed: Array, trial: Array | None = None
) -> Template:
    names = [latent] if isinstance(latent, str) else latent
    rows = None if trial is None else np.resize(trial, (3, len(names)))
    return Template(partial(_laws_at, model, names, observed), len(names), rows)


def _laws_at(model: Callable[..., Any], latents: list[str], observed: Array, *values: Any) -> Any:
    known = dict(zip(latents, values, strict=True))
    names = getattr(model, "variables", latents)
    return law_or_batch(model(*(known.get(name, observed) for name in names)))


@storable("likelihood")
class Likelihood:
    """`model` gives one law for all the observations, or a list of laws with one for each.

    `trial` holds a few values of the latent at which it must do so. With a list of latents, each
    value is a row, here and in the methods.
    """

    def __init__(
        self, model: Callable[..., Any], latent: str | list[str], observed: Array, trial: Array
    ) -> None:
        self.model, self.latent, self.observed, self.trial = model, latent, observed, trial
        self.template = template_of(model, latent, observed, trial)
        self._first, *_ = (self.checked(value) for value in trial)
        first = self._first
        self._values = observed
        self._counts: Array = np.ones(len(observed))
        self._rows: RowLikelihood | None = None
        self._last_scan = _NONE, Estimate(_NONE, _NONE)
        if is_paired := isinstance(first, Components):
            if (len(first),) != observed.shape:
                raise ModelError(
                    f"posterior: the lists of parameters give {len(first)} laws, but observed has "
                    f"{observed.size} values."
                )
        elif first.dim > 1:
            if observed.shape[-1] != first.dim:
                raise ModelError(f"posterior: each observation must have {first.dim} coordinates.")
            self.cost = len(observed) * first.point_cost + _BUILDING_COST
            return
        elif observed.ndim > 1:
            raise ModelError("posterior: observed must be a number or a list of numbers.")
        elif observed.size > 1:
            self._values, self._counts = np.unique(observed, return_counts=True)
        self._rows = RowLikelihood(self.template, self._values, is_paired=is_paired)
        self.cost = self._rows.cost(np.ravel(trial[0]))

    @property
    def is_dear(self) -> bool:
        """Whether each observation takes an integral, a series or a law of its own."""
        return bool(self.cost > _DEAR * len(self._values))

    @property
    def corners(self) -> Array:
        """Where it bends, if the latent is the location of a law with a kink."""
        has_kinks = isinstance(self._first, Member) and self._first.outline.kinks.size
        return self._values if has_kinks and self._values.size <= _MOST_CORNERS else _NONE

    def __repr__(self) -> str:
        return str(getattr(self.model, "text", "<function>"))

    def checked(self, value: float | Array) -> Any:
        """The law or laws at a value that the prior allows."""
        try:
            law = self.template.build(*np.array(value, float, ndmin=1))
            if isinstance(law, Components):
                law.check()  # type: ignore[attr-defined]
        except (MixloomError, ArithmeticError, ValueError) as error:
            pairs = zip(np.ravel(self.latent), np.ravel(value), strict=True)
            place = " and ".join(f"{name} = {each:.6g}" for name, each in pairs)
            raise ModelError(f"posterior: at {place}, {error}") from error
        return law

    def overflows(self, value: Array) -> bool:
        """Whether the model's arithmetic leaves the floats' range there, as exp(1000) does."""
        events: list[str] = []
        noting = np.errstate(over="call", under="call", call=lambda event, _: events.append(event))
        with noting, suppress(ModelError):
            self.checked(value)
        return bool(events)

    def __call__(self, values: Array) -> Estimate:
        """It is NaN at a value for which the law does not exist."""
        return self._total(values, self._of_one(_TOLERANCE), insists=True)

    def in_bulk(self, values: Array, tolerance: float = _TOLERANCE) -> Estimate:
        """No value that misses the tolerance goes on to its single law, which is slow."""
        return self._total(values, self._of_one(tolerance), insists=False)

    def roughly(self, values: Array) -> Estimate:
        """For finding where the posterior lies. A formula's values are exact all the same."""
        if not np.array_equal(self._last_scan[0], values):
            self._last_scan = values.copy(), self._total(values, _ROUGHLY, insists=False)
        return Estimate(*(each.copy() for each in self._last_scan[1]))

    def count_possible(self, values: Array) -> Array:
        """How many of the observations each value could give."""
        parts = blocks(len(values), _TERMS_AT_ONCE // len(self._values))
        terms = (self._terms(values[each], _ROUGHLY, False).log_value for each in parts)
        return np.concatenate([(each > -np.inf) @ self._counts for each in terms])

    def _of_one(self, tolerance: float) -> float:
        return float(max(tolerance / self._counts.sum(), _FINEST))

    def _total(self, values: Array, tolerance: float, *, insists: bool) -> Estimate:
        logs, errors = np.empty(len(values)), np.zeros(len(values))
        for block in blocks(len(values), _TERMS_AT_ONCE // len(self._values)):
            terms = self._terms(values[block], tolerance, insists)
            impossible = np.fmin.reduce(terms.log_value, axis=1) == -np.inf
            logs[block] = np.where(impossible, -np.inf, terms.log_value @ self._counts)
            errors[block] = terms.error @ self._counts
        return Estimate(logs, errors)

    def _terms(self, values: Array, tolerance: float, insists: bool) -> Estimate:
        """A row for each value of the latent, and a column for each observation."""
        if self._rows is not None:
            return self._rows(values.reshape(len(values), -1), tolerance, insists=insists)
        logs = np.full((len(values), len(np.atleast_2d(self.observed))), np.nan)
        for row, value in zip(logs, values, strict=True):
            try:
                row[:] = self.checked(value).logpdf(self.observed)
            except ModelError:
                continue
        return Estimate(logs, np.zeros(logs.shape))

    def __reduce__(self) -> tuple[Any, ...]:
        return Likelihood, (self.model, self.latent, self.observed, self.trial)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """As 0.4 pickled it."""
        Likelihood.__init__(
            self, *(state[name] for name in ("_model", "latent", "observed", "_trial"))
        )

    def _state(self) -> dict[str, Any]:
        if not isinstance(self.model, Formula):
            raise ModelError("a posterior of a Python function cannot be stored; write it as text.")
        given = {"model": self.model, "latent": self.latent, "observed": self.observed}
        return given | {"trial": self.trial}
