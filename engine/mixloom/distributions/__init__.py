"""The Distribution interface, and the ways to build one law from others."""
