"""Averages over any law: quadrature over its density, and sums over its atoms."""

from typing import TYPE_CHECKING

import numpy as np

from mixloom.numerics.arrays import (
    Array,
    RowFunction,
    blocks,
    log_add,
    log_complement,
    log_sum,
)
from mixloom.numerics.quadrature import NO_MARKS, TOLERANCE, Integral, between, integrate
from mixloom.numerics.rules import quadrature_rule

if TYPE_CHECKING:
    from mixloom.distributions.core.base import Distribution


def expect(
    law: "Distribution",
    log_f: RowFunction,
    count: int,
    breaks: Array | None = None,
    marks: Array = NO_MARKS,
) -> Integral:
    """E exp(log_f(row, X)) for `count` rows. Row i may peak or bend at the points `breaks[i]`.

    `marks` are further places worth a look in every row.
    """
    base, factor, offset = law.standard_form()
    if law.has_density and abs(offset) > 1e3 * law.outline.spread:
        # Far from 0, floats are too coarse to trace the density itself.
        breaks = None if breaks is None else (breaks - offset) / factor
        marks = (marks - offset) / factor
        return expect(base, lambda rows, z: log_f(rows, factor * z + offset), count, breaks, marks)
    parts = []
    if law.has_atoms:
        parts.append(expect_over_atoms(law, log_f, count, breaks))
    if law.has_density:
        outline = law.outline
        inner = np.tile(outline.points, (count, 1))
        inner = inner if breaks is None else np.hstack([inner, breaks])

        def weighted(rows: Array, x: Array) -> Array:
            weight = law._at("pdf", x)
            return np.where(weight > -np.inf, weight + log_f(rows, x), -np.inf)

        points = between(outline.lower, outline.upper, inner)
        parts.append(
            integrate(weighted, points, outline.spread, marks=np.append(outline.marks, marks))
        )
    if len(parts) == 1:
        return parts[0]
    total = log_add(parts[0].log_value, parts[1].log_value)
    shares = [np.minimum(np.exp((part.log_value - total).real), 1) * part.error for part in parts]
    return Integral(total, np.nansum(shares, axis=0))


def expect_over_atoms(
    law: "Distribution", log_f: RowFunction, count: int, breaks: Array | None = None
) -> Integral:
    """The part of `expect` that comes from the atoms."""
    total, error = np.full(count, -np.inf), np.ones(count)
    rows = np.arange(count)
    for tail in (1e-30, 1e-300):
        atoms = law.list_atoms(tail)
        masses = law._at("pmf", atoms)
        atoms, masses = atoms[masses > -np.inf], masses[masses > -np.inf]
        sides = [_past(law, atoms, side) for side in (-1, 1)]
        for block in blocks(rows.size, 2**18 // atoms.size):
            some = rows[block]
            terms, doubts = [_on_grid(log_f, some, atoms) + masses], [np.empty((some.size, 0))]
            for far, far_masses in filter(None, sides):
                logs = _on_grid(log_f, some, far)
                terms.append(logs[:, 1:] + far_masses)
                skipped = _log_change(far_masses, law._at("pmf", far[1:]))
                doubts.append(_log_change(logs[:, :-1], logs[:, 1:]) + skipped)
                if breaks is not None:  # a peak out there may fall between the far atoms
                    outside = (breaks[some] - far[0]) * (far[-1] - far[0]) > 0
                    peaks = law.nearest_atom(np.where(outside, breaks[some], far[0]).ravel())
                    peaks = peaks.reshape(outside.shape)
                    heights = log_f(some, peaks).real + law._at("pmf", peaks)
                    doubts.append(np.where(outside, heights, -np.inf))
            every_term = np.hstack(terms)
            sums = log_sum(every_term)
            total = total.astype(np.result_type(total, sums))
            total[some] = sums
            doubt = log_sum(np.hstack(doubts))
            error[some] = np.nan_to_num(
                np.exp(doubt - np.logaddexp(log_sum(every_term.real), doubt))
            )
        if not (rows := rows[error[rows] > TOLERANCE / 1e4]).size:
            break
    return Integral(total, error)


def _on_grid(log_f: RowFunction, rows: Array, x: Array) -> Array:
    logs = log_f(rows, np.broadcast_to(x, (rows.size, x.size)))
    return np.where(np.isnan(logs.real), -np.inf, logs)


def _log_change(first: Array, second: Array) -> Array:
    """log |exp(first) - exp(second)|."""
    if np.iscomplexobj(first):
        return np.asarray(log_add(first, second + 1j * np.pi).real)
    logs = np.maximum(first, second) + log_complement(-np.abs(first - second))
    return np.asarray(np.fmax(logs, -np.inf))


def _past(law: "Distribution", atoms: Array, side: int) -> tuple[Array, Array] | None:
    """The last listed atom on one side and a few beyond it, with the mass between each two."""
    outline, last = law.outline, atoms[-1 if side > 0 else 0]
    if last == (outline.upper if side > 0 else outline.lower):
        return None
    span = max(atoms[-1] - atoms[0], outline.spread)
    steps = span * 2.0 ** np.arange(-8, 4 if law.point_cost > 100 else 24)
    if atoms.size < 3000:  # the next atoms too, on which logarithms just past underflow rest
        steps = np.append(steps, np.linspace(0, span / 2, atoms.size))
    far = np.unique(np.append(last, law.nearest_atom(last + side * steps)))[::side]
    if far.size == 1:
        return None
    if side > 0:
        tails = law._at("sf", far[:-1])
    else:
        half_step = np.abs(np.diff(atoms[:2], append=far[1])).min() / 2
        tails = law._at("cdf", far[:-1] - half_step)
    return far, np.append(_log_change(tails[:-1], tails[1:]), tails[-1])


def rule_for(law: "Distribution", growth: float) -> tuple[Array, Array]:
    """Nodes and weights that average any smooth function which grows at most as |x|**growth.

    Unlike `expect`, one rule serves any number of functions.
    """
    nodes, weights = np.empty(0), np.empty(0)
    if law.has_density:
        outline = law.outline

        def log_envelope(x: Array) -> Array:
            return np.asarray(growth * np.log1p(np.abs(x - outline.centre) / outline.spread))

        nodes, logs = quadrature_rule(
            lambda x: law._at("pdf", x) + log_envelope(x),
            outline.points,
            outline.spread,
            outline.marks,
        )
        weights = np.exp(logs - log_envelope(nodes))
    if law.has_atoms:
        atoms = law.list_atoms(1e-30)
        nodes, weights = np.append(nodes, atoms), np.append(weights, law.pmf(atoms))
    return nodes[weights > 0], weights[weights > 0]
