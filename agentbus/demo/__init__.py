"""`agentbus demo`: real workers, real git, and a scratch folder."""
