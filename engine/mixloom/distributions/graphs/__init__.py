"""A numerical formula as a graph, and what its form proves."""
