"""Plugging coding agents in: hooks, the MCP server, and the set-up of both."""
