"""Sums of a random number of terms: the count's generating function replaces the n-th power."""
