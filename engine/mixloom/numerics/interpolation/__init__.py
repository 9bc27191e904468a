"""Polynomials that stand in for a slow function."""
