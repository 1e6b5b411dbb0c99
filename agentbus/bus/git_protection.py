"""Keep git from deleting a state folder that is inside a checkout, where git allows that.

`git sparse-checkout set` deletes a tracked folder outside its cone, with all ignored files, unless
the folder holds an untracked file. The guard is a file that is untracked at that moment and ignored
otherwise. The folder's .gitignore un-ignores the guard's name, which contains `$Id$`. The `ident`
attribute expands that word in the working tree, so the rule matches nothing there. Once a sparse
checkout has removed .gitignore, git reads the rules from the index, where the word is not expanded.

Nothing keeps `git clean -x` from deleting an ignored file in a tracked folder.
"""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from pathlib import Path

from agentbus.errors import GitError
from agentbus.system import sparse
from agentbus.system.files import write_atomically
from agentbus.system.git import Git
from agentbus.workspace import Workspace, checkout_of

GUARD = "keep-$Id$"
CLEAN_DELETES = "`git clean` with -x or -X deletes the bus, because git ignores its database"
KEEP_ELSEWHERE = (
    "To be safe, create the bus outside the checkout instead: "
    "set AGENTBUS_DIR to such a folder, and run `agentbus init`."
)

_IGNORE_RULES = ("/*", "!/.gitignore", "!/config.toml", "!/history/")
_IGNORE_NOTE = "# agentbus: only the settings and the history belong in git.\n"
_GUARD_RULE = f"!/{GUARD}".encode()
_GUARD_NOTE = b"# The next rule stops `git sparse-checkout` from deleting this folder.\n"
_EXPANDED_RULE = re.compile(rb"!/keep-\$Id:[^$\n]*\$")
_GUARD_TEXT = (
    "This file stops `git sparse-checkout` from deleting the bus. Do not commit it.\n"
    "If `git status` lists it, run `agentbus init`, which adds this folder to the checkout.\n"
)


def gitignore() -> str:
    """Return the text of a new state folder's .gitignore."""
    return _ignore_rules("") + (_GUARD_NOTE + _GUARD_RULE).decode() + "\n"


def protect(workspace: Workspace, warn: Callable[[str], None]) -> None:
    """Protect the state folder from `git stash -u` and `git sparse-checkout`.

    The ignore rules are copied into info/exclude, which applies on every branch. A `git switch` or
    a stash can remove the folder's .gitignore, and the next `git stash -u` would then remove the
    database.
    """
    checkout = checkout_of(workspace.folder)
    if checkout is None:
        return
    git, pattern = Git(checkout), sparse.pattern_of(checkout, workspace.folder)
    try:
        add_lines(git.internal_path("info/exclude"), _ignore_rules(pattern))
    except (OSError, GitError) as error:
        warn(f"git's info/exclude was not updated ({error}). Commit the folder's .gitignore.")
        return
    try:
        _place_guard(workspace, git, warn)
    except (OSError, GitError) as error:
        warn(f"`git sparse-checkout set` can delete the bus ({error}). {KEEP_ELSEWHERE}")


def is_guarded(workspace: Workspace) -> bool:
    """Return whether the guard and its rule are in place."""
    rules = Path(workspace.folder, ".gitignore")
    return (
        Path(workspace.folder, GUARD).exists()
        and rules.is_file()
        and bool(_EXPANDED_RULE.search(rules.read_bytes()))
    )


def add_lines(path: str, lines: str) -> None:
    """Append lines to one of git's own files, unless the file has them."""
    os.makedirs(os.path.dirname(path), exist_ok=True)
    wanted = b"\n" + os.fsencode(lines)
    with open(path, "a+b") as file:
        file.seek(0)
        if wanted not in b"\n" + file.read():
            file.write(wanted)


def _place_guard(workspace: Workspace, git: Git, warn: Callable[[str], None]) -> None:
    """Create the guard, after making sure that the working tree's .gitignore ignores it."""
    rules, guard = Path(workspace.folder, ".gitignore"), Path(workspace.folder, GUARD)
    # A space would end the pattern, and `?` matches one.
    pattern = re.sub(r"[ \t]", "?", sparse.pattern_of(git.path, str(rules)))
    add_lines(git.internal_path("info/attributes"), f"{pattern} ident\n")
    text = rules.read_bytes()
    if not _EXPANDED_RULE.search(text):
        in_index = git.attempt("cat-file", "blob", f":./{os.path.relpath(rules, git.path)}")
        unedited = in_index.ok and in_index.out.split() == text.decode(errors="replace").split()
        if lacks_rule := _GUARD_RULE not in text:
            text = text.removesuffix(b"\n") + b"\n" + _GUARD_NOTE + _GUARD_RULE + b"\n"
        expanded = text.replace(_GUARD_RULE, b"!/keep-$Id: expanded $")
        write_atomically(str(rules), [expanded], scratch=workspace.run, mode=0o666)
        if lacks_rule and in_index.ok:
            warn(
                f"{rules} has a new rule, which protects the bus from sparse checkouts. Commit it."
            )
        elif unedited:  # Its size has changed, so git would list it as modified.
            git.attempt("update-index", "--", str(rules))
    if not guard.exists():
        guard.write_text(_GUARD_TEXT)


def _ignore_rules(prefix: str) -> str:
    return _IGNORE_NOTE + "".join(
        rule.replace("/", f"{prefix}/", 1) + "\n" for rule in _IGNORE_RULES
    )
