"""Members of one continuous family, each conditioned on an interval, evaluated together.

This is what a compound's conditional is when it is written `truncate(norm(m, s), 0, inf)`.
"""

from functools import cached_property

import numpy as np

from mixloom.distributions.algebra.truncated import truncate
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.core.components import Components, Stack
from mixloom.distributions.core.row_integrals import moments_of
from mixloom.distributions.generic.tails import mass_between_tails, narrow_mass
from mixloom.distributions.outline import Outlines
from mixloom.distributions.parametric.batch import Batch
from mixloom.distributions.routes.answers import Answer, Kind, Query
from mixloom.errors import ModelError
from mixloom.numerics.arrays import EPS, LOG_TINY, Array
from mixloom.numerics.estimates import Estimate
from mixloom.numerics.quadrature import between, integrate

_TAILS: tuple[Kind, Kind] = "cdf", "sf"


class TruncatedBatch(Components):
    has_density, has_atoms = True, False

    def __init__(self, whole: Batch, lower: Array, upper: Array) -> None:
        size = np.broadcast_shapes((len(whole),), lower.shape, upper.shape)
        self.whole = whole if len(whole) == size[0] else whole.take(np.zeros(size, int))
        self._lower, self._upper = np.broadcast_to(lower, size), np.broadcast_to(upper, size)
        self.cost = 4 * self.whole.cost  # a tail takes four of the whole law's

    def __len__(self) -> int:
        return len(self.whole)

    def __repr__(self) -> str:
        return f"<{len(self)} truncated members of {self.whole.family.name}>"

    def take(self, index: Array) -> "TruncatedBatch":
        taken = TruncatedBatch(self.whole.take(index), self._lower[index], self._upper[index])
        vars(taken)["_total"] = self._total.take(index)
        return taken

    def member(self, index: int) -> Distribution:
        return truncate(self.whole.member(index), self._lower[index], self._upper[index])

    def parameters(self) -> Array:
        return np.vstack([self.whole.parameters(), self._lower, self._upper])

    def valid(self) -> Array:
        return np.asarray(self.whole.valid() & (self._total.log_value[:, 0] > -np.inf))

    def outlines(self) -> Outlines:
        whole = self.whole.outlines()
        lower, upper = np.maximum(whole.lower, self._lower), np.minimum(whole.upper, self._upper)
        room, centre = (upper - lower) / 2, np.clip(whole.centre, lower, upper)
        # Far in a tail, the density falls off over a length of its own.
        decay = np.exp(-self.answer("pdf", centre[:, None]).value[:, 0])
        on_end = (centre != whole.centre) & (decay > 0) & (decay < np.inf)
        spread = np.minimum(np.where(on_end, decay, whole.spread), room)
        centre = np.clip(centre, lower + spread / 2, upper - spread / 2)
        kinks = np.clip(whole.kinks, lower[:, None], upper[:, None])
        lower, upper, centre, spread = np.where(
            self.valid(), [lower, upper, centre, spread], np.nan
        )
        return Outlines(lower, upper, centre, spread, kinks)

    def evaluate(self, kind: Kind, x: Array, *, log: bool = True) -> Array:
        return self.answer(kind, x, log=log).checked(lambda: f"The {kind} of {self!r}", self.rtol)

    def answer(self, kind: Kind, x: Array, *, log: bool = True) -> Answer:
        lower, upper = self._lower[:, None], self._upper[:, None]
        x = np.broadcast_to(x, (len(self), x.shape[1]))
        if kind == "cdf":
            part = self._mass(lower, np.minimum(x, upper))
        elif kind == "sf":
            part = self._mass(np.maximum(x, lower), upper)
        else:
            logs, errors = self.whole.answer(kind, x).estimate()
            part = Estimate(np.where((x < lower) | (x > upper), -np.inf, logs), errors)
        logs, errors = part.times(Estimate(-self._total.log_value, self._total.error))
        # A ratio of two tiny masses keeps the rounding of their large logarithms.
        errors = errors + 4 * EPS * np.maximum(LOG_TINY - self._total.log_value, 0)
        logs = np.where(self.valid()[:, None], logs if kind == "pdf" else logs.clip(max=0), np.nan)
        return Query(kind, log, log).answer(Estimate(logs, errors))

    def cf(self, t: Array) -> Array:
        return self._one_at_a_time().cf(t)

    def moment(self, order: int, about: float) -> Array:
        return moments_of(self, order, np.full(len(self), about))

    def nearest_atom(self, x: Array) -> Array:
        return np.full((len(self), x.shape[1]), np.nan)

    def draw(self, index: Array, generator: "np.random.Generator") -> Array:
        return self._one_at_a_time().draw(index, generator)

    def quantile(self, p: Array, from_above: bool) -> Array:
        return self._one_at_a_time().quantile(p, from_above)

    def _one_at_a_time(self) -> Stack:
        def built(index: int) -> Distribution | None:
            try:
                return self.member(index)
            except ModelError:
                return None

        return Stack([built(index) for index in range(len(self))])

    @cached_property
    def _total(self) -> Estimate:
        return self._mass(self._lower[:, None], self._upper[:, None])

    def _mass(self, lower: Array, upper: Array) -> Estimate:
        lower, upper = np.broadcast_arrays(lower, upper)
        below, above = (
            [self.whole.answer(kind, x).estimate() for x in (lower, upper)] for kind in _TAILS
        )
        found, cancelled = mass_between_tails(below, above, upper > lower, self.rtol)
        if cancelled.any():
            laws = self.whole.take(np.nonzero(cancelled)[0])
            found.log_value[cancelled], found.error[cancelled] = _integrated(
                laws, lower[cancelled], upper[cancelled]
            )
        return found


def _integrated(laws: Batch, lower: Array, upper: Array) -> Estimate:
    def log_f(rows: Array, x: Array) -> Estimate:
        return laws.take(rows).answer("pdf", x).estimate()

    def adaptive(chosen: Array) -> Estimate:
        outlines = laws.take(chosen).outlines()
        points = between(
            lower[chosen], upper[chosen], np.column_stack([*outlines[:3], outlines.kinks])
        )
        return integrate(lambda rows, x: log_f(chosen[rows], x), points, outlines.spread)

    return narrow_mass(log_f, lower, upper, adaptive, laws.outlines().kinks)
