"""The simplest laws, those that stand in for another, and collections of laws."""
