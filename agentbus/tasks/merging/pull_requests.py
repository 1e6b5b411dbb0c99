"""Push a task's branch, and open its pull request at most once.

The log has a message from before the command runs, and another with its result. If the second is
missing, the process was killed and the request may exist, so the command is not run again.
"""

from __future__ import annotations

import os
import re
import subprocess
import tempfile
from pathlib import Path

from agentbus.bus.session import Session
from agentbus.errors import GitError, InputError
from agentbus.record import Record
from agentbus.settings import MERGE_OPEN_REQUEST, MERGE_TIMEOUT
from agentbus.system import shell
from agentbus.system.git import Git
from agentbus.system.process_tree import ProcessTree, describe
from agentbus.tasks.git import command_environment, merged_work, remote, request_log
from agentbus.tasks.git.request_log import FAILED, OPENED, OPENING, UNKNOWN, Request
from agentbus.tasks.git.target_settings import TargetSettings
from agentbus.tasks.merging import request_command
from agentbus.tasks.task import BranchTask

_LONGEST_SECONDS = 100  # Other commands wait 120 s for the task's lock, which our caller holds.
_URL = re.compile(r"""https?://[^\s<>"'`\\\x00-\x1f\x7f]{1,2000}""")
_API_PATH = re.compile(r"/api/v\d+/")
_EXISTS = re.compile(r"request\b.{0,600}\balready exists", re.IGNORECASE)


class _Run(Record):
    """This is how one run of the command has ended, and the end of what it printed."""

    status: int | None
    """This is None if the command ran past its limit, and negative if a signal killed it."""
    out: str
    err: str

    @property
    def output(self) -> str:
        return "\n".join(filter(None, (self.out.strip(), self.err.strip())))

    @property
    def urls(self) -> list[str]:
        """Return the URLs that the command printed, with those on stdout last."""
        return [each.rstrip(".,;:!?)]}") for each in _URL.findall(f"{self.err}\n{self.out}")]


def require_usable(session: Session, settings: TargetSettings) -> None:
    """Raise InputError if `merge.open_request` is not set, or cannot work as it is written."""
    _words(settings)


def open_once(session: Session, git: Git, task: BranchTask, settings: TargetSettings) -> str | None:
    """Push the approved commit, open its request unless that was done, and return the URL if known.

    Hold the task's lock, and pass the main checkout as `git`. If the command fails, this raises
    GitError with the code `request_failed`, and the next call runs the command again.
    """
    _push(session, git, task)
    request = request_log.of_task(session, task)
    if request.status in (None, FAILED) or _was_merged_early(session, git, task, request):
        session.require_locks()
        return _open(session, git, task, settings)
    if request.status == OPENING:
        _give_up(session, task, "was interrupted")
    return request.url


def _was_merged_early(session: Session, git: Git, task: BranchTask, request: Request) -> bool:
    """Return whether the request was merged with an earlier commit, so that a new one is needed."""
    commits = request_log.handed_in(session, task)
    since = commits[commits.index(request.commit) :] if request.commit in commits else []
    earlier = [each for each in since if each != task.commit]
    target = earlier and _origin(session, git, task).tip(task.target)
    return bool(target and any(merged_work.arrival(git, each, target) for each in earlier))


def _origin(session: Session, git: Git, task: BranchTask) -> remote.Remote:
    return remote.of_target(session, git, task) or remote.Remote(git, "origin")


def _words(settings: TargetSettings) -> list[str]:
    command = settings.get(MERGE_OPEN_REQUEST)
    return request_command.parse(command, settings.source(MERGE_OPEN_REQUEST))


def _push(session: Session, git: Git, task: BranchTask) -> None:
    """Put the approved commit on the remote's branch, and keep what people have added to it."""
    origin = _origin(session, git, task)
    assert task.commit
    theirs = origin.tip(task.branch)
    _warn_of_unpushed_commits(session, git, task, origin)
    if theirs and theirs != task.commit:
        if git.contains(task.commit, theirs) or theirs in request_log.handed_in(session, task):
            origin.mark_seen(task.branch, theirs)  # Another host may have pushed it.
        elif git.contains(theirs, task.commit) and origin.has_unseen_commits(task.branch, theirs):
            return
    origin.publish(task.branch, task.commit)


def _warn_of_unpushed_commits(
    session: Session, git: Git, task: BranchTask, origin: remote.Remote
) -> None:
    """Warn if the task was started from commits of the local target that the remote lacks."""
    ours, theirs = git.tip(task.target), origin.tip(task.target)
    start = ours and task.commit and git.attempt("merge-base", ours, task.commit).out
    if start and theirs and not git.contains(theirs, start):
        session.warn(
            f"the pull request for {task.name} includes commits of your {task.target} that "
            f"{origin.name} lacks, up to {start[:12]}."
        )


def _open(session: Session, git: Git, task: BranchTask, settings: TargetSettings) -> str | None:
    """Run the command between two messages in the log, and return the request's URL if known."""
    words, limit = _words(settings), min(settings.get(MERGE_TIMEOUT), _LONGEST_SECONDS)
    with tempfile.TemporaryDirectory(prefix="agentbus-request-") as folder:
        texts = request_command.values(task, os.path.join(folder, "body.md"))
        Path(texts["body_file"]).write_bytes(texts["body"].encode())
        env = command_environment.for_merge(session, task, git.path)
        env |= {f"AGENTBUS_{name.upper()}": text for name, text in texts.items()}
        env |= {"AGENTBUS_DIR": session.workspace.folder, "GIT_TERMINAL_PROMPT": "0"}
        run = _run(session, task, request_command.filled(words, texts), git.path, env, limit)
    if run.status is None or run.status < 0:
        how = describe(run.status) if run.status else f"ran past its limit of {limit:g}s"
        _give_up(session, task, str(how), output=run.output)
        return None
    urls = run.urls
    if run.status != 0:
        # glab wraps its message, and names only the URL of its call to the API.
        if not (urls and _EXISTS.search(" ".join(run.output.split()))):
            raise _not_opened(session, task, settings, run)
        urls = [each for each in urls if not _API_PATH.search(each)]
    url = urls[-1] if urls else None
    text = f"The pull request for {task.name} is open" + (f": {url}" if url else ".")
    request_log.record(session, task, OPENED, url=url, text=text)
    return url


def _run(
    session: Session, task: BranchTask, argv: list[str], cwd: str, env: dict[str, str], limit: float
) -> _Run:
    """Log the start, and run the command with no input and no terminal."""
    # These are files, because a background child that kept a pipe open would make us hang.
    with tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as err:
        request_log.record(session, task, OPENING, commit=task.commit)
        try:
            tree = ProcessTree(argv, env, cwd=cwd, stdin=subprocess.DEVNULL, stdout=out, stderr=err)
        except OSError as error:
            reason = f"{argv[0]} could not be started: {error.strerror}"
            request_log.record(session, task, FAILED, text=reason)
            raise InputError(
                f"the pull request for {task.name} was not opened, because {reason}",
                f"Install it, or correct {MERGE_OPEN_REQUEST.key}. A script must be in {cwd}, be "
                "executable and start with #!. Then merge again. The task is still APPROVED.",
            ) from None
        with tree:
            status = tree.wait(limit)
        return _Run(status=status, out=shell.tail(out), err=shell.tail(err))


def _not_opened(
    session: Session, task: BranchTask, settings: TargetSettings, run: _Run
) -> GitError:
    """Log that the command has failed, and return the error to raise."""
    reason = f"{MERGE_OPEN_REQUEST.key} {describe(run.status or 0)}"
    request_log.record(session, task, FAILED, text=reason, output=run.output)
    return GitError(
        f"{task.branch} is pushed, but its pull request was not opened: {reason}",
        f"Fix what it reports, or correct {settings.source(MERGE_OPEN_REQUEST)}. "
        "Then merge again. The task is still APPROVED.",
        code="request_failed",
        output=run.output,
    )


def _give_up(session: Session, task: BranchTask, how: str, **details: object) -> None:
    """Tell the reviewer that nobody knows whether the request was opened."""
    text = (
        f"{task.branch} is pushed, but {MERGE_OPEN_REQUEST.key} {how}, and will not run again. "
        f"If the branch has no pull request into {task.target}, open one by hand."
    )
    request_log.record(session, task, UNKNOWN, text=text, **details)
    session.warn(text)
