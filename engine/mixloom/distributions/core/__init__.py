"""The `Distribution` interface, and its contract with subclasses."""
