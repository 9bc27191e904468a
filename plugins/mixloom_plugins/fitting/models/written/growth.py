"""Amplitudes of growth or decay, such as A in `A * exp(r * t)` or in `A * x**c`.

With t a calendar year, A and r lie along a narrow and sharply bent valley, which no climb can
follow. So a search measures the whole product, and finds A by dividing out the other factor.
Neither the origin of t nor the unit of x then matters (Ross, 1990, Nonlinear Estimation).
"""

from typing import Any, NamedTuple

import numpy as np

from mixloom.kit import Array, RowLikelihood
from mixloom_plugins.fitting.models.written.model import Model, by_group
from mixloom_plugins.fitting.sample import Sample

_QUANTILES = np.linspace(0, 1, 17)  # of each column: the rows at which a factor is measured


class Growth(NamedTuple):
    """The factor that one amplitude multiplies."""

    factor: Any
    """Its formula, as it was recorded from the model."""
    likelihood: RowLikelihood
    rows: Array
    """The observations at which it is measured."""
    names: list[int]
    columns: list[int]
    """The parameters in it, by their place; and the columns, by their coordinate in the sample."""

    def size(self, values: Array) -> Array:
        """Its norm over the rows, for each row of values; 1 where that is 0 or overflows."""
        if not len(values):
            return np.ones(0)
        operands = self.likelihood.operands(values[:, None], self.rows[None])
        with np.errstate(all="ignore"):
            factors = self.factor.replayed(self.likelihood.template.symbols, operands)
            factors = np.broadcast_to(np.abs(factors), (len(values), self.rows.size))
            norms = np.hypot.reduce(factors / np.sqrt(self.rows.size), axis=-1)
        return np.where((norms > 0) & (norms < np.inf), norms, 1.0)


def growth_in(model: Model, sample: Sample) -> dict[int, Growth]:
    """For each free name that is an amplitude."""
    if len(sample.x) == 1 or not model.structure.operations & {"exp", "power"}:
        return {}
    likelihood = by_group(sample, model.rows(sample)).without_spread()  # so a compound shows them
    template, free = likelihood.template, np.flatnonzero(~model.is_fixed).tolist()
    places = np.arange(len(model.names))[None, None]
    names_by_row = likelihood.operands(places, np.arange(sample.size)[None])
    found = {}
    for slot, factor in template.growth_factors(model.slot_count).items():
        used = [k for k, x in enumerate(template.symbols) if any(x is y for y in factor.inputs)]
        names = [k for k in free if set(model.arguments_of(k)) & set(used)]
        columns = [1 + k - model.slot_count for k in used if k >= model.slot_count]
        for name in (k for k in free if names and model.arguments_of(k) == [slot]):
            takes_it = np.broadcast_to(names_by_row[slot][0] == name, sample.size)
            if takes_it.any():
                rows = _spanning(sample.x[columns], np.flatnonzero(takes_it))
                found[name] = Growth(factor, likelihood, rows, names, columns)
    return found


def _spanning(columns: Array, rows: Array) -> Array:
    """Those of the rows that hold the quantiles of some column."""
    ranks = np.round(_QUANTILES * (rows.size - 1)).astype(np.intp)
    return np.unique(rows[np.argsort(columns[:, rows], axis=1, kind="stable")[:, ranks]])
