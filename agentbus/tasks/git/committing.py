"""Make the commits that the target gets from a stack of trial merges, with hooks and signing."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from agentbus.bus.session import Session
from agentbus.errors import GitError
from agentbus.record import Record
from agentbus.settings import COMMIT_MESSAGE, REBASE, SQUASH
from agentbus.system import commit_text
from agentbus.system.git import ABSENT, GITLINK, Git, joined, readable
from agentbus.tasks.git import messages, replaying
from agentbus.tasks.git.replaying import Commit
from agentbus.tasks.git.stacking import Layer
from agentbus.tasks.git.target_settings import TargetSettings
from agentbus.tasks.task import BranchTask


def merge_messages(settings: TargetSettings, task: BranchTask) -> list[str]:
    """Return the message of a task's merge commit, and a second choice in git's own wording."""
    own = commit_text.subject(settings.get(COMMIT_MESSAGE), task.name, f"merge task {task.name}")
    plain = f"Merge task {task.name} into {task.target}"
    return [commit_text.of_merge(each, task.name, task.description) for each in (own, plain)]


class Plan(Record):
    """A plan says which commits a layer gives the target. By default, it gives none."""

    layer: Layer
    merged: bool = False
    squashed: bool = False
    copies: Sequence[Commit] = ()


def plan(session: Session, git: Git, strategy: str, layer: Layer) -> Plan:
    """Decide how a layer is committed. The checkout must be at that layer."""
    if strategy not in (SQUASH, REBASE):
        return Plan(layer=layer, merged=layer.after != layer.before)
    before, after = replaying.trees(git, layer)
    if before == after:
        return Plan(layer=layer)
    if strategy == REBASE:
        if copies := replaying.replay(git, layer):
            return Plan(layer=layer, copies=copies)
        session.warn(
            f"{layer.task.name} is squashed into one commit, since adding its commits one by one "
            "does not give the files of a merge."
        )
    return Plan(layer=layer, squashed=True)


class Writer:
    """A writer commits the layers of a stack, in a checkout that has the last layer's files."""

    def __init__(
        self, session: Session, git: Git, settings: TargetSettings, *, hooks: bool
    ) -> None:
        self._git, self._settings, self._hooks = git, settings, hooks
        self._env = git.identity | {"AGENTBUS_DIR": session.workspace.folder}
        self._signing = ["-S"] if git.signs_commits() else []

    def write(self, base: str, plans: Sequence[Plan]) -> dict[str, str]:
        """Commit each layer on top of `base`, and return the target's commit after each task.

        HEAD ends at the last of these commits.
        """
        git, head, shown, commits = self._git, base, plans[-1].layer.after, {}
        edits = ("diff", "--name-only", "--no-renames", "-z", shown, "--")
        edited = set(git.raw_paths(*edits) if self._hooks and len(plans) > 1 else ())
        for each in plans:
            layer = each.layer
            if self._hooks:
                self._show(shown, shown := layer.after, edited)
                git.run("update-ref", "--no-deref", "HEAD", head)
            if each.merged:
                head = self._merge(head, layer)
            elif each.squashed:
                head = self._squash(head, layer)
            else:
                head = self._copy(head, each.copies)
            commits[layer.task.name] = head
        git.run("update-ref", "--no-deref", "HEAD", head)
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
        choices = merge_messages(self._settings, task)
        if not self._hooks:
            return self._commit(layer, [head, layer.commit], choices, env)
        Path(git.own_folder, "MERGE_HEAD").write_text(f"{layer.commit}\n")
        if not (result := git.run_hook("pre-merge-commit", env=env)).ok:
            raise GitError(
                f"the pre-merge-commit hook refuses {task.name}: {result.error_text}",
                "Fix what it reports, then merge again. The task is still APPROVED.",
            )
        merged = self._commit(layer, [head, layer.commit], choices, env)
        git.run_hook("post-merge", "0", env=env)
        return merged

    def _squash(self, head: str, layer: Layer) -> str:
        """Commit a layer's files as the work of the task's first author, and credit the others."""
        task, own = layer.task, replaying.own_commits(self._git, layer)
        authors = [each for each in own if each.name]
        texts = [each.message.decode(errors="replace") for each in own]
        credits = commit_text.credits([readable(f"{e.name} <{e.email}>") for e in authors], texts)
        # A supervisor's own message for a task without a description adds nothing.
        telling = (each for each in texts if not each.strip().endswith(f"work on {task.name}"))
        detail = task.description.strip() or next(telling, "")
        subjects = (
            commit_text.subject(
                self._settings.get(COMMIT_MESSAGE), task.name, f"task {task.name}", detail
            ),
            commit_text.subject("{summary}", task.name, task.name, detail),
        )
        choices = [commit_text.of_squash(each, task.name, detail, credits) for each in subjects]
        author = _as_author(authors[0]) if authors else {}
        return self._commit(layer, [head], choices, self._env | author)

    def _commit(
        self, layer: Layer, parents: list[str], choices: list[str], env: dict[str, str]
    ) -> str:
        """Commit a layer's files with the first of the messages that the hooks accept."""
        git, text = self._git, choices[0].encode()
        if self._hooks:
            _, text = messages.accepted(git, self._settings, choices, env)
        options = (*(word for each in parents for word in ("-p", each)), *self._signing)
        tidy = git.checked("stripspace", stdin=text).data
        made = git.run("commit-tree", f"{layer.after}^{{tree}}", *options, env=env, stdin=tidy)
        if self._hooks:
            git.run("reset", "--quiet", "--no-recurse-submodules", made, "--")
        return made

    def _copy(self, head: str, commits: Sequence[Commit]) -> str:
        """Add commits to `head`. Leave out those whose changes the target already has.

        A commit that follows `head` as it is keeps its id, unless it lacks a required signature.
        """
        git = self._git
        tree = git.run("rev-parse", f"{head}^{{tree}}")
        for each in commits:
            fits = (each.parent, each.tree) == (head, each.replayed)
            if fits and not (self._signing and self._is_unsigned(each)):
                head = each.id
            elif each.replayed != tree:
                env = self._env | _as_author(each) | {"GIT_AUTHOR_DATE": f"@{each.date}"}
                command = ("-c", "i18n.commitEncoding=UTF-8", "commit-tree", each.replayed)
                head = git.run(*command, "-p", head, *self._signing, env=env, stdin=each.message)
            tree = each.replayed
        return head

    def _is_unsigned(self, commit: Commit) -> bool:
        headers = self._git.run("cat-file", "commit", commit.id).partition("\n\n")[0]
        return "\ngpgsig" not in headers


def _as_author(commit: Commit) -> dict[str, str]:
    return {"GIT_AUTHOR_NAME": commit.name, "GIT_AUTHOR_EMAIL": commit.email}
