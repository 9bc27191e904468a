"""Quadrature, root finding and interpolation, each written once. None of it knows a distribution."""
