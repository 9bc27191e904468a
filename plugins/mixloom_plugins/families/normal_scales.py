"""Families as scale mixtures of normals (Hamdan and Nolan, 2004, section 2)."""

import numpy as np

from mixloom import Distribution, compound
from mixloom.kit import Atoms, look_up, monotone


def over(scales: Distribution, loc: float) -> Distribution:
    return compound(f"norm({loc!r}, a)", a=scales)


def of_student(df: float) -> Distribution:
    """The scales that make Student's t."""
    if df == np.inf:
        return Atoms([1.0])
    return monotone.power(look_up("chi2")(df, scale=1 / df), -0.5)
