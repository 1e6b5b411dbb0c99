"""Run the merge queue: batches of approved tasks, their checks, and pull requests."""
