"""Carry out the stages of an attempt. `workers/attempt.py` calls them in their order."""
