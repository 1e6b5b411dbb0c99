"""Implement the three primitives of the bus: a log of messages, leases and heartbeats."""
