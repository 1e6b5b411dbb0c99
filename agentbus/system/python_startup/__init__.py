"""Hold the folder that agentbus puts first on a command's PYTHONPATH. Add no other module to it."""
