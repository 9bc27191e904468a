"""Sums over the integers, to a relative accuracy."""

import numpy as np

from mixloom.numerics.arrays import Array, RowFunction, blocks, log_sum
from mixloom.numerics.quadrature import Integral, integrate

_DIRECT = 4096  # terms that outlast this many vary slowly enough to be integrated


def sum_outwards(log_f: RowFunction, first: Array, step: Array, terms: Array) -> Integral:
    """The sum of exp(log_f(row, first + k * step)) over 0 <= k < terms, for terms that die out."""

    def log_term(rows: Array, k: Array) -> Array:
        logs = log_f(rows, first[rows, None] + step[rows, None] * k)
        return np.where(k < terms[rows, None], logs, -np.inf)

    total, error = np.full(first.size, -np.inf), np.zeros(first.size)
    rows = np.flatnonzero(terms > 0)
    start, length = 0, 16
    while rows.size and start < 4 * _DIRECT:
        if start == _DIRECT and (long := rows[terms[rows] > 4 * _DIRECT]).size:
            rest = _smooth_rest(lambda some, k: log_term(long[some], k), terms[long])
            total[long] = np.logaddexp(total[long], rest.log_value)
            error[long] = rest.error * np.exp(rest.log_value - total[long])
            rows = np.setdiff1d(rows, long)
        latest = _stretch(log_term, rows, np.full(rows.size, start), length)
        total[rows] = np.logaddexp(total[rows], latest)
        start, length = start + length, start + length
        # Each stretch is as long as all before it, so it outweighs what is still to come.
        rows = rows[(latest - total[rows] > -33) & (terms[rows] > start)]
    return Integral(total, np.nan_to_num(error))


def _stretch(log_term: RowFunction, rows: Array, start: Array, length: int) -> Array:
    sums = np.empty(rows.size)
    for block in blocks(rows.size, 2**18 // length):
        sums[block] = log_sum(log_term(rows[block], start[block, None] + np.arange(length)))
    return sums


def _smooth_rest(log_term: RowFunction, terms: Array) -> Integral:
    """The terms from _DIRECT on, by Euler and Maclaurin: integrate f - f'' / 24 between halves."""

    def log_curve(rows: Array, x: Array) -> Array:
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
    ending = np.flatnonzero(terms < 2**53)
    last = _stretch(log_term, rows[ending], terms[ending] - _DIRECT, _DIRECT)
    middle.log_value[ending] = np.logaddexp(middle.log_value[ending], last)
    return middle
