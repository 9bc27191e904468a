"""Sums over the integers, to a relative accuracy."""

import numpy as np

from mixloom.numerics.arrays import Array, RowFunction, blocks, log_sum
from mixloom.numerics.quadrature import Integral

_LONGEST = 2**20


def sum_outwards(log_f: RowFunction, first: Array, step: Array, terms: Array) -> Integral:
    """The sum of exp(log_f(row, first + k * step)) over 0 <= k < terms, for terms that die out."""
    total, error = np.full(first.size, -np.inf), np.zeros(first.size)
    rows = np.flatnonzero(terms > 0)
    start, length = 0, 16
    while rows.size and start < _LONGEST:
        k = np.arange(start, start + length)
        for block in blocks(rows.size, 2**18 // length):
            some = rows[block]
            logs = log_f(some, first[some, None] + step[some, None] * k)
            latest = log_sum(np.where(k < terms[some, None], logs, -np.inf))
            total[some] = np.logaddexp(total[some], latest)
            # Each stretch is as long as all before it, so it outweighs what is still to come.
            error[some] = np.where(terms[some] > k[-1] + 1, np.exp(latest - total[some]), 0.0)
        # Past 2**53, or past a logarithm of that size, neighbouring terms look the same.
        rows = rows[(error[rows] > 1e-14) & (np.abs(total[rows]) < 1e13)]
        start, length = start + length, start + length
    return Integral(total, np.nan_to_num(error))
