"""`python -m mixloom`: the same as the `mixloom` command."""

from mixloom.cli import main

main()
