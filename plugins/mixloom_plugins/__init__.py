"""Everything that ships with Mixloom, registered through the same hooks as any plugin."""
