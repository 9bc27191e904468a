"""How each construct computes for all the rows of a list at once."""
