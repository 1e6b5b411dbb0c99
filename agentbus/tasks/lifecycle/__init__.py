"""Move a task through its states. Each module is named for its command."""
