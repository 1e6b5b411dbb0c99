"""Find the commit that brought a task's work into its target, by a merge, a squash or a rebase.

A squash and a rebase make new commits, so the files are compared. Messages and trailers prove
nothing, because they also name an older commit of the task, or a task of another bus.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import islice, pairwise

from agentbus.bus.session import Session
from agentbus.record import Record
from agentbus.system.git import ABSENT, GITLINK, Git
from agentbus.tasks.git import remote, request_log, same_changes
from agentbus.tasks.task import BranchTask, Task

_COMPARED_AT_ONCE = 32
_EARLIER_COMMITS = 100
# GitHub, Gitea and GitLab keep a request's last commit under a ref, even if its branch is deleted.
_REQUEST_URL = re.compile(r"/(pull|pulls|merge_requests)/(\d+)/?$")

_File = tuple[str, str]
"""A version of a file is its mode and its blob."""


class _Change(Record):
    """A change is what a commit does to one file. The paths differ if the file is renamed."""

    old_path: str
    path: str
    old: _File
    new: _File


_History = list[tuple[str, list[_Change]]]
"""A history lists commits, oldest first, each with its changes."""


class _Version(Record):
    """This is what a commit of the target has made of each file that the task changes."""

    commit: str
    files: Sequence[_File]
    paths: Sequence[str]
    earlier: Sequence[_File]
    """The files were in these versions before the commit."""


def find(session: Session, git: Git, task: Task, target_commit: str) -> str | None:
    """Return the commit of the target that brought in the task's work, or None if it is not there.

    For a task that changes nothing, return `target_commit`. The remote is asked only if the target
    has changed one of the task's files.
    """
    commit = task.commit
    if not (commit and (base := _base(git, commit, target_commit))):
        return None
    if base == commit:
        found = _first_with(git, commit, target_commit)
        # Without a request, the commit is the target's own, on which the task was started.
        is_own = found == commit and not request_log.of_task(session, task).status
        return target_commit if is_own else found
    if not (work := _work(git.path, base, commit)):
        return target_commit
    if not any(_versions(git, work, base, target_commit)):
        return None
    earlier = request_log.handed_in(session, task)
    if found_by_files := _by_files(git, base, commit, target_commit, earlier):
        return found_by_files
    # People may have changed the task's own lines on the request's branch.
    head = _head_of_request(session, git, task, target_commit)
    if head and head != commit and arrival(git, commit, head, earlier):
        return arrival(git, head, target_commit, earlier)
    return None


def stays(git: Git, task: Task, target: str) -> bool:
    """Return whether the files of the commit `target` have all of the task's changes."""
    base = task.commit and _base(git, task.commit, target)
    return bool(task.commit and base and _has(git, base, task.commit, target))


def arrival(git: Git, commit: str, target: str, earlier: Sequence[str] = ()) -> str | None:
    """Return the first commit of `target` that has the work of `commit`, or None.

    Both are commit ids. `earlier` are commits that `commit` has replaced, whose work must not be
    taken for its own. This asks no remote.
    """
    base = _base(git, commit, target)
    if base == commit:
        return _first_with(git, commit, target)
    return _by_files(git, base, commit, target, earlier) if base else None


def _base(git: Git, one: str, other: str) -> str:
    """Return the commit at which two histories part, or "" if there is none."""
    return git.attempt("merge-base", "--end-of-options", one, other).out


def _first_with(git: Git, ancestor: str, target: str) -> str:
    """Return the oldest commit on the target's first-parent line that contains `ancestor`."""
    line = _line(git, ancestor, target)
    return line[0] if line and git.commit_of(f"{line[0]}^") != ancestor else ancestor


def _line(git: Git, base: str, target: str) -> list[str]:
    """Return the commits on the target's first-parent line that descend from `base`, in order."""
    listed = git.run("rev-list", "--ancestry-path", "--parents", f"{base}..{target}", "--")
    first_parent = {ids[0]: ids[1] for ids in map(str.split, listed.splitlines())}
    line = []
    while target in first_parent:
        line.append(target)
        target = first_parent[target]
    return line[::-1]


def _by_files(git: Git, base: str, commit: str, target: str, earlier: Sequence[str]) -> str | None:
    """Return the first commit after `base` whose files have all the changes of `commit`."""
    work = _work(git.path, base, commit)
    # A commit from before the task's own is no merge of it, so it counts only while its work stays.
    merges = (
        each
        for each in _complete(git, work, _versions(git, work, base, target))
        if _time(git, each) >= _time(git, commit) or _has(git, base, commit, target)
    )
    found = next(merges, None)
    while found and (older := _older_work_in(git, base, commit, found, earlier)):
        found = _taken_back(git, base, commit, older, _history(git.path, found, target))
    return found


def _older_work_in(
    git: Git, base: str, commit: str, found: str, earlier: Sequence[str]
) -> str | None:
    """Return an older commit of the task that `found` has, and that `commit` partly takes back.

    `found` then has all the changes of `commit`, but also some that were not approved.
    """
    own = git.run("rev-list", f"--max-count={_EARLIER_COMMITS}", f"{base}..{commit}", "--").split()
    for each in dict.fromkeys([*own, *earlier]):
        start = each != commit and _base(git, each, base)
        if not (start and _has(git, start, each, found)):
            continue
        # If the target had that work before, and it was never handed in, it is somebody else's.
        before = base if each in earlier else git.commit_of(f"{found}^") or base
        if not any(_has(git, start, each, other) for other in {commit, base, before}):
            return each
    return None


def _taken_back(git: Git, base: str, commit: str, older: str, history: _History) -> str | None:
    """Return the first commit in `history` that takes back what `commit` takes back of `older`.

    A rebase brings in the older commit first, and the commit that corrects it later.
    """
    paths = {each.path for each in _work(git.path, _base(git, older, base), older)}
    correction = [each for each in _work(git.path, older, commit) if each.old_path in paths]
    for later, changes in history:
        if paths.isdisjoint(each.old_path for each in changes):
            continue
        if _has_work(git, correction, older, later) and _has(git, base, commit, later):
            return later
    return None


def _has(git: Git, base: str, commit: str, other: str) -> bool:
    """Return whether the files of `other` have all the changes from `base` to `commit`."""
    return _has_work(git, _work(git.path, base, commit), base, other)


def _has_work(git: Git, work: list[_Change], base: str, other: str) -> bool:
    return any(_complete(git, work, _follow(work, [(other, _work(git.path, base, other))])))


def _time(git: Git, commit: str) -> int:
    return int(git.run("rev-list", "--timestamp", "--max-count=1", commit, "--").split()[0])


def _versions(git: Git, work: list[_Change], base: str, target: str) -> Iterator[_Version]:
    return _follow(work, _history(git.path, base, target))


def _follow(work: list[_Change], history: _History) -> Iterator[_Version]:
    """Yield the state of the task's files after each commit that changes one of them."""
    paths, files = [each.old_path for each in work], [each.old for each in work]
    for commit, changes in history:
        by_old_path = {each.old_path: each for each in changes}
        by_path = {each.path: each for each in changes}
        earlier, touched = list(files), False
        for index, wanted in enumerate(work):
            change = by_old_path.get(paths[index]) or by_path.get(paths[index])
            if wanted.path != wanted.old_path:  # Git may not see the same rename in both commits.
                change = by_path.get(wanted.path) or change
            if change:
                paths[index], files[index], touched = change.path, change.new, True
        if touched:
            yield _Version(commit=commit, files=list(files), paths=list(paths), earlier=earlier)


def _complete(git: Git, work: list[_Change], versions: Iterator[_Version]) -> Iterator[str]:
    """Yield the commit of each version that has all of the work."""
    possible = (each for each in versions if all(map(_may_have, work, each.files, each.paths)))
    while left := list(islice(possible, _COMPARED_AT_ONCE)):
        for index, change in enumerate(work):
            left = _with_change(git, change, index, left)
        yield from (each.commit for each in left)


def _may_have(change: _Change, file: _File, path: str) -> bool:
    """Return whether a file can have a change, going only by its path, its mode and its id."""
    (old_mode, old), (new_mode, new), (mode, blob) = change.old, change.new, file
    if ABSENT in (new_mode, mode):
        return mode == new_mode
    if change.path not in (change.old_path, path) or (old_mode != new_mode != mode):
        return False
    return new in (old, blob) or (blob != old and GITLINK not in (old_mode, new_mode, mode))


def _with_change(git: Git, change: _Change, index: int, versions: list[_Version]) -> list[_Version]:
    """Return the versions in which the file at `index` has the lines of a change."""
    old, new = change.old[1], change.new[1]
    pairs = [(each.files[index][1], each.earlier[index][1]) for each in versions]
    if not (unclear := {pair for pair in pairs if new not in (old, pair[0])}):
        return versions
    blobs = same_changes.read_blobs(git, [old, new, *(each for pair in unclear for each in pair)])
    lacking = {
        pair
        for pair in unclear
        if not same_changes.has_changes(git, blobs[old], blobs[new], *map(blobs.__getitem__, pair))
    }
    return [each for each, pair in zip(versions, pairs, strict=True) if pair not in lacking]


@lru_cache(maxsize=128)
def _work(repository: str, base: str, commit: str) -> list[_Change]:
    """Return the changes from `base` to `commit`."""
    return _diffs(Git(repository), [base, commit])[0][1]


@lru_cache(maxsize=8)  # Most tasks that wait at one time have the same base.
def _history(repository: str, base: str, target: str) -> _History:
    """Return each commit of the target since `base`, with its changes."""
    git = Git(repository)
    return _diffs(git, [base, *_line(git, base, target)])


def _diffs(git: Git, commits: list[str]) -> _History:
    """Return each commit but the first, with its changes from the commit before it in the list."""
    asked = "".join(f"{new} {old}\n" for old, new in pairwise(commits)).encode()
    options = ("--stdin", "--always", "-r", "-z", "-M", "--no-abbrev", "--ignore-submodules=none")
    entries = iter(git.checked("diff-tree", *options, stdin=asked).entries if asked else ())
    found: _History = []
    for entry in entries:
        if not entry.startswith(":"):
            found.append((entry, []))
            continue
        old_mode, new_mode, old, new, kind = entry[1:].split()
        old_path = next(entries)
        path = next(entries) if kind[0] == "R" else old_path
        change = _Change(old_path=old_path, path=path, old=(old_mode, old), new=(new_mode, new))
        found[-1][1].append(change)
    return found


def _head_of_request(session: Session, git: Git, task: Task, target: str) -> str | None:
    """Return the last commit of the request's branch, or None if nothing tells it any more."""
    if not (isinstance(task, BranchTask) and (origin := remote.of_target(session, git, task))):
        return None
    if head := _branches(git.path, origin.name, target).get(f"refs/heads/{task.branch}"):
        return head if head == task.commit or git.commit_of(head) else origin.tip(task.branch)
    if hit := _REQUEST_URL.search(request_log.of_task(session, task).url or ""):
        ref = f"refs/{'merge-requests' if hit[1] == 'merge_requests' else 'pull'}/{hit[2]}/head"
        if head := origin.listed(ref).get(ref):
            if not git.commit_of(head) and not (fetched := origin.fetch(ref)).ok:
                raise git.failure("fetch", fetched)
            return head
    return git.commit_of(f"refs/remotes/{origin.name}/{task.branch}")


@lru_cache(maxsize=1)
def _branches(repository: str, name: str, target: str) -> dict[str, str]:
    """Return the remote's branches. One answer serves all tasks until the target moves."""
    return remote.Remote(Git(repository), name).listed(only_branches=True)
