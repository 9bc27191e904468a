"""What a workflow file says: its text, and how each value in it is read."""
