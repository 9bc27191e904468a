"""Laws made from other laws: sums, multiples, monotone functions and truncations."""
