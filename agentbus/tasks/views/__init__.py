"""Report on tasks. Nothing in this package changes one."""
