"""Run commands and coding clients on tasks, unattended. Start reading at `attempt.py`."""
