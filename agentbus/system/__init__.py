"""Wrap the operating system: files, JSON, git, shells, processes and file locks."""
