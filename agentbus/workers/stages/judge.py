"""Stage 4: decide whether the attempt has succeeded. An exit status of 0 does not prove that."""

from __future__ import annotations

from agentbus.clients.reports import OutputReader, excerpt
from agentbus.errors import AgentBusError, ConflictError, LeaseLostError, some_of
from agentbus.system.git import Git
from agentbus.tasks import fencing, task_rows
from agentbus.tasks.git import worktrees
from agentbus.tasks.lifecycle import progress, review
from agentbus.tasks.queue import client_holds
from agentbus.tasks.states import WITH_WORKER
from agentbus.tasks.task import BranchTask
from agentbus.workers.outcomes import AttemptEnded, Ended, Outcome, failed, stopped
from agentbus.workers.stages.context import Attempt
from agentbus.workers.stages.run import Result


def require_success(attempt: Attempt, result: Result) -> None:
    """End the attempt unless the command has passed."""
    if result.failure:
        raise AttemptEnded(result.failure)
    attempt.command_passed = True


def commit_and_judge_work(attempt: Attempt) -> None:
    """Commit what the command has left uncommitted, and check that it has done something."""
    session, client = attempt.session, attempt.client_run
    if client:  # The client works, so if this attempt was a probe, its other workers may go on.
        client_holds.end_probe(session, client.name, passed=True)
    task = task_rows.reload(session, attempt.task)
    fencing.require_worker(session, task, attempt.task.token)
    if task.state not in WITH_WORKER:  # The command has handed its work in itself.
        return
    if isinstance(task, BranchTask) and (git := worktrees.checkout(task)):
        committer = worktrees.committer_of(session, task, git)
        if task.branch in (git.rebasing(), git.current_branch()):
            committer.commit_leftovers(attempt.start.conflicts)
        attempt.suspects, target = committer.suspects, committer.target
        if client is None:
            _judge_command(attempt, git, task, target)
        elif git.current_branch() == task.branch:
            _judge_client(attempt, git, task, target, client.reader)
    attempt.judged = task


def outcome_of_error(attempt: Attempt, error: AgentBusError | OSError) -> Outcome:
    """Return what an error in any stage means for the attempt."""
    if isinstance(error, LeaseLostError):
        return Outcome(ended=Ended.LOST, reason="lease lost")
    if attempt.supervisor.stop.is_set():  # Ctrl-C also reaches git, which then fails.
        return stopped("its supervisor was stopped")
    if isinstance(error, OSError):
        return failed(str(error))
    if output := error.details.get("output"):
        attempt.log(f"the check or spawn.setup printed:\n{str(output).rstrip()}")
    # A conflict or a failed check has sent the task back, with feedback for the next attempt.
    if isinstance(error, ConflictError) or error.details.get("task"):
        return failed(error.message, retry_at_once=True)
    advice = f". {error.hint.rstrip('.')}" if error.code == "wrong_branch" else ""
    return Outcome(
        ended=Ended.FAILED, reason=error.message + advice, in_hand_in=attempt.command_passed
    )


def _judge_command(attempt: Attempt, git: Git, task: BranchTask, target: str) -> None:
    """Let a plain command change nothing, unless a reviewer has asked for changes."""
    if review.owes_changes(task) and git.commit_of("HEAD") == task.commit:
        reason = "the changes that were asked for were not made"
        raise AttemptEnded(failed(reason, retry_at_once=True))
    if not git.rebasing() and git.contains(target, "HEAD"):
        attempt.remark = "the command changed nothing"


def _judge_client(
    attempt: Attempt, git: Git, task: BranchTask, target: str, reader: OutputReader
) -> None:
    """Keep the empty work of a client from being merged.

    If the client was denied a tool, the attempt fails. Otherwise the task is marked as blocked,
    with the agent's last words, so that a person reviews it.
    """
    tree = git.run("rev-parse", "HEAD^{tree}")
    unchanged = tree == attempt.start.untouched_tree or _has_nothing_new(attempt, git, task, target)
    if reader.denied:
        denied = excerpt(some_of(reader.denied))
        # What an earlier attempt has left half done must not pass for the work of this one.
        if unchanged or tree == attempt.start.tree:
            raise AttemptEnded(failed(f"the agent changed nothing, and was denied {denied}"))
        attempt.session.warn(f"{task.name} is handed in, but its agent was denied {denied}.")
        attempt.remark = f"the agent was denied {denied}"
    if unchanged and not task.just_blocked:
        said = excerpt(reader.last_message, end=True) or "nothing"
        progress.blocked(attempt.session, task.name, f"the agent changed nothing, and said: {said}")


def _has_nothing_new(attempt: Attempt, git: Git, task: BranchTask, target: str) -> bool:
    """Return whether the branch changes no file, or has only what its reviewer has sent back."""
    if git.attempt("diff", "--quiet", f"{target}...HEAD").ok:
        return True
    if not (review.owes_changes(task) and task.commit):
        return False
    since = (f"{task.commit}...HEAD", f"^{target}")
    # A merge commit is new work only if this attempt has changed a file.
    same = git.run("rev-parse", "HEAD^{tree}") == attempt.start.tree
    new = git.attempt("rev-list", "--right-only", "--cherry-pick", *["--no-merges"] * same, *since)
    return new.ok and not new.out
