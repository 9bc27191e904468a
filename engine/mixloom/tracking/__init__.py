"""What a plugin or a step really loads and reads, so that a cached result is never stale."""
