"""The commands. Each is a function whose keyword defaults declare its arguments."""
