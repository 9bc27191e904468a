"""The density, mass and tails of a sum on the line."""
