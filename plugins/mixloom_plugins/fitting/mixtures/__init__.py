"""`fit_mixture`: finite mixtures of one family. `strategy` is the way in."""
