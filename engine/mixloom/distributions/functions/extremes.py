"""The larger or smaller of two independent laws, and the k-th smallest of n draws of one.

Every formula here is a sum of positive terms, or an incomplete beta function of the smaller tail.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy

from mixloom.distributions.basic.tabulated import at_floor
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.functions.parts import ORDINARY_ERROR, OfLaws, outline_from_draws, split
from mixloom.distributions.generic.expectation import weighted
from mixloom.distributions.generic.lattices import distinct_atoms, just_below, nearest_of
from mixloom.distributions.generic.tails import mass_between_tails
from mixloom.distributions.outline import Outline
from mixloom.distributions.routes.answers import Kind, Query, other_tail
from mixloom.distributions.routes.router import Route
from mixloom.distributions.tables.of_laws import table_from_values
from mixloom.distributions.tables.table import FLOORS, DensityTable
from mixloom.numerics.arrays import EPS, LOG_TINY, TINY, Array
from mixloom.numerics.estimates import Estimate, total
from mixloom.numerics.sampling import Scores

_BETA_COST = 10.0  # of one incomplete beta function
_FEW_DRAWS = 100  # so many times the floor of their law's table is still negligible


def of_extreme(
    kind: Kind,
    first: Callable[[Kind], Estimate],
    second: Callable[[Kind], Estimate],
    *,
    largest: bool,
) -> Estimate:
    """A density or a tail of the larger or the smaller of two laws, from theirs at that point."""
    inner: Kind = "cdf" if largest else "sf"  # the tail in which both must lie
    if kind == inner:
        return first(kind).times(second(kind))
    second_decides = weighted(first(inner), second(kind))
    if kind == other_tail(inner):
        return total([first(kind), second_decides])
    return total([weighted(second(inner), first(kind)), second_decides])


class Extreme(OfLaws):
    """The larger of two independent laws if `largest`, and otherwise the smaller."""

    def __init__(self, first: Distribution, second: Distribution, *, largest: bool) -> None:
        super().__init__(first, second)
        self._largest, self._pick = largest, np.maximum if largest else np.minimum
        self.point_cost = 2 * (first.point_cost + second.point_cost)
        lower, upper = self.support()
        parts = [(part, *part.support()) for law in self._laws for _, part in split(law)]
        self.has_atoms = any(
            part.has_atoms and last >= lower and first <= upper for part, first, last in parts
        )
        self.has_density = any(
            part.has_density and last > lower and first < upper for part, first, last in parts
        )

    def __repr__(self) -> str:
        return f"{self._pick.__name__}({self._laws[0]!r}, {self._laws[1]!r})"

    def support(self) -> tuple[float, float]:
        lower, upper = self._pick.reduce([law.support() for law in self._laws])
        return float(lower), float(upper)

    def find_outline(self) -> Outline:
        outlines = [law.outline for law in self._laws]
        kinks = np.concatenate(
            [np.append(each.kinks, [each.lower, each.upper]) for each in outlines]
        )
        if self.has_density:  # an atom of one law is a jump in the share of the other's density
            kinks = np.concatenate([kinks, *(law.list_atoms(EPS**2) for law in self._laws)])
        marks = np.concatenate([np.append(each.marks, each.centre) for each in outlines])
        return outline_from_draws(self, kinks if self.has_density else np.empty(0), marks)

    def routes_for(self, query: Query) -> Iterator[Route]:
        yield Route("product of tails", partial(self._combined, query.kind))

    def _tabulate(self, floor: float) -> DensityTable | None:
        first, second = (at_floor(law, floor) for law in self._laws)
        return table_from_values(Extreme(first, second, largest=self._largest), floor)

    def _combined(self, kind: Kind, x: Array) -> Estimate:
        first, second = self._laws

        def of_first(asked: Kind) -> Estimate:
            """Beside a mass, its tail is taken just below x, so that a tie counts once."""
            at = just_below(first, x) if kind == "pmf" and asked != "pmf" else x
            return first.answer(asked, at).estimate()

        def of_second(asked: Kind) -> Estimate:
            return second.answer(asked, x).estimate()

        return of_extreme(kind, of_first, of_second, largest=self._largest)

    def nearest_atom(self, x: Array) -> Array:
        x = np.clip(x, *self.support())
        candidates = np.array([law.nearest_atom(x) for law in self._laws if law.has_atoms])
        inside = (candidates >= self.support()[0]) & (candidates <= self.support()[1])
        nearest = np.choose(
            np.where(inside, np.abs(candidates - x), np.inf).argmin(axis=0), candidates
        )
        if not (found := inside.any(axis=0)).all():
            nearest[~found] = nearest_of(self.list_atoms(TINY), x[~found])
        return np.asarray(nearest)

    def list_atoms(self, tail: float) -> Array:
        lower, upper = self.support()
        atoms = np.union1d(*(law.list_atoms(tail) for law in self._laws))
        inside = atoms[(atoms >= lower) & (atoms <= upper)]
        if inside.size or not self.has_atoms:
            return distinct_atoms(self, inside)
        return np.array([end for end in (lower, upper) if np.isfinite(end)])

    def from_scores(self, scores: Scores) -> Array:
        return np.asarray(self._pick(*(law.from_scores(scores) for law in self._laws)))

    def _rvs(self, count: int, generator: "np.random.Generator") -> Array:
        return np.asarray(self._pick(*(law.rvs(count, generator) for law in self._laws)))


class OrderStatistic(OfLaws):
    """The k-th smallest of n draws. Its cdf is that of beta(k, n - k + 1), at the law's cdf."""

    def __init__(self, of: Distribution, k: float, n: float) -> None:
        super().__init__(of)
        self._of = of
        self._below, self._above = k, n - k + 1  # its rank from either end: the beta's shapes
        self.has_atoms, self.has_density = of.has_atoms, of.has_density
        self.point_cost = _BETA_COST + 3 * of.point_cost

    def __repr__(self) -> str:
        return f"order_statistic({self._of!r}, {self._below:g}, {self._below + self._above - 1:g})"

    def support(self) -> tuple[float, float]:
        return self._of.support()

    def find_outline(self) -> Outline:
        inner = self._of.outline
        first, centre, third = self._invert(np.array([0.25, 0.5, 0.75]), False).tolist()
        spread = third - first or inner.spread
        jumps = self._of.list_atoms(EPS**2) if self.has_density else np.empty(0)
        kinks = np.union1d(inner.kinks, jumps[(jumps > inner.lower) & (jumps < inner.upper)])
        return inner._replace(
            centre=centre, spread=spread, kinks=kinks, marks=np.append(inner.marks, inner.centre)
        )

    def routes_for(self, query: Query) -> Iterator[Route]:
        yield Route("incomplete beta", partial(self._from_tails, query.kind))

    def _tabulate(self, floor: float) -> DensityTable | None:
        """Each of many draws may fall below the floor, so their table must reach further down."""
        n = self._below + self._above - 1
        deeper = next((each for each in FLOORS if each < floor), floor) if n > _FEW_DRAWS else floor
        return table_from_values(OrderStatistic(at_floor(self._of, deeper), self._below, n), floor)

    def _from_tails(self, kind: Kind, x: Array) -> Estimate:
        """The order statistic's density or tail, from the law's own two tails at x."""
        if kind == "pmf":
            return self._masses(x)
        low, high = (self._of.full_answer(asked, x, log=True).estimate() for asked in ("cdf", "sf"))
        a, b, is_low = self._below, self._above, low.log_value < high.log_value
        smaller = Estimate(*(np.where(is_low, *pair) for pair in zip(low, high, strict=True)))
        # The beta density, at the law's cdf.
        log_density = _times(a - 1, low.log_value) + _times(b - 1, high.log_value)
        log_density -= scipy.special.betaln(a, b)
        if kind != "pdf":
            tail, other, shapes = (low, high, (a, b)) if kind == "cdf" else (high, low, (b, a))
            logs = _log_beta_tail(*shapes, tail.log_value, other.log_value)
            # By how much the beta's tail magnifies a relative error in the law's smaller tail.
            gain = np.nan_to_num(np.exp(log_density + smaller.log_value - logs))
            return Estimate(logs, gain * smaller.error)
        # The beta density magnifies a relative error in the smaller tail by at most twice this.
        pull = np.abs((a - 1) * np.exp(high.log_value) - (b - 1) * np.exp(low.log_value))
        rounding = np.asarray(2 * EPS * scipy.special.gammaln(a + b))
        if rounding > ORDINARY_ERROR:  # scipy's own density has no such cancellation
            first, second = np.where(is_low, a, b), np.where(is_low, b, a)
            closer = np.log(scipy.stats.beta.pdf(np.exp(smaller.log_value), first, second))
            usable = np.minimum(closer, smaller.log_value) > LOG_TINY
            log_density = np.where(usable, closer, log_density)
            rounding = np.where(usable, 2 * EPS * pull, rounding)
        error = 2 * pull * smaller.error + rounding * (rounding > ORDINARY_ERROR)
        return weighted(Estimate(log_density, error), self._of.answer(kind, x).estimate())

    def _masses(self, x: Array) -> Estimate:
        """The masses at x. Each is the step of the smaller tail, and keeps that tail's rounding."""
        ends = just_below(self._of, x), x
        below, above = ([self._from_tails(asked, end) for end in ends] for asked in ("cdf", "sf"))
        (logs, errors), has_cancelled = mass_between_tails(below, above, ends[0] < x, self.rtol)
        log_tail = np.minimum(below[1].log_value, above[0].log_value)
        return Estimate(logs, errors + EPS * np.exp(np.where(has_cancelled, log_tail - logs, 0)))

    def _invert(self, p: Array, from_above: bool) -> Array:
        direct, other = scipy.special.betaincinv, scipy.special.betainccinv
        low = (other if from_above else direct)(self._below, self._above, p)
        high = (direct if from_above else other)(self._above, self._below, p)
        if not np.minimum(low, high).min(initial=1.0) > TINY:
            return super()._invert(p, from_above)
        x, is_low = np.empty(p.size), low < high
        x[is_low], x[~is_low] = self._of.ppf(low[is_low]), self._of.isf(high[~is_low])
        return x

    def nearest_atom(self, x: Array) -> Array:
        return self._of.nearest_atom(x)

    def list_atoms(self, tail: float) -> Array:
        return self._of.list_atoms(max(tail / (self._below + self._above), min(tail, TINY)))


def _times(power: float, logs: Array) -> Array:
    """power * logs, which is 0 for a power of 0 even where a log is infinite."""
    return power * logs if power else np.zeros(logs.size)


def _log_beta_tail(a: float, b: float, log_x: Array, log_rest: Array) -> Array:
    """log I_x(a, b), from the logarithms of x and 1 - x. Past underflow, by DLMF 8.17.8."""
    x, special = np.exp(log_x), scipy.special
    logs = np.log(
        np.where(x < 0.5, special.betainc(a, b, x), special.betaincc(b, a, np.exp(log_rest)))
    )
    if (far := np.flatnonzero(((logs < LOG_TINY) | (log_x < LOG_TINY)) & (log_x > -np.inf))).size:
        front = a * log_x[far] + b * log_rest[far] - np.log(a) - special.betaln(a, b)
        logs[far] = front + np.log(special.hyp2f1(a + b, 1, a + 1, x[far]))
    return np.asarray(logs)
