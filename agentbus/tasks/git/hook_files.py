"""Find the repository's git hooks, and give a new checkout those that it lacks."""

from __future__ import annotations

import os

from agentbus.system.git import Git

_MERGE_HOOKS = ("pre-merge-commit", "prepare-commit-msg", "commit-msg", "post-merge")
# An include that depends on the branch may set anything in another checkout.
_HOOK_SETTINGS = r"^(core\.hookspath|hook\..*|includeif\.onbranch:.*)$"


def has_merge_hooks(git: Git) -> bool:
    """Return whether `git merge` might run a hook in a new checkout. In doubt, return True.

    The answer covers the hooks that are installed at present, not those that `spawn.setup` adds.
    """
    listed = git.attempt("config", "-z", "--type=path", "--get-regexp", _HOOK_SETTINGS)
    settings = dict(entry.partition("\n")[::2] for entry in listed.out.split("\0") if entry)
    folder = settings.pop("core.hookspath", None)
    if settings or listed.err or (folder is not None and not os.path.isabs(folder)):
        return True
    if folder is None:
        folder = os.path.join(git.path, ".git", "hooks")
        if not os.path.isdir(folder):
            folder = git.internal_path("hooks")
    return any(os.access(os.path.join(folder, name), os.X_OK) for name in _MERGE_HOOKS)
