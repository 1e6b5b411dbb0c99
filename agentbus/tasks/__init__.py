"""The task lifecycle: a row, a lease and messages, with a branch and a worktree beside them."""
