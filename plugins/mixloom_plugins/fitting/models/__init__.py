"""Fitting any model that can be written: `fit_model`."""
