"""Posteriors of two and three unknowns."""
