"""Give a new checkout the git hooks of the main checkout.

git resolves a relative `core.hooksPath` in each checkout, and silently runs no hook if the folder
is missing there. A new checkout holds only committed files, so it lacks a folder such as husky's
`.husky/_`.
"""

from __future__ import annotations

import os
import re
import shutil
from collections.abc import Callable
from pathlib import Path

from agentbus.system.files import write_atomically
from agentbus.system.git import Git
from agentbus.tasks.git import hook_layout
from agentbus.tasks.git.hook_layout import HookLayout

_MERGE_HOOKS = ("pre-merge-commit", "prepare-commit-msg", "commit-msg", "post-merge")
# An include that depends on the branch may set anything in another checkout.
_HOOK_SETTINGS = r"^(core\.hookspath|hook\..*|includeif\.onbranch:.*)$"
# This matches a hook, its companions such as pre-commit.d/, and husky 8's folder of helpers.
_HOOK_NAME = re.compile(
    r"_|((pre|post)-[a-z-]+|(prepare-commit|commit|applypatch)-msg|reference-transaction)(\..*)?"
)
_MARK = "# agentbus: hooks from the main checkout\n"


def has_merge_hooks(git: Git) -> bool:
    """Return whether `git merge` might run a hook in a new checkout. In doubt, return True.

    The answer covers the hooks that are installed at present, not those that `spawn.setup` adds.
    """
    listed = git.attempt("config", "-z", "--type=path", "--get-regexp", _HOOK_SETTINGS)
    settings = listed.settings
    folder = settings.pop("core.hookspath", None)
    if settings or listed.err or (folder is not None and not os.path.isabs(folder)):
        return True
    if folder is None:
        folder = os.path.join(git.path, ".git", "hooks")
        if not os.path.isdir(folder):
            folder = git.internal_path("hooks")
    return any(os.access(os.path.join(folder, name), os.X_OK) for name in _MERGE_HOOKS)


def provide(main: Git, path: str, warn: Callable[[str], None]) -> None:
    """Make commits in the checkout at `path` run the same hooks as those in the main checkout.

    Call this after `spawn.setup`, which may generate hooks and thereby overwrite the commit guard.
    """
    layout = HookLayout(Git(path))
    if layout.misses_worktrees:
        folder = HookLayout(main).folder
        if os.path.isdir(folder) and not os.path.isdir(layout.folder):
            warn(
                f"git runs no hooks in {path}, because core.hooksPath is {layout.hooks_path}. "
                f"Set core.hooksPath to {folder}."
            )
        return
    if missed := [name for name in _missing(main, layout) if not _copy(main, layout, name)]:
        warn(f"{path} lacks the hook files {', '.join(missed)}. Commit them, or ignore them.")
    if layout.guard_wanted and not layout.runs_guard():
        _restore_guard(layout)
        if not layout.runs_guard():
            warn(f"the commit guard does not run in {path}. `agentbus setup git` says why.")


def _missing(main: Git, layout: HookLayout) -> list[str]:
    """Return the main checkout's uncommitted hook files that the other checkout lacks.

    A committed file is left out, because a branch that lacks it may have deleted it on purpose.
    """
    names = [name for name in hook_layout.LEFTHOOK_LOCAL if Path(main.path, name).is_file()]
    folder = os.path.relpath(layout.folder, layout.root) if layout.is_relative else None
    if folder and os.path.basename(folder) == "_":
        folder = os.path.dirname(folder) or "."  # husky's own scripts are in the parent folder.
    if not (names or folder):
        return []
    places = [*names, folder] if folder else names
    listing = ("--literal-pathspecs", "ls-tree", "-r", "-z", "--name-only", "HEAD", "--", *places)
    committed = set(main.attempt(*listing).out.split("\0")) - {""}
    if folder:
        # A folder with committed files, such as scripts/, may hold much that is not a hook.
        mixed = folder == "." or any(name.startswith(f"{folder}/") for name in committed)
        names += _files_in(main.path, folder, only_hooks=mixed)
    lacking = [name for name in names if not os.path.lexists(os.path.join(layout.root, name))]
    if lacking := [name for name in lacking if name not in committed]:
        tracked = layout.git.paths("--literal-pathspecs", "ls-files", "-z", "--", *places)
        lacking = [name for name in lacking if name not in tracked]
    # A .gitignore comes first, since it may hide the files that follow.
    return sorted(lacking, key=lambda name: (os.path.basename(name) != ".gitignore", name))


def _files_in(root: str, folder: str, *, only_hooks: bool) -> list[str]:
    """Return the files and links in a folder, at any depth, as paths relative to `root`."""
    found = []
    top = Path(root, folder)
    for entry in top.iterdir() if top.is_dir() else ():
        if entry.name != ".git" and (not only_hooks or _HOOK_NAME.fullmatch(entry.name)):
            name = str(entry.relative_to(root))
            if entry.is_symlink() or entry.is_file():
                found.append(name)
            else:
                found += _files_in(root, name, only_hooks=False)
    return found


def _copy(main: Git, layout: HookLayout, name: str) -> bool:
    """Copy one file so that git ignores the copy, and return whether that was possible."""
    source, copy = Path(main.path, name), Path(layout.root, name)
    if copy.parent.resolve() != copy.parent:
        return False  # A link would lead the copy to some other place.
    try:
        copy.parent.mkdir(parents=True, exist_ok=True)
        if not source.is_symlink():
            shutil.copy(source, copy)
        elif (copy.parent / source.readlink()).exists():
            copy.symlink_to(source.readlink())
        else:
            copy.symlink_to(os.path.realpath(source))
        if _ignore(layout, name):
            return True
        copy.unlink()
    except OSError:
        pass
    return False


def _ignore(layout: HookLayout, name: str) -> bool:
    """Make git ignore a copy, and return whether that was possible.

    The rule goes into the nearest .gitignore that is untracked or absent. git's info/exclude would
    also hide the original in the main checkout, which its owner may be about to commit.
    """

    def ignored() -> bool:
        return layout.git.attempt("check-ignore", "-q", "--", f"./{name}").ok

    if ignored():
        return True
    for folder in Path(name).parents[:-1]:
        rules = Path(layout.root, folder, ".gitignore")
        if layout.is_untracked(str(rules)) and not rules.is_symlink():
            text = hook_layout.text_of(str(rules))
            if _MARK not in text:
                text += f"\n{_MARK}/.gitignore\n"
            pattern = re.sub(r"[\\*?[ ]", r"\\\g<0>", str(Path(name).relative_to(folder)))
            rules.write_bytes(os.fsencode(f"{text}/{pattern}\n"))
            return ignored()
    return False


def _restore_guard(layout: HookLayout) -> None:
    """Put the commit guard into a generated hook, if that changes no tracked or shared file."""
    for path in dict.fromkeys((layout.guard_file, layout.hook)):
        private = layout.is_private(path)
        if hook_layout.is_own_shell_script(path) and (private or layout.is_untracked(path)):
            first, _, rest = hook_layout.text_of(path).partition("\n")
        elif private and not os.path.lexists(path):
            first, rest = "#!/bin/sh", ""
        else:
            continue
        text = f"{first}\n# agentbus: begin\n{layout.guard_line(path)}\n# agentbus: end\n{rest}"
        write_atomically(path, [os.fsencode(text)], scratch=os.path.dirname(path), mode=0o777)
        return
