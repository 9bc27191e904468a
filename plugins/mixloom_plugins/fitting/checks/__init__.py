"""The steps that take a fit: to compare, test, plot or predict."""
