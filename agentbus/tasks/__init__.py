"""Manage tasks: their rows, their states, their branches and the queue.

The modules at this level are the core, which the four packages build on. `git/` makes branches and
worktrees, `queue/` adds and takes tasks, `lifecycle/` has a module for each command that moves a
task, and `views/` reports on tasks.
"""
