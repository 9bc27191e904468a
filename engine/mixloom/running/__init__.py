"""Running workflows from Python: `run`, `replicate` and `command`."""
