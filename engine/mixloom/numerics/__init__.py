"""Quadrature, root finding and interpolation, each written once. None knows a distribution."""
