"""Supervising commands on tasks, their checkpoints, and recovery after a crash."""
