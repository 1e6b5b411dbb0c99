"""Keeping a bus healthy: pruning, backups, moving it, and the doctor."""
