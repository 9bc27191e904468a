"""The interval of DerSimonian and Laird (1986). It reads y and se, and writes one row."""

import csv
import sys

Z_95 = 1.959963984540054


def pooled(estimates, variances):
    """The weighted mean, and its variance."""
    precision = sum(1 / v for v in variances)
    return sum(y / v for y, v in zip(estimates, variances, strict=True)) / precision, 1 / precision


def interval(estimates, variances):
    common, variance = pooled(estimates, variances)
    q = sum((y - common) ** 2 / v for y, v in zip(estimates, variances, strict=True))
    scale = 1 / variance - variance * sum(1 / v**2 for v in variances)
    between = max(0, (q - len(estimates) + 1) / scale)
    mean, variance = pooled(estimates, [v + between for v in variances])
    return mean - Z_95 * variance**0.5, mean + Z_95 * variance**0.5


with open(sys.argv[1], newline="") as given, open(sys.argv[2], "w", newline="") as answer:  # noqa: PTH123
    rows = list(csv.DictReader(given))
    ends = interval([float(row["y"]) for row in rows], [float(row["se"]) ** 2 for row in rows])
    csv.writer(answer).writerows([["method", "lower", "upper"], ["DerSimonian-Laird", *ends]])
