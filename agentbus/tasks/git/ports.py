"""Hold a slot and its ports while a command of a task runs."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from agentbus.bus.session import Session
from agentbus.settings import TASK_FIRST_PORT
from agentbus.system.slots import Slots


@contextmanager
def held(
    session: Session, checkout: str | None, *, reserve: bool = False
) -> Iterator[dict[str, str]]:
    """Hold a slot for a command in a checkout, and yield AGENTBUS_SLOT and AGENTBUS_PORT.

    With `reserve`, later commands in the checkout get the same slot, and other checkouts avoid it.
    That suits `spawn.setup`, which may write the port into a file.
    """
    checkout = checkout and os.path.realpath(checkout)
    with suppress(OSError):
        os.makedirs(session.workspace.run, exist_ok=True)
    first_port = session.settings.get(TASK_FIRST_PORT)
    with Slots(os.path.join(session.workspace.run, "slots"), first_port) as slots:
        reserved = slots.reserved_by(checkout)
        slot = slots.take(checkout)
        if not reserve and reserved not in (None, slot.number):
            session.warn(
                f"spawn.setup had slot {reserved} in {checkout}, but that slot or one of its ports "
                f"is in use. This command gets slot {slot.number} and port {slot.port}."
            )
        yield slot.variables
        if reserve and checkout:
            slots.reserve(slot, checkout)
