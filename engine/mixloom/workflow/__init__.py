"""From a workflow file, through a validated graph of steps, to cached results."""
