"""Integrals and infinite sums, many at once and each with its error."""
