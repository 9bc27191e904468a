"""The expression language: a subset of Python's syntax, read with `ast` and never executed."""
