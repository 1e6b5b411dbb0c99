"""The turn journal: immutable messages to @journal."""
