"""Make, carry over and remove the branches and worktrees of tasks."""
