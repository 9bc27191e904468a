"""Lists of laws: one model at many values of its parameters."""
