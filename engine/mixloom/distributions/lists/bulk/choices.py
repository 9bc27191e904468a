"""Laws that choose among their parts' values: mixtures, extremes and truncations."""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from mixloom.distributions.generic.tails import mass_between_tails
from mixloom.distributions.lists.bulk.base import (
    NOTHING,
    Bulk,
    Layout,
    ListedAtoms,
    Need,
    either,
    in_full,
    side_by_side,
)
from mixloom.distributions.routes.answers import Kind, other_tail
from mixloom.numerics.arrays import EPS, LOG_TINY, Array, log_complement
from mixloom.numerics.estimates import TOLERANCE, Estimate, total
from mixloom.numerics.integrals.zooming import Bearings, integrate_smooth

_TAILS: tuple[Kind, Kind] = "cdf", "sf"
_ROUGHLY = Need(1e-3)  # enough to tell whether a probability is 0


@dataclass(eq=False)
class Mixed(Bulk):
    components: list[Bulk]
    weights: list[Array]

    def _estimate(self, kind: Kind, x: Array, need: Need) -> Estimate:
        pairs = zip(self.components, self.log_weights, strict=True)
        return total([part.estimate(kind, x, need).times(w) for part, w in pairs if part.has(kind)])

    @cached_property
    def log_weights(self) -> list[Array]:
        whole = sum(self.weights)
        return [np.log(weight / whole) for weight in self.weights]

    @cached_property
    def valid(self) -> Array:
        whole, least = sum(self.weights), reduce(np.minimum, self.weights)
        return np.asarray(self._valid_parts() & (least >= 0) & (whole > 0) & (whole < np.inf))

    @cached_property
    def layout(self) -> Layout:
        parts = [part.layout for part in self.components]
        pairs = list(zip(parts, self.weights, strict=True))
        lower = reduce(np.minimum, (np.where(w > 0, part.lower, np.inf) for part, w in pairs))
        upper = reduce(np.maximum, (np.where(w > 0, part.upper, -np.inf) for part, w in pairs))
        return Layout.joined(parts, lower, upper)


@dataclass(eq=False)
class Extreme(Bulk):
    """The maximum or the minimum of two laws. With a point for one of them, it clips the other."""

    first: Bulk
    second: Bulk
    largest: bool

    def _estimate(self, kind: Kind, x: Array, need: Need) -> Estimate:
        def of(law: Bulk, asked: Kind) -> Estimate:
            return law.estimate(asked, x, need)

        first, second = self.first, self.second
        inner: Kind = "cdf" if self.largest else "sf"  # the tail in which both must lie
        if kind == inner:
            return of(first, inner).times(of(second, inner))
        if kind == other_tail(inner):
            return total([of(first, kind), of(first, inner).times(of(second, kind))])

        def up_to(law: Bulk) -> Estimate:
            """The chance that it does not pass x."""
            tail = of(law, inner)
            return total([tail, of(law, "pmf")]) if law.has_atoms and not self.largest else tail

        # Either law is at x, with the other behind it. A tie between two atoms then counts twice.
        pairs = (first, second), (second, first)
        found = total([of(law, kind).times(up_to(other)) for law, other in pairs if law.has(kind)])
        if kind == "pdf" or not (first.has_atoms and second.has_atoms):
            return found
        tie = of(first, "pmf").times(of(second, "pmf"))
        twice = np.where(tie.log_value > -np.inf, tie.log_value - found.log_value, -np.inf)
        return Estimate(found.log_value + log_complement(twice), 2 * found.error + tie.error)

    @cached_property
    def layout(self) -> Layout:
        first, second = parts = self.first.layout, self.second.layout
        choose = np.maximum if self.largest else np.minimum
        return Layout.joined(
            parts, choose(first.lower, second.lower), choose(first.upper, second.upper)
        )


@dataclass(eq=False)
class Truncated(Bulk):
    of: Bulk
    lower: Array
    upper: Array

    def __post_init__(self) -> None:
        self._masses: dict[float, Estimate] = {}
        """Of the stretch that is kept, by their tolerance."""

    def _estimate(self, kind: Kind, x: Array, need: Need) -> Estimate:
        lower, upper = self.lower, self.upper
        whole = self._whole(need.tolerance)
        # The part may be as far out as the whole is.
        is_far_out = bool((whole.log_value < np.log(TOLERANCE)).any())
        need = need._replace(past_underflow=need.past_underflow or is_far_out)
        inside = x.clip(lower, upper)
        if kind == "cdf":
            part = either(x < lower, NOTHING, mass_within(self.of, lower, inside, need))
        elif kind == "sf":
            part = either(x < lower, whole, mass_between(self.of, inside, upper, need))
        else:
            part = either((x < lower) | (x > upper), NOTHING, self.of.estimate(kind, x, need))
        # A ratio of two tiny masses keeps the rounding of their large logarithms.
        rounding = 4 * EPS * np.maximum(LOG_TINY - whole.log_value, 0)
        logs, errors = part.times(Estimate(-whole.log_value, whole.error + rounding))
        return Estimate(logs if kind == "pdf" else logs.clip(max=0), errors)

    def _whole(self, tolerance: float) -> Estimate:
        if tolerance not in (known := self._masses):
            known[tolerance] = mass_within(self.of, self.lower, self.upper, Need(tolerance))
        return known[tolerance]

    @cached_property
    def valid(self) -> Array:
        whole = next(iter(self._masses.values()), None) or self._whole(_ROUGHLY.tolerance)
        return np.asarray(self.of.valid & (self.lower <= self.upper) & (whole.log_value != -np.inf))

    @cached_property
    def layout(self) -> Layout:
        own = self.of.layout
        lower, upper = np.maximum(own.lower, self.lower), np.minimum(own.upper, self.upper)
        peaks = own.peaks.clip(lower, upper)
        widths = np.minimum(own.widths, (upper - lower) / 2)
        if self.has_density and (is_cut_off := peaks != own.peaks).any():
            # Far in a tail, the density falls off over a length of its own.
            decay = np.exp(-self.estimate("pdf", peaks, _ROUGHLY).log_value)
            is_known = is_cut_off & (decay > 0) & (decay < np.inf)
            widths = np.where(is_known, np.minimum(decay, (upper - lower) / 2), widths)
        peaks = peaks.clip(lower + widths / 2, upper - widths / 2)
        return Layout(lower, upper, own.kinks, peaks, widths)

    def _atoms(self, count: int, need: Need) -> ListedAtoms:
        places, log_rest = self.of.atoms(count, need)
        return ListedAtoms(places, log_rest - self._whole(need.tolerance).log_value)


def mass_within(law: Bulk, lower: Array, upper: Array, need: Need) -> Estimate:
    """P(lower <= X <= upper)."""
    inside = mass_between(law, lower, upper, need)
    return total([inside, law.estimate("pmf", lower, need)]) if law.has_atoms else inside


def mass_between(law: Bulk, lower: Array, upper: Array, need: Need) -> Estimate:
    """P(lower < X <= upper), from whichever tail cancels less."""
    shape = max(law.size, len(lower), len(upper)), max(lower.shape[1], upper.shape[1])
    if (upper == np.inf).all():
        return law.estimate("sf", in_full(lower, np.broadcast(lower, upper).shape), need)
    if (lower == -np.inf).all():
        return law.estimate("cdf", in_full(upper, np.broadcast(lower, upper).shape), need)
    below, above = ([law.estimate(kind, x, need) for x in (lower, upper)] for kind in _TAILS)
    has_width = in_full(upper > lower, shape)
    (logs, errors), has_cancelled = mass_between_tails(below, above, has_width, need.tolerance)
    if has_cancelled.any():
        tail = np.minimum(below[1].log_value, above[0].log_value)
        rounding = 4 * EPS * np.maximum(-tail, 1) * np.exp(tail - logs)
        # Between two atoms, the tails are the same number and the mass is exactly 0.
        has_cancelled &= law.has_density | (logs > -np.inf)
        errors = np.where(has_cancelled, errors + rounding, errors)
        if not law.has_atoms and (is_poor := has_cancelled & (errors > need.tolerance)).any():
            left, right = (in_full(end, shape)[is_poor][:, None] for end in (lower, upper))
            rows, _ = np.nonzero(is_poor)
            logs[is_poor], errors[is_poor] = _integrated(law, rows, left, right, need)
    return Estimate(logs, errors)


def _integrated(law: Bulk, rows: Array, lower: Array, upper: Array, need: Need) -> Estimate:
    own = law.layout.take(rows)
    edges = side_by_side([lower, upper, np.fmin(np.fmax(own.edges, lower), upper)])
    return integrate_smooth(
        lambda some, x, _: law.take(rows[some]).estimate("pdf", x, need),
        Bearings(edges, own.peaks, own.widths),
        need.tolerance,
    )
