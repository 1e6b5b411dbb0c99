"""Keep the tasks of a shared bus out of another project's repository."""

from __future__ import annotations

from agentbus.bus.session import Session
from agentbus.errors import RefusedError
from agentbus.settings import DB_SCHEMA
from agentbus.tasks.git import worktrees

_RECORDED = "SELECT value FROM meta WHERE key = 'first_commit'"


def require_same_project(session: Session, *, record: bool = False) -> None:
    """Refuse a repository whose first commit differs from the recorded one.

    All clones of a project share their first commit. With `record`, a bus that has not recorded one
    yet stores this repository's.
    """
    store = session.store
    known = store.value(_RECORDED) if store.shared else None
    git = worktrees.find_repository(session) if store.shared and (known or record) else None
    if git is None or (known and git.commit_of(known)):
        return
    if git.attempt("rev-parse", "--is-shallow-repository").out == "true":
        return
    if known:
        raise RefusedError(
            f"this bus's tasks are of another repository, whose first commit is {known[:12]}",
            f"Give this project a bus of its own: set {DB_SCHEMA.key}, and run `agentbus init`.",
            code="other_project",
        )
    if first := git.attempt("rev-list", "--max-parents=0", "HEAD").out.split():
        store.transact(
            lambda: store.execute(
                "INSERT INTO meta (key, value) VALUES ('first_commit', ?) ON CONFLICT DO NOTHING",
                (first[-1],),
            )
        )
