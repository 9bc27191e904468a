"""From a workflow file to a validated graph of tasks. Nothing is run here."""
