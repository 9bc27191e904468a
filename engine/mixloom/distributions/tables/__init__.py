"""The table through which a law is read when it is part of a larger model."""
