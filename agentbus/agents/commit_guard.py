"""Install and remove the commit guard, the pre-commit hook that enforces reservations."""

from __future__ import annotations

import os
import re
import shutil
from collections.abc import Callable, Sequence
from contextlib import suppress

from agentbus.agents import edits
from agentbus.agents.edits import Edit
from agentbus.errors import InputError, some_of
from agentbus.record import Record
from agentbus.system.git import Git
from agentbus.tasks.git import hook_files
from agentbus.tasks.git.hook_layout import (
    GUARD_KEY,
    LEFTHOOK_LOCAL,
    HookLayout,
    calls_guard,
    guard_command,
    is_own_shell_script,
    text_of,
)

_MOVED_HOOK = "pre-commit.before-agentbus"
_CHAINING = f'#!/bin/sh\nexec "$(dirname "$0")/{_MOVED_HOOK}" "$@"\n'
_NEW_HOOK = "#!/bin/sh\n"
_BEGIN = "# agentbus: begin"
_EXCLUDE_COMMENT = "# commit guard of {}"


class _Step(Record):
    """A step is an edit, with the move of another program's hook that goes with it."""

    edit: Edit
    moves_aside: bool = False
    moves_back: bool = False

    def apply(self) -> None:
        path = self.edit.path
        if self.moves_aside:
            os.rename(path, _moved(path))
        self.edit.apply()
        if self.moves_back and os.path.lexists(_moved(path)):
            os.rename(_moved(path), path)


def set_up(
    git: Git, worktrees: Sequence[Git], warn: Callable[[str], None], *, remove: bool, dry_run: bool
) -> list[Edit]:
    """Install the guard for the main checkout and its worktrees, or remove it. Return the edits.

    If the guard cannot be installed, raise InputError before any file is changed.
    """
    layout = HookLayout(git)
    steps = _removal(layout) if remove else _installation(layout)
    if not dry_run:
        for step in steps:
            step.apply()
        git.run("config", "--local", GUARD_KEY, "true")
        if remove:
            git.run("config", "--local", "--unset", GUARD_KEY)
        for worktree in worktrees:
            _update_worktree(git, HookLayout(worktree), remove)
    if not remove:
        _warn_of_limits(layout, warn)
    updated = () if remove or dry_run else worktrees
    if lacking := [os.path.basename(w.path) for w in updated if not HookLayout(w).runs_guard()]:
        name = os.path.relpath(layout.guard_file, layout.root)
        warn(
            f"the guard does not run yet in the worktrees of {some_of(lacking)}. "
            f"They need the new {name}, which a commit and a rebase give them."
        )
    return [step.edit for step in steps]


def _installation(layout: HookLayout) -> list[_Step]:
    """Plan to put the guard where it lasts, and to take it out of a generated hook."""
    _require_usable_folder(layout)
    path = layout.guard_file
    steps = [_added_to_script(layout, path)]
    if path != layout.hook and _has_block(layout.hook):
        steps.append(_removed_from(layout.hook))
    if local := layout.lefthook_file:
        steps += _added_to_lefthook(layout, local)
    return steps


def _removal(layout: HookLayout) -> list[_Step]:
    """Plan to take the guard out of every file to which we, or a hook tool, may have put it."""
    default = os.path.join(layout.git.common_folder, "hooks", "pre-commit")
    # pre-commit renames the hook that it finds to .legacy, and lefthook renames it to .old.
    paths = [hook + end for hook in (layout.hook, default) for end in ("", ".legacy", ".old")]
    paths += [layout.guard_file, *(os.path.join(layout.root, name) for name in LEFTHOOK_LOCAL)]
    steps = [_removed_from(path) for path in dict.fromkeys(paths) if _has_block(path)]
    if _EXCLUDE_COMMENT.format("agentbus") in text_of(_exclude_file(layout)):
        steps.append(_excluding(layout, None))
    return steps or [_Step(edit=Edit(path=layout.guard_file, before=None, after=None))]


def _require_usable_folder(layout: HookLayout) -> None:
    """Refuse a `core.hooksPath` with which git would not run the guard in every checkout."""
    folder, setting = layout.folder, layout.hooks_path
    if setting == "" or (os.path.exists(folder) and not os.path.isdir(folder)):
        raise InputError(
            f"git runs no hooks, because core.hooksPath ({setting!r}) is not a folder",
            "Unset core.hooksPath, or set it to a folder. Nothing was changed.",
        )
    if layout.misses_worktrees:
        raise InputError(
            f"git runs no hooks in a worktree, because core.hooksPath is {setting}",
            f"Set core.hooksPath to {folder}, then run this again. Nothing was changed.",
        )
    if layout.is_husky and not os.access(layout.hook, os.X_OK):
        raise InputError(
            f"git runs no pre-commit hook, because husky has not generated {layout.hook}",
            "Run `npx husky`, then run this again. Nothing was changed.",
        )


def _added_to_script(layout: HookLayout, path: str) -> _Step:
    """Plan to add the guard to a hook.

    A shell script gets our lines at its top. Any other hook is moved aside, and a new script calls
    it after the guard. husky gives its scripts to `sh`, so they need no `#!` line.
    """
    line = layout.guard_line(path)

    def guarded(text: str) -> str:
        text = text or ("" if layout.is_husky else _NEW_HOOK)
        return edits.with_block(
            text, "# {}", line, at=text.find("\n") + 1 if text[:2] == "#!" else 0
        )

    if layout.is_husky and os.path.islink(path):
        return _added_by_hand(path, "is a link to a script that others may use", line)
    if layout.is_husky or not os.path.lexists(path) or is_own_shell_script(path):
        return _Step(edit=edits.of_text(path, guarded, 0o777))
    if os.path.lexists(_moved(path)):
        raise InputError(
            f"{_moved(path)} is in the way", "Remove it, or put it back as pre-commit."
        )
    after = guarded(_CHAINING if os.access(path, os.X_OK) else _NEW_HOOK)
    return _Step(edit=Edit(path=path, before=None, after=after, mode=0o777), moves_aside=True)


def _added_to_lefthook(layout: HookLayout, path: str) -> list[_Step]:
    """Plan to add the guard to lefthook's personal settings, which outlast `lefthook install`."""
    command = guard_command(private=False)
    others = edits.with_block(text_of(path).replace("\r\n", "\n"), "# {}", None)
    # A block of ours cannot be appended to flow style, a second document or the same key.
    in_the_way = re.search(r"""(?m)^\ufeff?(["']?pre-commit\b|\{|\.\.\.)|\S\s*\n---""", others)
    if in_the_way or os.path.islink(path) or not path.endswith((".yml", ".yaml")):
        return [_added_by_hand(path, "has settings that agentbus cannot add to", command)]
    body = f'pre-commit:\n  commands:\n    agentbus:\n      run: "{command}"'
    steps = [_Step(edit=edits.of_text(path, lambda text: edits.with_block(text, "# {}", body)))]
    name = os.path.relpath(path, layout.root)
    if layout.is_untracked(path) and not layout.git.attempt("check-ignore", "-q", name).ok:
        steps.append(_excluding(layout, f"/{name}"))
    return steps


def _added_by_hand(path: str, obstacle: str, command: str) -> _Step:
    """Accept a file that we cannot edit if it already calls the guard, and otherwise refuse it."""
    if not calls_guard(text_of(path)):
        raise InputError(
            f"{path} {obstacle}",
            f"Make it run `{command}` before each commit, then run this again. "
            "Nothing was changed.",
        )
    return _Step(edit=Edit(path=path, before=None, after=None))


def _removed_from(path: str) -> _Step:
    """Plan to take our lines out of a file, and to delete a file that holds nothing else."""

    def unguarded(text: str) -> str:
        rest = edits.with_block(text, "# {}", None)
        return "" if rest in (_NEW_HOOK, _CHAINING) else rest

    edit = edits.of_text(path, unguarded)
    return _Step(edit=edit, moves_back=edit.after is None)


def _excluding(layout: HookLayout, pattern: str | None) -> _Step:
    """Plan to make git ignore a pattern in every checkout, or to undo that if it is None."""
    path = _exclude_file(layout)
    return _Step(
        edit=edits.of_text(path, lambda text: edits.with_block(text, _EXCLUDE_COMMENT, pattern))
    )


def _update_worktree(main: Git, layout: HookLayout, remove: bool) -> None:
    """Make the same change in a worktree's untracked hook files. Its tracked files are work."""
    with suppress(InputError):  # The caller reports a worktree that stays without the guard.
        for step in _removal(layout) if remove else _installation(layout):
            path = step.edit.path
            if os.path.lexists(path) and layout.is_untracked(path) and not step.moves_aside:
                step.apply()
    if not remove:
        hook_files.provide(main, layout.root, lambda _: None)


def _warn_of_limits(layout: HookLayout, warn: Callable[[str], None]) -> None:
    """Say what the user must still do or know, if the guard is in a file outside the git folder."""
    path = layout.guard_file
    if layout.hooks_path is None and os.path.isdir(os.path.join(layout.root, ".husky")):
        warn("husky is not installed here, and will replace these hooks. Then run this again.")
    if layout.is_private(path):
        return
    if shutil.which("agentbus") is None:
        warn("the guard allows every commit until agentbus is on PATH.")
    name = os.path.relpath(path, layout.root)
    if name.startswith("../"):
        warn(f"other repositories that use {layout.folder} run the guard too.")
    elif not (
        layout.git.attempt("check-ignore", "-q", "--", name).ok
        or calls_guard(layout.git.attempt("show", f"HEAD:./{name}").out)
    ):
        warn(f"commit {name}, so that every branch and worktree has the guard.")


def _has_block(path: str) -> bool:
    return not os.path.islink(path) and _BEGIN in text_of(path)


def _moved(path: str) -> str:
    return os.path.join(os.path.dirname(path), _MOVED_HOOK)


def _exclude_file(layout: HookLayout) -> str:
    return os.path.join(layout.git.common_folder, "info", "exclude")
