"""Laws made from other laws: sums, multiples and truncations."""
