"""Writes to a REST service, kept on the local disk until they have landed once."""
