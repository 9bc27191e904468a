"""Hierarchies with no closed form given tau: counts, or a prior on mu that is not normal."""
