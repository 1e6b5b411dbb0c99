"""Run real workers on a scratch git repository, for `agentbus demo`."""
