"""The three primitives: a log, leases and heartbeats."""
