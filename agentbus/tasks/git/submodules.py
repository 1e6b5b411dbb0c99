"""Keep the submodules of a checkout at the commits that it records, and find unpublished commits.

Each worktree has clones of its own, which are deleted with it.
"""

from __future__ import annotations

import os
import shutil
from collections.abc import Collection, Iterable, Iterator, Sequence

from agentbus.bus.session import Session
from agentbus.record import Record
from agentbus.system.git import GITLINK, Difference, Git, readable
from agentbus.tasks.git import baseline, changes
from agentbus.tasks.git.changes import Change
from agentbus.tasks.task import Task

# The source is always another checkout of this project, which the user has made or let us make.
_FROM_THIS_HOST = ("-c", "protocol.file.allow=always")
_FETCH = ("fetch", "--quiet", "--no-tags", "--no-recurse-submodules")
_REMOTE_TAGS = "refs/agentbus/remote-tags"
REMOTE_TAGS = f"--glob={_REMOTE_TAGS}"
"""This argument of `git rev-list` names the remote's tags, once `fetch_all` has run."""
_FIRST_COMMIT = "agentbus.firstCommit"  # The reflog may lack the first checkout of a clone.
_INIT_TRIES = 3  # Another worker may hold the lock on git's configuration.


class Submodule(Record):
    """A submodule has a name in `.gitmodules`, a path, and a commit in the index."""

    name: str
    path: str
    commit: str


class Unpublished(Record):
    """This is a commit that a change points to, and that the submodule's remote lacks."""

    path: str
    commit: str
    copied: bool
    """The main checkout's clone of the submodule has the commit."""

    @property
    def text(self) -> str:
        return f"the commit {self.commit[:12]} of the submodule {readable(self.path)} is not pushed"


def sources(session: Session, main: Git, *tasks: Task) -> list[Git]:
    """Return the checkouts that may have the commits of these tasks' submodules."""
    query = "SELECT name FROM bus_worktrees WHERE task_id = ?"
    rows = [row for task in tasks for row in session.store.query(query, (task.name,))]
    return [main, *(Git(session.workspace.worktree(name)) for (name,) in rows)]


def is_populated(git: Git) -> bool:
    """Return whether a submodule's folder holds a checkout."""
    return os.path.exists(os.path.join(git.path, ".git"))


def declared(git: Git) -> dict[str, str]:
    """Return the name of each submodule in `.gitmodules`, by its path."""
    if not os.path.isfile(os.path.join(git.path, ".gitmodules")):
        return {}
    listed = git.attempt(
        "config", "-z", "-f", ".gitmodules", "--get-regexp", r"^submodule\..*path$"
    )
    pairs = (entry.partition("\n")[::2] for entry in listed.entries)
    return {path.rstrip("/"): key[len("submodule.") : -len(".path")] for key, path in pairs}


def ignores_untracked(git: Git, path: str) -> bool:
    """Return whether the project expects untracked files in a submodule, as its build may leave."""
    return _option(git, declared(git).get(path, path), "ignore") in ("untracked", "dirty")


def listed(git: Git) -> list[Submodule]:
    """Return the submodules, except those in conflict and those outside a sparse checkout."""
    names, found = declared(git), []
    if not names:
        return []
    for entry in git.raw_paths("ls-files", "--stage", "-z"):
        if entry.startswith(GITLINK):
            details, _, path = entry.partition("\t")
            _, commit, stage = details.split()
            if path in names and stage == "0" and os.path.isdir(git.below(path).path):
                found.append(Submodule(name=names[path], path=path, commit=commit))
    return found


def update(git: Git, others: Sequence[Git], only: Collection[str] | None = None) -> dict[str, str]:
    """Check out each submodule at its recorded commit. Return git's error for each that failed.

    Commits come from the `others` checkouts of the project if possible, which needs no network.
    """
    failures = {}
    for each in (one for one in listed(git) if only is None or one.path in only):
        clone, twins = git.below(each.path), _twins(others, each.path)
        if not is_populated(clone) and _option(git, each.name, "update") == "none":
            continue
        if error := _check_out(git, each, twins):
            failures[each.path] = error
        else:
            below = update(clone, twins)
            failures |= {f"{each.path}/{path}": error for path, error in below.items()}
    return failures


def not_updated(git: Git, path: str, error: str) -> str:
    """Return the message for one of the failures of `update`."""
    return f"the submodule {readable(path)} cannot be checked out in {git.path}: {error}"


def fetch_those_of(git: Git, commit: str, others: Sequence[Git]) -> None:
    """Get the commits that `commit` records, so that git can merge two moves of a submodule."""
    for each in listed(git):
        wanted = git.attempt("rev-parse", "-q", "--verify", f"{commit}:{each.path}").out
        if wanted and is_populated(clone := git.below(each.path)):
            _provide(clone, wanted, _twins(others, each.path))


def empty_dropped(git: Git, changed: Iterable[Difference], *, with_ignored: bool) -> list[str]:
    """Empty the unchanged submodules that a change is about to remove, and return their paths.

    git would leave their files behind as untracked ones, or refuse to put others in their place.
    """
    emptied = []
    for each in changed:
        clone = git.below(each.path)
        dropped = each.old_mode == GITLINK != each.new_mode and is_populated(clone)
        if dropped and clone.commit_of("HEAD") == each.old and _is_disposable(clone, with_ignored):
            shutil.rmtree(clone.path)
            os.mkdir(clone.path)
            emptied.append(each.path)
    return emptied


def remove_orphans(git: Git, found: Iterable[Change], target: str) -> bool:
    """Delete what an agent's own merge has left of removed submodules. Return whether it had."""
    removed = False
    for path in (each.path[:-1] for each in found if each.path[-1] == "/"):
        clone, modules = git.below(path), os.path.join(git.own_folder, "modules", "")
        if not os.path.isfile(f"{clone.path}/.git") or not clone.own_folder.startswith(modules):
            continue
        known = (git.attempt("rev-parse", f"{each}:{path}").ok for each in ("HEAD", target))
        if not any(known) and _was_recorded(git, path) and _is_disposable(clone, True):
            shutil.rmtree(clone.path)
            removed = True
    return removed


def left_behind(git: Git, found: Iterable[Change]) -> list[Change]:
    """Return the submodules that differ only because a merge or a rebase does not move them.

    Committing such a submodule would undo the target's change.
    """
    return [each for each in found if each.moved and _is_left_behind(git, each)]


def catch_up(git: Git, found: Iterable[Change], others: Sequence[Git]) -> bool:
    """Move the submodules that were left behind, and return whether there were any."""
    behind = left_behind(git, found)
    for each in behind:
        clone, twins = git.below(each.path), _twins(others, each.path)
        _provide(clone, each.indexed, twins)
        clone.run("checkout", "--quiet", "--detach", each.indexed, "--")
        update(clone, twins)
    return bool(behind)


def follow(git: Git, moved: Iterable[Difference], others: Sequence[Git]) -> list[str]:
    """Apply the moves to the submodules that are still where they were. Return those that fail."""
    failed = []
    for each in moved:
        clone, twins = git.below(each.path), _twins(others, each.path)
        if each.new_mode == GITLINK and is_populated(clone) and clone.commit_of("HEAD") == each.old:
            _provide(clone, each.new, twins)
            safely = ("checkout", "--quiet", "--no-overwrite-ignore", "--detach")
            if clone.attempt(*safely, each.new, "--").ok:
                below = follow(clone, clone.differences(each.old, each.new), twins)
                failed += [f"{each.path}/{path}" for path in below]
            else:
                failed.append(each.path)
    return failed


def undeclared(git: Git, changed: Iterable[Difference]) -> list[str]:
    """Return the paths that become links to a commit, although `.gitmodules` does not name them."""
    links = [each.path for each in changed if each.new_mode == GITLINK]
    names = declared(git) if links else {}
    return [path for path in links if path not in names]


def moved_back(git: Git, changed: Iterable[Difference]) -> list[str]:
    """Return the submodules that lose the target's commit without ever having been at it."""
    return [
        each.path
        for each in changed
        if each.old_mode == each.new_mode == GITLINK
        and is_populated(clone := git.below(each.path))
        and not clone.contains(each.new, each.old)
        and not _has_been_at(clone, each.old)
    ]


def unpublished(git: Git, changed: Iterable[Difference], main: Git) -> Iterator[Unpublished]:
    """Yield the new submodule commits that no remote has, and copy them to the main checkout."""
    for each in changed:
        clone, twin = git.below(each.path), main.below(each.path)
        if each.new_mode != GITLINK:
            continue
        if not (is_populated(clone) and clone.commit_of(each.new)):
            yield Unpublished(path=each.path, commit=each.new, copied=False)
            continue
        if not _is_published(clone, each.new):
            keep = (clone.path, f"{each.new}:refs/agentbus/unpushed/{each.new}")
            copied = is_populated(twin) and twin.attempt(*_FROM_THIS_HOST, *_FETCH, *keep).ok
            yield Unpublished(path=each.path, commit=each.new, copied=copied)
        known = each.old_mode == GITLINK and clone.commit_of(each.old)
        old = each.old if known else clone.run("hash-object", "-t", "tree", "--stdin")
        for below in unpublished(clone, clone.differences(old, each.new), twin):
            path = f"{each.path}/{below.path}"
            yield Unpublished(path=path, commit=below.commit, copied=below.copied)


def fetch_all(clone: Git, *options: str) -> bool:
    """Learn which branches and tags the clone's remote has, and return whether that worked."""
    remote = _remote(clone, *options)
    everything = (f"+refs/heads/*:refs/remotes/{remote}/*", f"+refs/tags/*:{_REMOTE_TAGS}/*")
    return clone.attempt(*options, *_FETCH, remote, *everything).ok


def with_hidden_files(git: Git) -> list[str]:
    """Return the submodules that hold files but no checkout. git does not see those files."""
    clones = {each.path: git.below(each.path) for each in listed(git)}
    return [path for path, at in clones.items() if not is_populated(at) and os.listdir(at.path)]


def _is_disposable(clone: Git, with_ignored: bool) -> bool:
    """Return whether a clone's folder can go. With a .git file, its commits are elsewhere."""
    if not os.path.isfile(f"{clone.path}/.git") or changes.find(clone):
        return False
    if baseline.hidden_edits(clone) or with_hidden_files(clone):
        return False
    if not with_ignored and clone.run("ls-files", "--others", "--directory"):
        return False
    inner = (clone.below(each.path) for each in listed(clone))
    nested = any(".git" in subfolders for _, subfolders, _ in os.walk(clone.path))
    return not nested and all(_is_disposable(e, with_ignored) for e in inner if is_populated(e))


def _twins(others: Sequence[Git], path: str) -> list[Git]:
    """Return the clones that other checkouts have of the submodule at `path`."""
    return [twin for each in others if is_populated(twin := each.below(path))]


def _option(git: Git, name: str, option: str) -> str:
    key = f"submodule.{name}.{option}"
    return git.attempt("config", key).out or git.attempt("config", "-f", ".gitmodules", key).out


def _check_out(git: Git, submodule: Submodule, twins: list[Git]) -> str | None:
    """Put one submodule at its recorded commit, and return git's error if that fails."""
    clone = git.below(submodule.path)
    if is_populated(clone):
        if clone.commit_of("HEAD") == submodule.commit and clone.has("index"):
            return None
        _provide(clone, submodule.commit, twins)
        # A clone has no index if it was interrupted before its first checkout.
        force = () if clone.has("index") else ("--force",)
        result = clone.attempt("checkout", "--quiet", *force, "--detach", submodule.commit, "--")
        return None if result.ok else result.error_text
    source = next((twin for twin in twins if twin.commit_of(submodule.commit)), None)
    command = ("--literal-pathspecs", "submodule", "--quiet")
    for _ in range(_INIT_TRIES):
        if git.attempt(*command, "init", "--", submodule.path).ok:
            break
    key = f"submodule.{submodule.name}.url"
    url = git.attempt("config", key).out
    local = (*_FROM_THIS_HOST, "-c", f"{key}={source.path}") if source else ()
    result = git.attempt(*local, *command, "update", "--checkout", "--", submodule.path)
    if is_populated(clone):
        clone.run("config", _FIRST_COMMIT, submodule.commit)
    if source and is_populated(clone):
        remote = _remote(clone)
        clone.run("config", f"remote.{remote}.url", url)
        theirs = (source.path, f"+refs/remotes/origin/*:refs/remotes/{remote}/*")
        clone.attempt("remote", "set-head", remote, "--delete")
        clone.run(*_FROM_THIS_HOST, *_FETCH, "--prune", *theirs)
    return None if result.ok and is_populated(clone) else result.error_text or "it is not active"


def _provide(clone: Git, commit: str, twins: list[Git]) -> None:
    """Try to get a commit into a submodule's clone: from this host, and else from its remote."""
    sources = [(*_FROM_THIS_HOST, *_FETCH, twin.path, commit) for twin in twins]
    for command in [*sources, _FETCH, (*_FETCH, "origin", commit)]:
        if clone.commit_of(commit):
            return
        clone.attempt(*command)


def _is_published(clone: Git, commit: str) -> bool:
    """Return whether the remote that others clone the submodule from has the commit."""
    theirs = (f"--remotes={_remote(clone)}", REMOTE_TAGS)

    def known() -> bool:
        return not clone.run("rev-list", "-1", commit, "--not", *theirs, "--")

    return known() or (fetch_all(clone) and known())


def _remote(clone: Git, *options: str) -> str:
    names = clone.run(*options, "remote").split()
    return "origin" if "origin" in names or not names else names[0]


def _is_left_behind(git: Git, change: Change) -> bool:
    """Return whether a submodule is where an earlier HEAD had it, and never where HEAD has it."""
    return not _has_been_at(git.below(change.path), change.indexed) and _was_recorded(
        git, change.path
    )


def _was_recorded(git: Git, path: str) -> bool:
    """Return whether an earlier HEAD has recorded the commit at which a submodule stands."""
    heads = git.attempt("rev-list", "--walk-reflogs", "HEAD", "--").out.split()
    at = git.below(path).commit_of("HEAD")
    return any(
        git.attempt("rev-parse", f"{head}:{path}").out == at for head in dict.fromkeys(heads)
    )


def _has_been_at(clone: Git, commit: str) -> bool:
    """Return whether a commit was ever checked out. Cloning checks out nothing."""
    moves = clone.attempt("log", "--walk-reflogs", "--no-show-signature", "--format=%H %gs").out
    return clone.attempt("config", _FIRST_COMMIT).out == commit or any(
        line.startswith(commit) and not line.startswith(f"{commit} clone:")
        for line in moves.splitlines()
    )
