"""Keep fencing tokens growing after the database that counted them has been lost.

A new database continues from a "floor" far above every known token. The last floor is stored
outside the database, in run/token-floor.
"""

from __future__ import annotations

import os
from contextlib import suppress

from agentbus.store.base import Store
from agentbus.store.diagnosis import explain
from agentbus.system.files import write_atomically
from agentbus.workspace import Workspace

# Only the database records the tokens that `claim` issues, so we can only leave room for them.
GAP = 1_000_000


def replaces_lost_database(workspace: Workspace, store: Store, *, has_log: bool) -> bool:
    """Return whether this new database replaces one that may have issued tokens.

    Call this in a transaction on a database that has no messages. It returns True at most once per
    database. `has_log` says that a log from an earlier database exists.
    """
    if store.row("SELECT 1 FROM meta WHERE key = 'tokens_begun'"):
        return False
    store.execute("INSERT INTO meta (key, value) VALUES ('tokens_begun', '1')")
    if store.counter("bus_tokens", "token"):
        return False
    if has_log or os.path.exists(workspace.token_floor):
        return True
    _write_floor(workspace, 0)
    return False


def raise_floor(workspace: Workspace, highest_known: int) -> int:
    """Store and return a new floor, far above both `highest_known` and the previous floor."""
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
