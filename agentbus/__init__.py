"""Messages, leases and a git task lifecycle for coding agents, with no daemon.

The names in `__all__` are the public library. Each loads on first use, which keeps commands quick.
"""

from typing import TYPE_CHECKING

from agentbus.errors import (
    AgentBusError,
    BusyError,
    CheckFailedError,
    CommandFailedError,
    ConflictError,
    GitError,
    InputError,
    LeaseLostError,
    NotFoundError,
    RefusedError,
    UnavailableError,
    UnreachableError,
    WaitTimeoutError,
)

if TYPE_CHECKING:
    from agentbus.api import Bus
    from agentbus.api.outbox import Outbox
    from agentbus.bus.dead_letters import DeadLetter
    from agentbus.bus.heartbeats import Agent
    from agentbus.bus.keepalive import Claim, Heartbeat
    from agentbus.bus.leases import Lease
    from agentbus.bus.message import Message
    from agentbus.clock import Clock
    from agentbus.history.loading import Imported
    from agentbus.history.search import Hit
    from agentbus.history.segments import Snapshot
    from agentbus.journal.turns import Turn, TurnState
    from agentbus.outbox.admin import Retried
    from agentbus.outbox.envelopes import Envelope, EnvelopeStatus
    from agentbus.outbox.replay import Replayed
    from agentbus.outbox.transfer import ImportedEnvelopes
    from agentbus.outbox.views import OutboxStatus
    from agentbus.plans.results import AddedPlan, PlanItem
    from agentbus.store.base import Table
    from agentbus.tasks.lifecycle.pause import Requested
    from agentbus.tasks.queue.client_holds import ClientHold
    from agentbus.tasks.reservations import Reservation
    from agentbus.tasks.states import TaskState
    from agentbus.tasks.task import Task
    from agentbus.tasks.views.diffs import Diff, FileChange
    from agentbus.tasks.views.fleet import Fleet
    from agentbus.tasks.views.lost_time import LostTime
    from agentbus.tasks.views.merge_queue import MergeCheck, MergeQueue, QueuedMerge
    from agentbus.tasks.views.needs import Need
    from agentbus.tasks.views.overlaps import Overlap
    from agentbus.tasks.views.report import MergedTask, Report
    from agentbus.tasks.views.stats import Stats
    from agentbus.tasks.views.status import Board, Mailbox, TaskDetail, TaskStatus
    from agentbus.upkeep.backups import Backup
    from agentbus.upkeep.migrating import Migrated
    from agentbus.upkeep.pruning import Pruned
    from agentbus.upkeep.recovery.findings import Finding
    from agentbus.usage import Usage
    from agentbus.workers.leadership import Leadership
    from agentbus.workers.steps import Step

__version__ = "0.1.0"

__all__ = [
    "AddedPlan",
    "Agent",
    "AgentBusError",
    "Backup",
    "Board",
    "Bus",
    "BusyError",
    "CheckFailedError",
    "Claim",
    "ClientHold",
    "Clock",
    "CommandFailedError",
    "ConflictError",
    "DeadLetter",
    "Diff",
    "Envelope",
    "EnvelopeStatus",
    "FileChange",
    "Finding",
    "Fleet",
    "GitError",
    "Heartbeat",
    "Hit",
    "Imported",
    "ImportedEnvelopes",
    "InputError",
    "Leadership",
    "Lease",
    "LeaseLostError",
    "LostTime",
    "Mailbox",
    "MergeCheck",
    "MergeQueue",
    "MergedTask",
    "Message",
    "Migrated",
    "Need",
    "NotFoundError",
    "Outbox",
    "OutboxStatus",
    "Overlap",
    "PlanItem",
    "Pruned",
    "QueuedMerge",
    "RefusedError",
    "Replayed",
    "Report",
    "Requested",
    "Reservation",
    "Retried",
    "Snapshot",
    "Stats",
    "Step",
    "Table",
    "Task",
    "TaskDetail",
    "TaskState",
    "TaskStatus",
    "Turn",
    "TurnState",
    "UnavailableError",
    "UnreachableError",
    "Usage",
    "WaitTimeoutError",
]

_HOMES = {
    "AddedPlan": "plans.results",
    "Agent": "bus.heartbeats",
    "Backup": "upkeep.backups",
    "Board": "tasks.views.status",
    "Bus": "api",
    "Claim": "bus.keepalive",
    "ClientHold": "tasks.queue.client_holds",
    "Clock": "clock",
    "DeadLetter": "bus.dead_letters",
    "Diff": "tasks.views.diffs",
    "Envelope": "outbox.envelopes",
    "EnvelopeStatus": "outbox.envelopes",
    "FileChange": "tasks.views.diffs",
    "Finding": "upkeep.recovery.findings",
    "Fleet": "tasks.views.fleet",
    "Heartbeat": "bus.keepalive",
    "Hit": "history.search",
    "Imported": "history.loading",
    "ImportedEnvelopes": "outbox.transfer",
    "Leadership": "workers.leadership",
    "Lease": "bus.leases",
    "LostTime": "tasks.views.lost_time",
    "Mailbox": "tasks.views.status",
    "MergeCheck": "tasks.views.merge_queue",
    "MergeQueue": "tasks.views.merge_queue",
    "MergedTask": "tasks.views.report",
    "Message": "bus.message",
    "Migrated": "upkeep.migrating",
    "Need": "tasks.views.needs",
    "Outbox": "api.outbox",
    "OutboxStatus": "outbox.views",
    "Overlap": "tasks.views.overlaps",
    "PlanItem": "plans.results",
    "Pruned": "upkeep.pruning",
    "QueuedMerge": "tasks.views.merge_queue",
    "Replayed": "outbox.replay",
    "Report": "tasks.views.report",
    "Retried": "outbox.admin",
    "Requested": "tasks.lifecycle.pause",
    "Reservation": "tasks.reservations",
    "Snapshot": "history.segments",
    "Stats": "tasks.views.stats",
    "Step": "workers.steps",
    "Table": "store.base",
    "Task": "tasks.task",
    "TaskDetail": "tasks.views.status",
    "TaskState": "tasks.states",
    "TaskStatus": "tasks.views.status",
    "Turn": "journal.turns",
    "TurnState": "journal.turns",
    "Usage": "usage",
}

if not TYPE_CHECKING:  # or a type checker would accept any name at all

    def __getattr__(name: str) -> object:
        from importlib import import_module

        if name not in _HOMES:
            raise AttributeError(f"module 'agentbus' has no attribute {name!r}")
        return getattr(import_module(f"agentbus.{_HOMES[name]}"), name)
