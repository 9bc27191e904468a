"""Keys, artifacts and receipts: how a step's result is found again."""
