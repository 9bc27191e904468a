"""Rows that share the outermost mixing of their model: its latents, or its component."""
