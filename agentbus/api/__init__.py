"""Define `Bus`, the entry point of the library.

Its methods only check their arguments and call the layers below. Each method imports what it needs
when it is called, so that a short command loads nothing else.
"""

from agentbus.api.journal import Journal
from agentbus.api.log import Log
from agentbus.api.messages import Messages
from agentbus.api.queue import Queue
from agentbus.api.reservations import Reservations
from agentbus.api.tasks import Tasks
from agentbus.api.upkeep import Upkeep
from agentbus.api.workers import Workers


class Bus(Messages, Log, Tasks, Queue, Workers, Journal, Reservations, Upkeep):
    """A Bus is one agent's handle on a bus. Threads may share it, and each gets a connection."""
