"""The log as files that git can keep."""
