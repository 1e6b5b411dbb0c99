"""Generators for what the docs must not get wrong. `make docs` runs them."""
