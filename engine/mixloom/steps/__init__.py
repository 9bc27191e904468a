"""A plain function as a step: its parameters, its Python form, and what plots share."""
