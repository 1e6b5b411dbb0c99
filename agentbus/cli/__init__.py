"""Provide the command line, which parses a command, calls `Bus`, and prints the result."""
