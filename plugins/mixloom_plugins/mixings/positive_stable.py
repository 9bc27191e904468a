"""The positive stable law, which mixes normal variances into the symmetric stable laws."""

import numpy as np

from mixloom import Distribution
from mixloom.kit import ModelError, as_number, look_up


def positive_stable(alpha: float, scale: float = 1) -> Distribution:
    """The law on (0, inf) with E exp(-sX) = exp(-(scale * s)**alpha), for 0 < alpha < 1."""
    if not 0 < (alpha := as_number(alpha, "positive_stable: alpha")) < 1:
        raise ModelError(f"positive_stable: alpha must lie between 0 and 1, not {alpha:g}.")
    width = as_number(scale, "positive_stable: scale") * np.cos(np.pi * alpha / 2) ** (1 / alpha)
    law: Distribution = look_up("levy_stable")(alpha, 1, scale=width)
    return law
