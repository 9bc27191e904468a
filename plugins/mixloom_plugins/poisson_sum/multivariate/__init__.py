"""The joint law of several sums, at points, in boxes and on grids."""
