"""Show the bus on one read-only web page, for `agentbus ui`."""
