"""The log-likelihood of each observation, for many values of a model's names.

A sample's first coordinate is the observation, and the others are its given columns.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import mixloom
from mixloom import Distribution, MixloomError
from mixloom.kit import (
    Array,
    Components,
    Formula,
    Kind,
    Member,
    blocks,
    ignoring_warnings,
    law_or_batch,
)
from mixloom_plugins.fitting.models.terms import NotATermError, Term, as_terms, log_mass
from mixloom_plugins.fitting.sample import Sample

NO_SUCH_LAW = (MixloomError, ArithmeticError, ValueError)
_CELLS_AT_ONCE = 2**15  # observations times values: few enough to stay in the processor's cache
_CELLS_FOR_A_LATENT = 8  # so many times fewer, if each cell is an average

Log = Callable[[Kind, Array], Array]


class Model:
    """`build` takes the `names` and then the given `columns`, and gives a law."""

    def __init__(self, build: Callable[..., Any], names: list[str], columns: list[str]) -> None:
        self.build, self.names, self.columns = build, names, columns

    def law(self, values: Array, given: Array | tuple[()] = ()) -> Distribution:
        """For one value of each name, and one row of the given columns."""
        law = mixloom.distribution(self.build(*values.tolist(), *np.asarray(given).tolist()))
        if isinstance(law, Member):
            law.batch.check()
        return law

    def groups(self, sample: Sample) -> Iterator[tuple[Array, Array]]:
        """Each distinct row of the given columns, and the observations that have it."""
        if not self.columns:
            yield np.empty(0), np.arange(sample.size)
            return
        rows, group = np.unique(sample.x[1:].T, axis=0, return_inverse=True)
        order = np.argsort(group, kind="stable")
        yield from zip(
            rows, np.split(order, np.flatnonzero(np.diff(group[order])) + 1), strict=True
        )


def log_probabilities(log: Log, sample: Sample, on_atoms: Array) -> Array:
    """A row for each observation: its mass, its density, or the mass of its interval."""
    x = sample.x[0][:, None]
    logs = log("pmf" if on_atoms.all() else "pdf", x)
    if on_atoms.any() and not on_atoms.all():
        logs = np.where(on_atoms[:, None], log("pmf", x), logs)
    if sample.bounds is not None:
        lower, upper = sample.bounds[..., None]
        logs = np.where(lower == upper, logs, log_mass(log, lower, upper))
    return logs


class Likelihood:
    """By the model's own laws. `atoms` are the observed values that count by their mass."""

    is_quick = False

    def __init__(self, model: Model, atoms: Array) -> None:
        self.model, self.atoms = model, atoms

    def __call__(self, values: Array, sample: Sample) -> Array:
        """A row for each row of `values`. It is NaN where they give no law."""
        logs = np.full((len(values), sample.size), np.nan)
        with ignoring_warnings():
            for own, row in zip(values, logs, strict=True):
                try:
                    for log, some in self._laws(own, sample):
                        row[some] = self._of(log, sample.take(some))[:, 0]
                except NO_SUCH_LAW:
                    row[:] = np.nan
        return logs

    def has_a_law(self, values: Array, sample: Sample) -> bool:
        try:
            with ignoring_warnings():
                self.model.law(values, sample.x[1:, sample.size // 2])
        except NO_SUCH_LAW:
            return False
        return True

    def overall_law(self, values: Array, sample: Sample) -> Distribution:
        """With given columns, the mixture of the rows' laws."""
        groups = list(self.model.groups(sample))
        laws = [self.model.law(values, given) for given, _ in groups]
        weights = [sample.counts[rows].sum() for _, rows in groups]
        return mixloom.mixture(laws, weights) if len(laws) > 1 else laws[0]

    def _of(self, log: Log, sample: Sample) -> Array:
        return log_probabilities(log, sample, np.isin(sample.x[0], self.atoms))

    def _laws(self, values: Array, sample: Sample) -> Iterator[tuple[Log, Array]]:
        if (laws := self._for_all_rows(values, sample)) is not None:
            yield (lambda kind, x: laws.answer(kind, x).value), np.arange(sample.size)
            return
        for given, rows in self.model.groups(sample):
            yield partial(_log_under, self.model.law(values, given)), rows

    def _for_all_rows(self, values: Array, sample: Sample) -> Components | None:
        """A model that takes whole columns may give a family with lists of parameters."""
        if not self.model.columns or sample.size == 1:
            return None
        try:
            laws = law_or_batch(self.model.build(*values.tolist(), *sample.x[1:]))
        except (*NO_SUCH_LAW, TypeError):
            return None
        return laws if isinstance(laws, Components) and len(laws) == sample.size else None


def _log_under(law: Distribution, kind: Kind, x: Array) -> Array:
    return law.answer(kind, x[:, 0]).value[:, None]


class ByTerms(Likelihood):
    """For all the values at once. `step` is that of the rule for any latent."""

    is_quick = True

    def __init__(self, model: Model, atoms: Array, formula: Formula, step: float) -> None:
        super().__init__(model, atoms)
        self._formula = as_terms(formula, step)
        self._cells = _CELLS_AT_ONCE // (
            _CELLS_FOR_A_LATENT if "compound" in formula.functions else 1
        )

    def term(self, values: Array, sample: Sample) -> Term:
        if not isinstance(term := self._formula(*values.T[:, None], *sample.x[1:, :, None]), Term):
            raise NotATermError
        return term

    def __call__(self, values: Array, sample: Sample) -> Array:
        logs = np.empty((len(values), sample.size))
        for rows in blocks(sample.size, self._cells):
            some = sample.take(rows)
            for block in blocks(len(values), max(self._cells // some.size, 1)):
                logs[block, rows] = self._of(self.term(values[block], some).log, some).T
        return logs

    def has_a_law(self, values: Array, sample: Sample) -> bool:
        some = sample.take(np.array([sample.size // 2]))
        return not np.isnan(self(values[None], some)).any()

    def overall_law(self, values: Array, sample: Sample) -> Distribution:
        if self.model.columns:
            try:
                return self.term(values[None], sample).over_rows(sample.counts)
            except NotATermError:
                pass
        return super().overall_law(values, sample)
