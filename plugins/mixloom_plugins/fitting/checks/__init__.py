"""Checking and comparing fits: `compare_fits`, `likelihood_ratio` and `plot_fit`."""
