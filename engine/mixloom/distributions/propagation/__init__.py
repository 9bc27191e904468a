"""The law of a formula in named inputs, each of which is drawn once."""
