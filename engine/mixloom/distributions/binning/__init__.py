"""Cutting a latent's range into bins, within each of which the conditional hardly changes.

The method is that of Röver and Friede (2017), table 1, for any distance between conditionals.
"""

from mixloom.distributions.binning.bins import Distance, Grid, check_count
from mixloom.distributions.binning.continuous import no_finite_grid
from mixloom.distributions.binning.coverage import extended
from mixloom.distributions.binning.grid import build_grid

__all__ = ["Distance", "Grid", "build_grid", "check_count", "extended", "no_finite_grid"]
