"""Random models, judged by identities and invariants. Run `python -m tests.stress 20000`."""
