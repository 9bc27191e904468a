"""Reading and writing files safely, and their digests."""
