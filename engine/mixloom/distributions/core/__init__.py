"""The `Distribution` interface, its contract with subclasses, and collections of laws."""
