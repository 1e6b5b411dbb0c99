"""Where fencing tokens go on from, once the database that counted them is lost."""

from __future__ import annotations

import os
from contextlib import suppress

from agentbus.store.base import Store
from agentbus.store.diagnosis import explain
from agentbus.system.files import write_atomically
from agentbus.workspace import Workspace

# A plain claim's token is in no file but the database, so we can only leave room for them.
GAP = 1_000_000


def replaces_lost_database(workspace: Workspace, store: Store, *, has_log: bool) -> bool:
    """Within a transaction on a database with no message. True at most once for each."""
    mark = "INSERT INTO meta (key, value) VALUES ('tokens_begun', '1') ON CONFLICT DO NOTHING"
    if not store.execute(mark) or store.counter("bus_tokens", "token"):
        return False
    if has_log or os.path.exists(workspace.token_floor):
        return True
    _write_floor(workspace, 0)
    return False


def raise_floor(workspace: Workspace, highest_known: int) -> int:
    """Far past `highest_known`, and past the leap before, which is noted outside the database."""
    earlier = 0
    with suppress(OSError, ValueError), open(workspace.token_floor, "rb") as file:
        earlier = int(file.read(15))
    floor = max(highest_known, earlier) + GAP
    _write_floor(workspace, floor)
    return floor


def _write_floor(workspace: Workspace, floor: int) -> None:
    try:
        write_atomically(workspace.token_floor, [b"%d\n" % floor], scratch=workspace.run)
    except OSError as error:
        raise explain(error, workspace) from error
