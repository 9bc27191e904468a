"""A sum as a list of terms, and the product of their transforms."""
