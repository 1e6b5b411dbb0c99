"""Keep the log in files that git can track, and archive, import and search old messages."""
