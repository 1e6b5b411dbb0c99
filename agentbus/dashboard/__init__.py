"""`ui`: one read-only page about the bus."""
