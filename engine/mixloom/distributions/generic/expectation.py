"""Averages over any law: quadrature over its density, and sums over its atoms.

The error of an average includes those of the law and of the function. A sum runs over the atoms
that the law lists. Beyond them it takes the function at a few far atoms, and counts as error both
how much it changes between them and the height of any peak out there.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mixloom.distributions.generic.tails import mass_by_subtraction
from mixloom.distributions.generic.whole_law import WholeLaw
from mixloom.distributions.memo import remembered
from mixloom.distributions.outline import Outline
from mixloom.distributions.tables.table import FLOORS, is_slow
from mixloom.errors import ModelError
from mixloom.numerics.arrays import (
    MEMORY_BLOCK,
    TINY,
    Array,
    blocks,
    log_add,
    log_complement,
    log_sum,
)
from mixloom.numerics.estimates import TOLERANCE, Estimate, Integrand, as_estimate, report, total
from mixloom.numerics.integrals.quadrature import NO_MARKS, USUAL_RTOL, between, integrate
from mixloom.numerics.integrals.rules import quadrature_rule
from mixloom.numerics.work import CALL, charge

USUAL_TAIL = 1e-30
"""Atoms beyond this tail show only in answers that are themselves far out."""

_FURTHEST_OFFSET = 1e3  # in spreads from 0: further out, floats are too coarse to trace a density
_GOOD_ENOUGH = TOLERANCE / 1e4  # so that a table of the sums finds them smooth
_SETTLED = 1e-3  # a function that changes by more than this share has not reached a limit
_CHANGE_TO_COME = 4  # times its last change, unless it settles as slowly as a tenth root
_FROM_A_TABLE = 1e-10  # its pieces meet with steps of a tenth of this
_FEW_ATOMS = 3000  # with fewer, it is cheap to go on for as many again
_FAR_STEPS = 2.0 ** np.arange(-8, 24)  # to the far atoms, in spans of the listed ones
_FAR_STEPS_IF_SLOW = _FAR_STEPS[_FAR_STEPS <= 8]


def expect(
    law: WholeLaw,
    log_f: Integrand,
    count: int,
    breaks: Array | None = None,
    marks: Array = NO_MARKS,
    *,
    bounded: bool = False,
    rtol: float = USUAL_RTOL,
) -> Estimate:
    """E exp(log_f(row, X)) for `count` rows. Row i may peak or bend at the points `breaks[i]`.

    `marks` are further places worth a look in every row. `bounded` promises that the function's
    modulus is at most 1, as a probability's is.
    """
    base, factor, offset = law.standard_form()
    if offset and law.has_density and _needs_its_origin(law, offset):
        breaks = None if breaks is None else (breaks - offset) / factor
        marks = (marks - offset) / factor
        return expect(
            base,
            lambda rows, z: log_f(rows, factor * z + offset),
            count,
            breaks,
            marks,
            bounded=bounded,
            rtol=rtol,
        )
    parts = []
    if law.has_atoms:
        parts.append(expect_over_atoms(law, log_f, count, breaks))
    if law.has_density:
        parts.append(expect_over_density(law, log_f, count, breaks, marks, bounded, rtol))
    return total(parts)


def _needs_its_origin(law: WholeLaw, offset: float) -> bool:
    """Whether floats are too coarse for its density: far from 0, or beside a pole."""
    if abs(offset) > _FURTHEST_OFFSET * law.outline.spread:
        return True
    ends = law.support()
    return offset in ends and law.answer("pdf", np.array([offset])).value[0] == np.inf


def weighted(weight: Estimate, value: Array | Estimate) -> Estimate:
    """The product, which is 0 where the weight is, whether the other factor exists there or not."""
    logs, error = weight.times(as_estimate(value))
    absent = weight.log_value == -np.inf
    error = np.where(absent, weight.error, error) if error.any() else error
    return Estimate(np.where(absent, -np.inf, logs), error)


def expect_over_density(
    law: WholeLaw,
    log_f: Integrand,
    count: int,
    breaks: Array | None,
    marks: Array,
    bounded: bool,
    rtol: float = USUAL_RTOL,
) -> Estimate:
    """The part of `expect` that comes from the density.

    A slow law is read from its tables, each of which neglects about exp(floor) of the mass. A row
    goes on to a deeper table until its error is small, or stops shrinking.
    """
    logs, errors, rows = np.full(count, np.nan), np.full(count, np.inf), np.arange(count)

    def improve(density: Callable[[Array], Estimate], outline: Outline, **options: Any) -> Estimate:
        nonlocal logs
        inner = np.tile(outline.points, (rows.size, 1))
        inner = inner if breaks is None else np.hstack([inner, breaks[rows]])
        integral = integrate(
            lambda picked, x: weighted(density(x), log_f(rows[picked], x)),
            between(outline.lower, outline.upper, inner),
            outline.spread,
            marks=np.append(outline.marks, marks),
            **options,
        )
        logs = logs.astype(np.result_type(logs, integral.log_value))
        logs[rows], errors[rows] = integral
        return integral

    for floor in FLOORS if is_slow(law) else ():
        if (table := law.density_table(floor)) is None:
            break
        before = errors[rows]
        new = improve(partial(table.estimate, "pdf"), table.outline, rtol=_FROM_A_TABLE)
        has_stalled = (before < 1) & (new.error > before / 2)
        is_settled = (new.error <= TOLERANCE / 2) | has_stalled
        # Only the deepest table can tell an integral that diverges, or is 0, from one far out.
        rows = rows[~(is_settled & np.isfinite(new.log_value))]
        if not rows.size or floor == FLOORS[-1]:
            return Estimate(logs, errors)

    def remainder(picked: Array, *points: Array) -> tuple[Array, Array]:
        return _remainder(law, log_f, bounded, rows[picked], *points)

    improve(
        lambda x: law.answer("pdf", x).estimate(),
        law.outline,
        remainder=None if law.has_atoms else remainder,
        rtol=rtol,
    )
    return Estimate(logs, errors)


def _remainder(
    law: WholeLaw, log_f: Integrand, bounded: bool, rows: Array, *points: Array
) -> tuple[Array, Array]:
    """The integral from the last point that floats can reach to the end, and its absolute error.

    It is the law's mass there times the function's last value. Both come as logarithms.
    """
    end, last, further_in = points
    mass = mass_by_subtraction(law, np.minimum(end, last), np.maximum(end, last))
    x = np.column_stack([last, further_in, np.where(np.isinf(end), last, end)])
    at_last, before, at_end = as_estimate(log_f(rows, x)).log_value.T
    at_end = np.where(at_end.real < np.inf, at_end, at_last)  # the function need not exist there
    change = np.maximum(_log_change(at_last, before), _log_change(at_last, at_end))
    is_unknown = np.isnan(at_last) | np.isnan(before)
    change = np.where(is_unknown, np.inf, change + np.log(_CHANGE_TO_COME))
    has_limit = (change == -np.inf) | (change - at_last.real <= np.log(_SETTLED))
    change = np.where(has_limit, change, 0.0 if bounded else np.inf)
    doubt = mass.log_value + np.logaddexp(change, at_last.real + np.log(mass.error))
    return mass.log_value + at_last, np.where(np.isnan(at_last), np.inf, doubt)


def expect_over_atoms(
    law: WholeLaw, log_f: Integrand, count: int, breaks: Array | None = None
) -> Estimate:
    """The part of `expect` that comes from the atoms."""
    logs, error = np.full(count, -np.inf), np.ones(count)
    rows = np.arange(count)
    for tail in (USUAL_TAIL, TINY):
        listed = remembered(law, ("listed atoms", tail), partial(_ListedAtoms, law, tail))
        beyond = np.zeros(rows.size)
        for block in blocks(rows.size, MEMORY_BLOCK // listed.atoms.size):
            in_block = rows[block]
            average, beyond[block] = listed.average(log_f, in_block, breaks)
            logs = logs.astype(np.result_type(logs, average.log_value))
            logs[in_block], error[in_block] = average
        if not (rows := rows[beyond > _GOOD_ENOUGH]).size:
            break
    return Estimate(logs, error)


class _FarAtoms(NamedTuple):
    """The last listed atom on one side, and a few beyond it that stand for all the rest."""

    atoms: Array
    log_masses: Array
    """For each but the first: its own mass and that of the atoms skipped on the way to it."""
    log_uncounted: Array
    """A bound on what each of those masses leaves out."""


class _ListedAtoms:
    """A law's atoms out to one tail, and on either side a few far ones that stand for the rest."""

    def __init__(self, law: WholeLaw, tail: float) -> None:
        atoms = law.list_atoms(tail)
        masses = law.answer("pmf", atoms).estimate()
        if atoms.size and np.isinf(atoms[[0, -1]]).any():
            raise ModelError(
                f"{law.short_text()} has mass at infinity, so it has no such average. Cut it off "
                "first, with minimum(law, limit)."
            )
        present = masses.log_value != -np.inf
        present[0] |= not present.any()  # they may all be too light for a logarithm
        self._law, self.atoms, self._masses = law, atoms[present], masses.take(present)
        sides = (_far_atoms(law, self.atoms, side) for side in (-1, 1))
        self._sides = [far for far in sides if far is not None]
        if not law.has_density:  # atoms that were left out between these, or counted twice
            far_masses = (far.log_masses for far in self._sides)
            miscounted = abs(np.expm1(log_sum(np.hstack([self._masses.log_value, *far_masses]))))
            if miscounted > law.rtol:
                self._masses = self._masses._replace(error=self._masses.error + miscounted)

    def average(
        self, log_f: Integrand, rows: Array, breaks: Array | None
    ) -> tuple[Estimate, Array]:
        """The average, and the part of its relative error that lies beyond the listed atoms.

        A doubt is the logarithm of an absolute error.
        """
        charge(10 * CALL + 2 * rows.size * self.atoms.size)
        logs, errors, unseen = _on_grid(log_f, rows, self.atoms)
        terms = [logs + self._masses.log_value]
        listed_doubts = [unseen + self._masses.log_value]
        if (errors := errors + self._masses.error).any():
            listed_doubts.append(terms[0].real + np.log(np.minimum(errors, 1.0)))
        far_doubts = [np.empty((rows.size, 0))]
        for far, far_masses, uncounted in self._sides:
            logs, _, unseen = _on_grid(log_f, rows, far)
            terms.append(logs[:, 1:] + far_masses)
            skipped = _log_change(far_masses, self._law.answer("pmf", far[1:]).value)
            far_doubts.append(_log_change(logs[:, :-1], logs[:, 1:]) + skipped)
            far_doubts += [unseen[:, 1:] + far_masses, logs[:, 1:].real + uncounted]
            if breaks is not None:
                far_doubts.append(self._peaks_beyond(log_f, rows, breaks[rows], far))
        every_term = np.hstack(terms)
        far_doubt = log_sum(np.hstack(far_doubts))
        doubt = np.logaddexp(log_sum(np.hstack(listed_doubts)), far_doubt)
        log_size = np.logaddexp(log_sum(every_term.real), doubt)
        error, beyond = np.exp(doubt - log_size), np.exp(far_doubt - log_size)
        return Estimate(log_sum(every_term), np.nan_to_num(error)), np.nan_to_num(beyond)

    def _peaks_beyond(self, log_f: Integrand, rows: Array, breaks: Array, far: Array) -> Array:
        """The terms at any peaks that may have fallen between the far atoms."""
        outside = np.isfinite(breaks) & ((breaks - far[0]) * (far[-1] - far[0]) > 0)
        peaks = self._law.nearest_atom(np.where(outside, breaks, far[0]).ravel())
        peaks = peaks.reshape(outside.shape)
        heights = as_estimate(log_f(rows, peaks)).log_value.real
        return np.where(outside, heights + self._law.answer("pmf", peaks).value, -np.inf)


def _on_grid(log_f: Integrand, rows: Array, x: Array) -> tuple[Array, Array, Array]:
    """Each row's function at the points x: its logarithms, their errors, and what went unseen.

    A NaN counts as 0. There the last array has the row's largest logarithm, and elsewhere -inf.
    """
    logs, errors = as_estimate(log_f(rows, np.broadcast_to(x, (rows.size, x.size))))
    if not (missing := np.isnan(logs.real)).any():
        return logs, errors, np.broadcast_to(-np.inf, logs.shape)
    largest = np.nan_to_num(np.fmax.reduce(logs.real, axis=1, keepdims=True), neginf=-np.inf)
    logs, errors = np.where(missing, -np.inf, logs), np.where(missing, 0.0, errors)
    return logs, errors, np.where(missing, largest, -np.inf)


def _log_change(first: Array, second: Array) -> Array:
    """log |exp(first) - exp(second)|."""
    if np.iscomplexobj(first):
        return np.asarray(log_add(first, second + 1j * np.pi).real)
    logs = np.maximum(first, second) + log_complement(-np.abs(first - second))
    return np.asarray(np.fmax(logs, -np.inf))


def _far_atoms(law: WholeLaw, atoms: Array, side: int) -> _FarAtoms | None:
    """Those above the listed `atoms` for a side of 1, or below for -1. None if there are none."""
    outline, last = law.outline, atoms[-1 if side > 0 else 0]
    if last == (outline.upper if side > 0 else outline.lower):
        return None
    span = max(atoms[-1] - atoms[0], outline.spread)
    steps = span * (_FAR_STEPS_IF_SLOW if is_slow(law) else _FAR_STEPS)
    if atoms.size < _FEW_ATOMS:  # the next atoms too, on which logarithms just past underflow rest
        steps = np.append(steps, np.linspace(0, span / 2, atoms.size))
    outwards = slice(None, None, side)
    far = np.unique(np.append(last, law.nearest_atom(last + side * steps)))[outwards]
    if far.size == 1:
        return None
    step = np.abs(np.diff(atoms[outwards][-2:], append=far[1])).min()
    by_part = [
        np.log(weight) + np.array(_masses_between(part, far, side, step))
        for weight, part in law.pure_parts()
        if part.has_atoms
    ]
    return _FarAtoms(far, *log_sum(np.array(by_part), axis=0))


def _masses_between(law: WholeLaw, far: Array, side: int, step: float) -> tuple[Array, Array]:
    """The last two fields of `_FarAtoms`, for a law whose atoms are `step` apart."""
    if side > 0:
        tails = law.answer("sf", far[:-1]).value
    else:
        tails = law.answer("cdf", far[:-1] - step / 2).value
    between = np.append(_log_change(tails[:-1], tails[1:]), tails[-1])
    if not law.has_density:
        return between, np.full(between.size, -np.inf)
    # The tails hold the density too. The skipped atoms are no heavier than the one before them.
    masses, skipped = law.answer("pmf", far).value, np.round(np.abs(np.diff(far)) / step) - 1
    return masses[1:], np.minimum(between, masses[:-1] + np.log(np.maximum(skipped, 0.0)))


@np.errstate(all="ignore")
def rule_for(law: WholeLaw, growth: float, marks: Array = NO_MARKS) -> tuple[Array, Array]:
    """Nodes and weights that average any smooth function which grows at most as |x|**growth.

    Unlike `expect`, one rule serves any number of functions. Its panels end at the `marks`.
    """
    return open_or_closed_rule(law, growth, marks, closed=False)


def open_or_closed_rule(
    law: WholeLaw, growth: float, marks: Array, *, closed: bool
) -> tuple[Array, Array]:
    """`rule_for`. A `closed` rule has nodes on its panels' edges too, and so sees a jump there."""
    nodes, weights = np.empty(0), np.empty(0)
    if law.has_density:
        outline = law.outline

        def log_envelope(x: Array) -> Array:
            return np.asarray(growth * np.log1p(np.abs(x - outline.centre) / outline.spread))

        errors_at: list[Array] = []

        def log_integrand(x: Array) -> Array:
            density = law.answer("pdf", x)
            errors_at.append(np.reshape(np.broadcast_arrays(x, density.error), (2, -1)))
            return np.asarray(density.value + log_envelope(x))

        every_mark = np.append(outline.marks, marks)
        nodes, logs = quadrature_rule(
            log_integrand, outline.points, outline.spread, every_mark, closed=closed
        )
        weights = np.exp(logs - log_envelope(nodes))
        # An error in the density counts by its node's share.
        x, errors = np.hstack(errors_at)
        errors = np.interp(nodes, np.sort(x), np.fmin(errors, 1.0)[np.argsort(x)])
        report(float(np.exp(logs - log_sum(logs)) @ errors), law.rtol, law.short_text)
    if law.has_atoms:
        atoms = law.list_atoms(USUAL_TAIL)
        nodes, weights = np.append(nodes, atoms), np.append(weights, law.pmf(atoms))
    return nodes[weights > 0], weights[weights > 0]
