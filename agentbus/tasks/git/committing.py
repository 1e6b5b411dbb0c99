"""Make the commits that the target gets from a stack of trial merges, with hooks and signing."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from agentbus.bus.session import Session
from agentbus.errors import GitError
from agentbus.settings import COMMIT_MESSAGE
from agentbus.system import commit_text
from agentbus.system.git import ABSENT, GITLINK, Git, joined
from agentbus.tasks.git import messages
from agentbus.tasks.git.stacking import Layer
from agentbus.tasks.git.target_settings import TargetSettings
from agentbus.tasks.task import BranchTask


def merge_messages(settings: TargetSettings, task: BranchTask) -> list[str]:
    """Return the message of a task's merge commit, and a second choice in git's own wording."""
    own = commit_text.subject(settings.get(COMMIT_MESSAGE), task.name, f"merge task {task.name}")
    plain = f"Merge task {task.name} into {task.target}"
    return [commit_text.of_merge(each, task.name, task.description) for each in (own, plain)]


class Writer:
    """A writer commits the layers of a stack, in a checkout that has the last layer's files."""

    def __init__(self, session: Session, git: Git, settings: TargetSettings) -> None:
        self._session, self._git, self._settings = session, git, settings
        self._env = git.identity | {"AGENTBUS_DIR": session.workspace.folder}
        self._signing = ["-S"] if git.signs_commits() else []

    def write(self, base: str, layers: Sequence[Layer]) -> dict[str, str]:
        """Commit each layer on top of `base`, and return the target's commit after each task."""
        git, head, shown, commits = self._git, base, layers[-1].after, {}
        edits = ("diff", "--name-only", "--no-renames", "-z", shown, "--")
        edited = set(git.raw_paths(*edits) if len(layers) > 1 else ())
        for layer in layers:
            self._show(shown, layer.after, edited)
            shown = layer.after
            if layer.after != layer.before:
                head = self._merge(head, layer)
            commits[layer.task.name] = head
        git.run("reset", "--quiet", "--no-recurse-submodules", head, "--")
        return commits

    def _show(self, old: str, new: str, edited: set[str]) -> None:
        """Give the checkout the index and the files of `new`, for the hooks to look at.

        Submodules stay as they are, and so do the files that `spawn.setup` has `edited`.
        """
        git = self._git
        git.run("reset", "--quiet", "--no-recurse-submodules", new, "--")
        changed = git.differences("--no-renames", old, new) if old != new else []
        links = tuple(f"{e.path}/" for e in changed if GITLINK in (e.old_mode, e.new_mode))
        files = [e for e in changed if e.path not in edited and not f"{e.path}/".startswith(links)]
        for path in (Path(git.path, each.path) for each in files if each.new_mode == ABSENT):
            with suppress(OSError):
                path.unlink()
                os.removedirs(path.parent)
        if wanted := joined(each.path for each in files if each.new_mode != ABSENT):
            git.run("checkout-index", "--force", "--index", "-z", "--stdin", stdin=wanted)

    def _merge(self, head: str, layer: Layer) -> str:
        """Commit a layer's files with the hooks and the signing of `git merge`.

        Merging again would undo what `spawn.setup` has done to the files. `git commit` would run
        pre-commit in place of pre-merge-commit.
        """
        git, env, task = self._git, self._env, layer.task
        git.run("update-ref", "--no-deref", "HEAD", head)
        Path(git.own_folder, "MERGE_HEAD").write_text(f"{layer.commit}\n")
        if not (result := git.run_hook("pre-merge-commit", env=env)).ok:
            raise GitError(
                f"the pre-merge-commit hook refuses {task.name}: {result.error_text}",
                "Fix what it reports, then merge again. The task is still APPROVED.",
            )
        _, text = messages.accepted(git, self._settings, merge_messages(self._settings, task), env)
        parents = ("-p", head, "-p", layer.commit, *self._signing)
        tidy = git.checked("stripspace", stdin=text).data
        merged = git.run("commit-tree", f"{layer.after}^{{tree}}", *parents, env=env, stdin=tidy)
        git.run("reset", "--quiet", "--no-recurse-submodules", merged, "--")
        git.run_hook("post-merge", "0", env=env)
        return merged
