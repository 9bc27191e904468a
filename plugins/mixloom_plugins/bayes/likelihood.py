"""The probability of independent observations, as a function of one latent."""

import ast
from collections.abc import Callable
from typing import Any

import numpy as np

from mixloom import Distribution, Family, MixloomError, storable
from mixloom.kit import (
    Array,
    Batch,
    Components,
    Conditional,
    Estimate,
    Formula,
    Member,
    ModelError,
    blocks,
    charge,
    law_or_batch,
)

_TERMS_AT_ONCE = 2**17  # latents times observations; bounds the memory
_MOST_CORNERS, _NONE = 200, np.empty(0)
_BESIDE = np.array([0.0, 0.5, 1.0])  # a value, among others that must not affect it
_BUILDING_COST = 5000.0  # of one law, when they must be built one at a time


@storable("likelihood")
class Likelihood:
    """`model` gives one law for all the observations, or a list of parameters with one for each.

    `trial` holds a few values of the latent at which it must do so.
    """

    def __init__(
        self, model: Callable[..., Any], latent: str, observed: Array, trial: Array
    ) -> None:
        self._model, self.latent, self.observed, self._trial = model, latent, observed, trial
        self._first, *_ = (self.checked(value) for value in trial)
        first = self._first
        self._is_paired = isinstance(first, Components)
        self._values = observed
        self._counts: Array = np.ones(len(observed))
        if isinstance(first, Components):
            if (len(first),) != observed.shape:
                raise ModelError(
                    f"posterior: the lists of parameters give {len(first)} laws, but observed has "
                    f"{observed.size} values."
                )
        elif first.dim > 1:
            if observed.shape[-1] != first.dim:
                raise ModelError(f"posterior: each observation must have {first.dim} coordinates.")
        elif observed.ndim > 1:
            raise ModelError("posterior: observed must be a number or a list of numbers.")
        elif observed.size > 1:
            self._values, self._counts = np.unique(observed, return_counts=True)
        self._width = len(observed) if self._is_paired else 1
        self._family, self._conditional = self._family_of_columns(), None
        if not (self._is_paired or self._family) and first.dim == 1:
            self._conditional = Conditional(self.law, latent, trial)
        at_once = self._family or (self._conditional and self._conditional.vectorised)
        each = first.cost / len(first) if isinstance(first, Components) else first.point_cost
        self.cost = len(self._values) * each + (0.0 if at_once else _BUILDING_COST)

    @property
    def corners(self) -> Array:
        """Where it bends, if the latent is the location of a law with a kink."""
        has_kinks = isinstance(self._first, Member) and self._first.outline.kinks.size
        return self._values if has_kinks and self._values.size <= _MOST_CORNERS else _NONE

    def __repr__(self) -> str:
        return str(getattr(self._model, "text", "<function>"))

    def law(self, value: Any) -> Any:
        return law_or_batch(self._model(*self._arguments(value)))

    def checked(self, value: float) -> Any:
        """The law or laws at a value that the prior allows."""
        try:
            if isinstance(law := self.law(np.float64(value)), Batch):
                law.check()
        except (MixloomError, ArithmeticError, ValueError) as error:
            raise ModelError(f"posterior: at {self.latent} = {value:.6g}, {error}") from error
        return law

    def parameters(self, values: Array) -> tuple[Family, Array] | None:
        """The family, and its parameters with an axis each for values, names and observations.

        None unless it is one family, and has a member at each value.
        """
        if self._family is not None:
            batch = self._all_at_once(self._family, values)
            found = batch.parameters().reshape(-1, values.size, self._width).swapaxes(0, 1)
            return (self._family, found) if batch.valid().all() else None
        laws = [getattr(law, "batch", law) for law in map(self._law_or_none, values)]
        batches = [law for law in laws if isinstance(law, Batch)]
        if len(batches) < len(laws) or len({batch.family for batch in batches}) > 1:
            return None
        return batches[0].family, np.array([batch.parameters() for batch in batches])

    def __call__(self, values: Array) -> Estimate:
        """It is NaN at a value for which the law does not exist."""
        logs, errors = np.empty(values.size), np.zeros(values.size)
        for block in blocks(values.size, max(_TERMS_AT_ONCE // len(self._values), 1)):
            terms = self._terms(values[block])
            impossible = (terms.log_value == -np.inf).any(axis=1)
            logs[block] = np.where(impossible, -np.inf, terms.log_value @ self._counts)
            errors[block] = np.broadcast_to(terms.error, terms.log_value.shape) @ self._counts
        return Estimate(logs, errors)

    def _terms(self, values: Array) -> Estimate:
        """A row for each value of the latent, and a column for each observation."""
        shape = values.size, len(self._values)
        if self._conditional is not None:
            return _log_probability(self._conditional.at(values), self._values[None])
        if self._family is not None and not self._is_paired:
            return _log_probability(self._all_at_once(self._family, values), self._values[None])
        if self._family is not None:
            x = np.tile(self._values, values.size)[:, None]
            return _log_probability(self._all_at_once(self._family, values), x).reshape(shape)
        found = Estimate(np.full(shape, np.nan), np.zeros(shape))
        for row, value in enumerate(values):
            charge(_BUILDING_COST)
            if isinstance(law := self._law_or_none(value), Components):
                own = _log_probability(law, self._values[:, None]).reshape(shape[1:])
                found.log_value[row], found.error[row] = own
            elif law is not None:
                found.log_value[row] = law.logpdf(self._values)
        return found

    def _all_at_once(self, family: Family, values: Array) -> Batch:
        """The formula's own parameters, with the latent as a column against their lists."""
        assert isinstance(self._model, Formula) and isinstance(self._model.tree, ast.Call)
        call = self._model.tree
        evaluate = self._model.evaluator(*self._arguments(values[:, None]))
        zeros = np.zeros((values.size, self._width))

        def flat(node: ast.expr) -> Array:
            return np.asarray(evaluate(node) + zeros).reshape(zeros.size)

        named = {str(each.arg): flat(each.value) for each in call.keywords}
        batch: Batch = family(*map(flat, call.args), **named)
        return batch

    def _family_of_columns(self) -> Family | None:
        """Only if columns give just what single values give."""
        if not (isinstance(self._model, Formula) and isinstance(self._model.tree, ast.Call)):
            return None
        family = self._model.functions.get(getattr(self._model.tree.func, "id", ""))
        if not isinstance(family, Family):
            return None
        try:
            together = self._all_at_once(family, self._trial[0] + _BESIDE).parameters()
        except (MixloomError, ValueError, TypeError):
            return None
        alone = getattr(self._first, "batch", self._first).parameters()
        own = together[:, : self._width]
        return family if ((own == alone) | (abs(own - alone) <= 1e-12 * abs(alone))).all() else None

    def _arguments(self, value: Any) -> list[Any]:
        names = getattr(self._model, "variables", [self.latent])
        return [value if name == self.latent else self.observed for name in names]

    def _law_or_none(self, value: float) -> Components | Distribution | None:
        try:
            law: Components | Distribution = self.checked(value)
        except ModelError:
            return None
        return law

    def _state(self) -> dict[str, Any]:
        if not isinstance(self._model, Formula):
            raise ModelError("a posterior of a Python function cannot be stored; write it as text.")
        given = {"model": self._model, "latent": self.latent, "observed": self.observed}
        return given | {"trial": self._trial}


def _log_probability(laws: Components, x: Array) -> Estimate:
    """The mass of an observation that lies on an atom, and the density of any other."""
    if not (laws.has_atoms and laws.has_density):
        return laws.answer("pmf" if laws.has_atoms else "pdf", x).estimate()
    mass, density = (laws.answer(kind, x).estimate() for kind in ("pmf", "pdf"))
    on_atom = laws.nearest_atom(x) == x
    return Estimate(*(np.where(on_atom, *pair) for pair in zip(mass, density, strict=True)))
