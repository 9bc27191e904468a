"""Laws that are known only by an unnormalised density."""
