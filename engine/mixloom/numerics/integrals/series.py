"""Sums over the integers, to a relative accuracy.

Terms are added in stretches that double in length, until a stretch adds nothing. Terms that die
too slowly for that vary slowly, and the rest of them is an integral by the Euler-Maclaurin formula
(DLMF 2.10.1). The error is that integral's.
"""

import numpy as np

from mixloom.numerics.arrays import (
    LAST_EXACT_INTEGER,
    MEMORY_BLOCK,
    Array,
    RowFunction,
    blocks,
    log_sum,
)
from mixloom.numerics.estimates import Estimate
from mixloom.numerics.integrals.quadrature import integrate
from mixloom.numerics.work import CALL, charge

_DIRECT = 4096  # terms that outlast this many vary slowly enough to be integrated
_FIRST_STRETCH = 16  # terms: a far tail often needs no more
_LOG_NEGLIGIBLE = -33.0  # 5e-15 of the total


def sum_outwards(log_f: RowFunction, first: Array, step: Array, terms: Array) -> Estimate:
    """The sum of exp(log_f(row, first + k * step)) over 0 <= k < terms, for terms that die out."""

    def log_term(rows: Array, k: Array) -> Array:
        logs = log_f(rows, first[rows, None] + step[rows, None] * k)
        return np.where(k < terms[rows, None], logs, -np.inf)

    total, error = np.full(first.size, -np.inf), np.zeros(first.size)
    rows = np.flatnonzero(terms > 0)
    start, length = 0, _FIRST_STRETCH
    while rows.size and start < 4 * _DIRECT:
        if start == _DIRECT and (long := rows[terms[rows] > 4 * _DIRECT]).size:
            rest = _smooth_rest(lambda among, k: log_term(long[among], k), terms[long])
            total[long] = np.logaddexp(total[long], rest.log_value)
            error[long] = rest.error * np.exp(rest.log_value - total[long])
            rows = np.setdiff1d(rows, long)
        latest = _stretch(log_term, rows, np.full(rows.size, start), length)
        total[rows] = np.logaddexp(total[rows], latest)
        start = length = start + length
        # Each stretch is as long as all before it, so it outweighs what is still to come.
        rows = rows[(latest - total[rows] > _LOG_NEGLIGIBLE) & (terms[rows] > start)]
    return Estimate(total, np.nan_to_num(error))


def _stretch(log_term: RowFunction, rows: Array, start: Array, length: int) -> Array:
    """The log sum of `length` terms of each row, from its `start`."""
    charge(2 * CALL + rows.size * length)
    sums = np.empty(rows.size)
    for block in blocks(rows.size, MEMORY_BLOCK // length):
        sums[block] = log_sum(log_term(rows[block], start[block, None] + np.arange(length)))
    return sums


def _smooth_rest(log_term: RowFunction, terms: Array) -> Estimate:
    """The terms from _DIRECT on, by Euler and Maclaurin: integrate f - f'' / 24 between halves."""

    def log_curve(rows: Array, x: Array) -> Array:
        """log(f - f'' / 24), where log f is the cubic through the four nearest terms."""
        k = np.floor(x)
        u = x - k
        before, at, after, last = (log_term(rows, k + shift) for shift in (-1, 0, 1, 2))
        bend, twist = before - 2 * at + after, last - 3 * after + 3 * at - before
        slope = after - at + (u - 0.5) * bend
        logs = at + u * (after - at) + u * (u - 1) * (bend / 2 + (u + 1) * twist / 6)
        return np.asarray(logs + np.log1p(-np.clip(slope**2 + bend, -1, 1) / 24))

    rows = np.arange(terms.size)
    points = np.column_stack([np.full(terms.size, _DIRECT), terms - _DIRECT]) - 0.5
    middle = integrate(log_curve, points, float(_DIRECT), rtol=1e-10)
    # A finite sum may end abruptly, so its last terms are added one by one.
    ending = np.flatnonzero(terms < LAST_EXACT_INTEGER)
    last = _stretch(log_term, rows[ending], terms[ending] - _DIRECT, _DIRECT)
    middle.log_value[ending] = np.logaddexp(middle.log_value[ending], last)
    return middle
