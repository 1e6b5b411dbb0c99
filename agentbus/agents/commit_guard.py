"""Install and remove the commit guard, the pre-commit hook that enforces reservations."""

from __future__ import annotations

import os
import re
import shlex
import sys

from agentbus.agents import edits
from agentbus.agents.edits import Edit
from agentbus.errors import InputError
from agentbus.system.git import Git

_MOVED_HOOK = "pre-commit.before-agentbus"
_CHAINING = f'#!/bin/sh\nexec "$(dirname "$0")/{_MOVED_HOOK}" "$@"\n'
_NEW_HOOK = "#!/bin/sh\n"


def set_up(git: Git, *, remove: bool, dry_run: bool) -> list[Edit]:
    """Add the guard to the repository's pre-commit hook, or remove it, and return the edit.

    A hook that is a shell script gets our lines at its top. Any other hook is moved aside, and a
    new script calls it after the guard.
    """
    path = git.internal_path("hooks/pre-commit")
    moved = os.path.join(os.path.dirname(path), _MOVED_HOOK)
    private = os.path.join(git.path, git.run("rev-parse", "--git-common-dir"), "")
    # A hook outside .git is shared with other people, whose Python has another path.
    program = (
        f"{shlex.quote(sys.executable)} -P -m agentbus" if path.startswith(private) else "agentbus"
    )
    body = None if remove else f'{program} guard || test $? -ne 3 || exit 1  # 3 is "reserved"'
    foreign = os.path.lexists(path) and not _is_own_shell_script(path)
    if foreign and remove:
        return []
    if foreign and os.path.lexists(moved):
        raise InputError(f"{moved} is in the way", "Remove it, or put it back as pre-commit.")

    def guarded(text: str) -> str:
        text = text or _NEW_HOOK
        changed = edits.with_block(text, "# {}", body, at=text.find("\n") + 1)
        return "" if changed in (_NEW_HOOK, _CHAINING) else changed

    chained = _CHAINING if os.access(path, os.X_OK) else _NEW_HOOK
    edit = (
        Edit(path=path, before=None, after=guarded(chained), mode=0o777)
        if foreign
        else edits.of_text(path, guarded, 0o777)
    )
    if not dry_run:
        if foreign:
            os.rename(path, moved)
        edit.apply()
        if remove and not os.path.lexists(path) and os.path.lexists(moved):
            os.rename(moved, path)
    return [edit]


def _is_own_shell_script(path: str) -> bool:
    """Return whether the hook is an executable shell script, and not a link.

    Other repositories may share a linked script, so it must not be edited.
    """
    if os.path.islink(path) or not os.access(path, os.X_OK):
        return False
    with open(path, "rb") as file:
        return re.match(rb"#!.*\b(ba|da|z|k)?sh\b.*\n", file.readline(200)) is not None
