"""Finite mixtures, and the approximations that strategies return."""
