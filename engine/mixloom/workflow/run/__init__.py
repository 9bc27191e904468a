"""Looking tasks up in the cache, and running those that are stale."""
