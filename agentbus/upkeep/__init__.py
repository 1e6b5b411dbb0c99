"""Keep a bus healthy: prune it, back it up, restore it, migrate it, and find what is wrong."""
