"""A list of laws: one operation, on operands of which some are lists.

Each law is a *row*. All rows are computed together, as arrays, by the operation's `Bulk`. Whatever
that cannot do, or not well enough, goes to the *single laws*: each row built as a law of its own.
This is the one place where that happens.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mixloom.datatypes.storage import storable
from mixloom.distributions.basic.components import Stack, has_offered_route
from mixloom.distributions.basic.row_integrals import moments_of
from mixloom.distributions.basic.tabulated import fast_version
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.core.symbols import paired_length
from mixloom.distributions.lists import inversion
from mixloom.distributions.lists.bulk.base import Bulk, Layout, Need, OneAtATime, in_full
from mixloom.distributions.lists.bulk.leaves import Members, of_one_law
from mixloom.distributions.lists.constructs import ON_NUMBERS, bulk_of, chosen, single_law
from mixloom.distributions.lists.progress import with_progress
from mixloom.distributions.outline import Outlines
from mixloom.distributions.parametric.batch import Batch
from mixloom.distributions.parametric.broadcasting import Broadcasting
from mixloom.distributions.parametric.member import Member
from mixloom.distributions.routes.answers import Answer, Kind, Query
from mixloom.distributions.routes.supervision import best_answer
from mixloom.errors import MixloomError, ModelError, NotFoundError
from mixloom.numerics.arrays import LEAST_UNIFORM, Array
from mixloom.numerics.estimates import TOLERANCE, Estimate
from mixloom.numerics.simple_fractions import tidied
from mixloom.numerics.work import CALL, charge, has_budget

_ROUGH = 1e-5  # of a probability, or a density times its spread: a search can bear this error
_WORTH_A_TABLE = 4  # points that the bulk found hard take about as long as a table does
NO_SUCH_LAW = (MixloomError, ArithmeticError, ValueError)
"""What a model raises at values for which it is no law."""
BUILDING_WORK = 8 * CALL
"""Of one single law."""

_MOST_KEPT = 2000  # single laws, which can each hold a table
_NAMES = {"+": "sums", "-": "differences", "*": "products", "/": "ratios", "**": "powers"}


@storable("law_list")
class LawList(Broadcasting):
    """An operand is a list of laws, an array, or one law or number that all rows share.

    It has the methods of a law. Each pairs its points with the rows, as numpy broadcasts them.

    Example:
        >>> laws = ml.distribution("maximum(norm([0, 1], 1), 0)")
        >>> len(laws), laws.pmf(0).round(4).tolist(), laws[1]
        (2, [0.5, 0.1587], maximum(norm(loc=1), 0))
    """

    def __init__(self, operation: str, operands: list[Any]) -> None:
        self.operation, self.operands = operation, operands
        self._size = paired_length(len(each) for each in operands if _is_a_list(each))
        self._kept: dict[bytes, Distribution] = {}
        """Single laws by their parameters. The lists that are taken from this one share them."""

    def __len__(self) -> int:
        return self._size

    def __repr__(self) -> str:
        return f"<{len(self)} {_NAMES.get(self.operation, f'laws from {self.operation}')}>"

    def take(self, index: Array) -> "LawList":
        if self._size == 1:
            index = np.zeros(index.size, np.intp)
        is_varied = [_is_a_list(each) and len(each) == self._size for each in self.operands]
        pairs = zip(self.operands, is_varied, strict=True)
        taken = LawList(self.operation, [x.take(index) if varies else x for x, varies in pairs])
        taken._kept = self._kept
        return taken

    def member(self, index: int) -> Distribution:
        if (law := self._kept.get(key := self._parameters[:, index].tobytes())) is None:
            charge(BUILDING_WORK)
            with np.errstate(all="ignore"):
                law = single_law(self.operation, *(_item(each, index) for each in self.operands))
            if len(self._kept) < _MOST_KEPT:
                self._kept[key] = law
        return law

    def parameters(self) -> Array:
        return self._parameters

    @cached_property
    def _parameters(self) -> Array:
        lists = filter(_is_a_list, self.operands)
        rows = [x.parameters() if isinstance(x, Broadcasting) else x[None] for x in lists]
        return np.vstack([in_full(each, (len(each), len(self))) for each in rows])

    # All rows together.

    @cached_property
    def bulk(self) -> Bulk | None:
        if not len(self):
            return None
        try:
            with np.errstate(all="ignore"):
                return bulk_of(self.operation, *map(as_bulk, self.operands))
        except OneAtATime:
            return None

    @cached_property
    def has_density(self) -> bool:  # type: ignore[override]
        """Whether any of the laws may have one; and the same for atoms."""
        return self._together(lambda bulk: bulk.has_density) is not False

    @cached_property
    def has_atoms(self) -> bool:  # type: ignore[override]
        return self._together(lambda bulk: bulk.has_atoms) is not False

    @cached_property
    def cost(self) -> float:  # type: ignore[override]
        return len(self) * float(self._together(lambda bulk: bulk.cost) or BUILDING_WORK)

    @cached_property
    def _layout(self) -> Layout | None:
        found: Layout | None = self._together(lambda bulk: bulk.layout.take(np.arange(len(self))))
        return found

    def valid(self) -> Array:
        found = self._together(lambda bulk: bulk.valid)
        return self.one_at_a_time.valid() if found is None else in_full(found[:, 0], (len(self),))

    def check(self) -> None:
        for each in self.operands:
            if isinstance(each, Broadcasting):
                each.check()
        if self.bulk is not None and not (valid := self.valid()).all():
            self._required(int(valid.argmin()))

    def evaluate(self, kind: Kind, x: Array, *, log: bool = True) -> Array:
        found, tolerance = self._settled(kind, x, Need(TOLERANCE, log))
        if (is_missing := (np.isnan(found.log_value) & ~np.isnan(x)).any(axis=1)).any():
            self._required(int(is_missing.argmax()))
        answer = Query(kind, log, log).answer(found)
        return answer.checked(lambda: f"The {kind} of {self!r}", tolerance)

    def answer(self, kind: Kind, x: Array, *, log: bool = True) -> Answer:
        return Query(kind, log, log).answer(self.estimate(kind, x, Need(TOLERANCE, log)))

    def rough_logs(self, kind: Kind, x: Array) -> Array:
        """Log values that are good enough for a search: only an error that matters is mended."""
        need = Need(_ROUGH / 10, past_underflow=False, insists=False)
        logs, errors = self.estimate(kind, x, need)
        units = self.outlines().spread[:, None] if kind == "pdf" else 1.0
        matters = ~(np.fmin(errors, 1.0) * np.exp(logs) * units < _ROUGH)
        matters &= self.valid()[:, None]
        x = in_full(x, logs.shape)
        for law, rows in self._singles(np.flatnonzero(matters.any(axis=1))):
            place, column = np.nonzero(matters[rows])
            source = fast_version(law, tails=False) if place.size > _WORTH_A_TABLE else law
            logs[rows[place], column] = source.answer(kind, x[rows[place], column]).value
        return logs

    def estimate(self, kind: Kind, x: Array, need: Need) -> Estimate:
        return self._settled(kind, x, need)[0]

    def _settled(self, kind: Kind, x: Array, need: Need) -> tuple[Estimate, float]:
        """The values, and the loosest tolerance of any single law that gave some."""
        shape, tolerance = (len(self), x.shape[1]), TOLERANCE
        is_routed = has_offered_route(self, kind, x)  # then the single laws ask the routes
        found = None if is_routed else self._together(lambda bulk: bulk.estimate(kind, x, need))
        if found is None:
            logs, errors, is_open = np.full(shape, np.nan), np.zeros(shape), np.ones(shape, bool)
        else:
            logs, errors = np.array(in_full(found.log_value, shape)), found.error
            if errors.max() <= need.tolerance and not np.isnan(logs.min()):
                return Estimate(logs, in_full(errors, shape) if errors.ndim else errors), tolerance
            errors, valid = np.array(in_full(errors, shape)), self.valid()[:, None]
            logs[~valid[:, 0]] = np.nan
            is_open = Estimate(logs, errors).missed(need.tolerance, log=need.past_underflow)
            is_open &= valid & need.insists
        x = in_full(x, shape)
        is_open &= ~np.isnan(x)
        for law, rows in self._singles(np.flatnonzero(is_open.any(axis=1))):
            place, column = np.nonzero(is_open[rows])
            cells = rows[place], column
            logs[cells], errors[cells] = _of_a_single_law(law, kind, x[cells], need)
            if errors[cells].max() > tolerance:
                tolerance = max(tolerance, law.rtol)
        return Estimate(logs, errors), tolerance

    def outlines(self) -> Outlines:
        """Its ends may lie beyond the support, as where a truncation's limit falls in a gap."""
        if self._layout is None or self.has_atoms:
            return self.one_at_a_time.outlines()
        lower, upper, kinks, peaks, widths = self._layout
        kinks = np.fmin(np.fmax(kinks, lower), upper)
        columns = np.hstack([lower, upper, peaks[:, :1], widths[:, :1]]).T
        lower, upper, centre, spread = np.where(self.valid(), columns, np.nan)
        return Outlines(lower, upper, centre, spread, kinks)

    def bumps(self) -> tuple[Array, Array]:
        return (
            super().bumps() if self._layout is None else (self._layout.peaks, self._layout.widths)
        )

    def marks(self) -> Array:
        return np.empty(0) if self._layout is None else np.unique(self._layout.peaks[:, 1:])

    def quantile(self, p: Array, from_above: bool) -> Array:
        x = self._together(lambda bulk: inversion.quantiles(bulk, p, from_above))
        x = np.full(len(self), np.nan) if x is None else x
        for law, rows in self._singles(np.flatnonzero(np.isnan(x))):
            x[rows] = law.isf(p[rows]) if from_above else law.ppf(p[rows])
        return x

    def draw(self, index: Array, generator: "np.random.Generator") -> Array:
        """From draws of the operands, wherever the operation is a function of those."""

        def drawn(operand: Any) -> Any:
            if not isinstance(operand, Broadcasting):
                is_one_law = isinstance(operand, Distribution)
                return operand.rvs(index.size, generator) if is_one_law else _item(operand, index)
            return operand.draw(index % len(operand), generator)

        if function := ON_NUMBERS.get(self.operation):
            draws = np.asarray(function(*map(drawn, self.operands)))
            return tidied(draws) if self.has_atoms and not self.has_density else draws
        if self.operation in ("mixture", "truncate"):
            uniforms = np.maximum(generator.random(index.size), LEAST_UNIFORM)
            if self.operation == "truncate":
                return self.take(index).quantile(uniforms, False)
            return chosen(uniforms, *map(drawn, self.operands))
        draws = np.full(index.size, np.nan)
        for law, places in self._singles_at(index):
            draws[places] = law.rvs(places.size, generator)
        return draws

    def _together(self, compute: Callable[[Bulk], Any]) -> Any:
        """What `compute` gives for the bulk; None if it cannot be done for all rows at once."""
        with suppress(OneAtATime), np.errstate(all="ignore"):
            return None if self.bulk is None else compute(self.bulk)
        return None

    # One law at a time.

    def members(self) -> list[Distribution]:
        return [self.member(index) for index in with_progress(range(len(self)), self)]

    def cf(self, t: Any) -> Array:
        if np.ndim(t) != 2 or not isinstance(t, np.ndarray) or len(t) not in (1, len(self)):
            return self._paired(t, lambda laws, t: laws.cf(t[:, None])[:, 0])
        return self.one_at_a_time.cf(t)

    def moment(self, order: int, about: float = 0.0) -> Array:
        if isinstance(family := self.as_one_family(), Batch):
            return family.moment(order, about)
        if family is not None:  # truncated members
            with np.errstate(all="ignore"):
                return moments_of(self, order, np.full(len(self), about))
        found = np.full(len(self), np.nan)
        for law, rows in self._singles(np.arange(len(self))):
            found[rows] = law.moment_about(order, about) if about else law.moment(order)
        return found

    def supports(self) -> Array:
        return super().supports() if (batch := as_batch(self)) is None else batch.supports()

    def nearest_atom(self, x: Array) -> Array:
        return self.one_at_a_time.nearest_atom(x)

    def _each(self, method: str, *arguments: Any, **named: Any) -> list[Any]:
        self.check()
        every = with_progress(range(len(self)), self)
        return [getattr(self._required(row), method)(*arguments, **named) for row in every]

    def _singles(self, rows: Array) -> Iterator[tuple[Distribution, Array]]:
        """Each distinct law among these rows, with the rows that have it. Some may have none."""
        return ((law, rows[places]) for law, places in self._singles_at(rows))

    def _singles_at(self, rows: Array) -> Iterator[tuple[Distribution, Array]]:
        """Each distinct law among these rows, with the places in `rows` that have it."""
        if not rows.size:
            return
        _, group = np.unique(self.parameters()[:, rows], axis=1, return_inverse=True)
        order = np.argsort(group := group.ravel(), kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(group[order])) + 1)
        for places in with_progress(sorted(groups, key=lambda each: each[0]), self):
            try:
                law = self.member(int(rows[places[0]]))
            except NO_SUCH_LAW:
                continue
            yield law, places

    @cached_property
    def one_at_a_time(self) -> Stack:
        laws: list[Distribution | None] = [None]
        index = np.zeros(len(self), np.intp)
        for law, rows in self._singles(np.arange(len(self))):
            index[rows] = len(laws)
            laws.append(law)
        return Stack(laws, index)

    def _required(self, row: int) -> Distribution:
        """The law of this row. If it does not exist, the error says why, and in which row."""
        try:
            return self.member(row)
        except ModelError as error:
            raise type(error)(f"law {row + 1} of {len(self)}: {error}") from None

    # As it was written.

    def as_one_family(self, *, may_vanish: bool = False) -> "Batch | LawList | None":
        """As members of a family, or as truncated members, if it is only that but for its spelling.

        If a factor `may_vanish`, it gives an invalid member there, and not a point.
        """
        laws = [each for each in self.operands if isinstance(each, Distribution | Broadcasting)]
        batch = as_batch(laws[0], may_vanish=may_vanish) if len(laws) == 1 else None
        if batch is None:
            return None
        is_first = laws[0] is self.operands[0]
        number = np.atleast_1d(self.operands[int(is_first)] if self.operands[1:] else 0.0)
        one, zero = np.ones(1), np.zeros(1)
        match self.operation, is_first:
            case "truncate", _ if batch.has_density:
                return self
            case "+", _:
                return batch.transformed(one, number)
            case "-", True:
                return batch.transformed(one, -number)
            case ("*", _) | ("/", True):
                factor = number if self.operation == "*" else 1 / number
                is_lost = (factor < 0) | (factor == 0) & (not may_vanish)
                is_kept = ~is_lost if batch.has_density else factor == 1
                return batch.transformed(factor, zero) if is_kept.all() else None
        return None

    def __reduce__(self) -> tuple[Any, ...]:
        return LawList, (self.operation, self.operands)

    def _state(self) -> dict[str, Any]:
        return {"operation": self.operation, "operands": self.operands}


def as_batch(laws: Any, *, may_vanish: bool = False) -> Batch | None:
    """The laws as members of one family; None if they are not."""
    if isinstance(laws, LawList):
        laws = laws.as_one_family(may_vanish=may_vanish)
    return laws.batch if isinstance(laws, Member) else laws if isinstance(laws, Batch) else None


def as_bulk(operand: Any) -> Any:
    """Laws as a `Bulk`, and numbers as a column."""
    if isinstance(operand, LawList):
        if operand.bulk is None:
            raise OneAtATime
        return operand.bulk
    if isinstance(operand, Batch):
        return Members(operand)
    if isinstance(operand, Distribution):
        return of_one_law(operand)
    is_numeric = isinstance(operand, np.ndarray | float | int | np.generic)
    return np.asarray(operand, float).reshape(-1, 1) if is_numeric else operand


@dataclass(eq=False)
class Complete(Bulk):
    """A list as a `Bulk` that falls back on the single laws, and never raises `OneAtATime`."""

    laws: LawList

    def __post_init__(self) -> None:
        laws = self.laws
        self.size, self.has_density, self.has_atoms = len(laws), laws.has_density, laws.has_atoms

    def _estimate(self, kind: Kind, x: Array, need: Need) -> Estimate:
        return self.laws.estimate(kind, x, need)

    @cached_property
    def layout(self) -> Layout:
        lower, upper, centre, spread, kinks = self.laws.outlines()
        return Layout(lower[:, None], upper[:, None], kinks, centre[:, None], spread[:, None])

    def take(self, rows: Array) -> "Complete":
        return Complete(self.laws.take(rows))


def _of_a_single_law(law: Distribution, kind: Kind, x: Array, need: Need) -> Estimate:
    def ask(law: Distribution) -> Estimate:
        return law.answer(kind, x, log=need.past_underflow).estimate()

    unknown = Estimate(np.full(x.size, np.nan), np.asarray(np.inf))
    try:
        if has_budget():  # it is part of a larger query
            return ask(law)
        found: Estimate = best_answer(law, x.size, lambda law: _reported(ask(law)), unknown)[0]
    except NotFoundError:  # at far parameters, a user's law may be too narrow to find
        return unknown
    return found


def _reported(found: Estimate) -> Estimate:
    found.checked("")  # the supervisor listens for the largest error
    return found


def _is_a_list(operand: Any) -> bool:
    is_array = isinstance(operand, np.ndarray) and operand.ndim > 0
    return is_array or isinstance(operand, Broadcasting)


def _item(operand: Any, index: Any) -> Any:
    if not _is_a_list(operand):
        return operand
    index = index % len(operand)  # a list of one serves every row
    return operand.member(index) if isinstance(operand, Broadcasting) else operand[index]
