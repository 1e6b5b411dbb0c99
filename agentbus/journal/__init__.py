"""Record each turn, which is one prompt and the work on it, so that a crash loses no prompt.

A turn has no row of its own. It is a series of immutable messages to @journal, called its events.
"""
