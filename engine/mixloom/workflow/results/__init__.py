"""What a run leaves behind: output files and a lock file, which `verify` reproduces."""
