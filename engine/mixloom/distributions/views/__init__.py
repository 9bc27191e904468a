"""A law shown to a person, or handed to another library."""
