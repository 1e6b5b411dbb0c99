"""Connect interactive coding clients to the bus, through hooks and an MCP server."""
