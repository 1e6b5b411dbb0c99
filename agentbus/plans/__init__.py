"""Turn the plans that people write, and the files of their trackers, into queued tasks."""
