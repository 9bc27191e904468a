"""Families as scale mixtures of normals (Hamdan and Nolan, 2004, section 2)."""

from contextlib import suppress

import numpy as np

from mixloom import Distribution, MixloomError, compound
from mixloom.kit import Atoms, look_up, monotone


def over(scales: Distribution, loc: float) -> Distribution:
    return compound(f"norm({loc!r}, a)", a=scales)


def of_student(df: float) -> Distribution:
    """The scales that make Student's t."""
    if df == np.inf:
        return Atoms([1.0])
    with suppress(MixloomError):  # it is quicker, but another plugin's
        law: Distribution = look_up("invchi")(df, scale=np.sqrt(df))
        return law
    return monotone.power(look_up("chi2")(df, scale=1 / df), -0.5)
