"""The replicates of a simulation study: running them in memory, and making their table."""
