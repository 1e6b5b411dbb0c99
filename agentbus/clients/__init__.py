"""What agentbus knows of each coding client: how to start it, and how to read its output."""
