"""Running workflows from Python: `run` and `replicate`."""
