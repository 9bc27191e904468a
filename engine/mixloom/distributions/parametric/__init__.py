"""Families of laws that are given by formulas, and their members."""
