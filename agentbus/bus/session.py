"""What every operation works with: who is calling, and one thread's connection."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager

from agentbus import settings
from agentbus.bus.export import Export
from agentbus.clock import Clock
from agentbus.settings import LIVE_EXPORT, Settings
from agentbus.store import opening
from agentbus.store.base import Store
from agentbus.workspace import Workspace

ORCHESTRATOR = "orchestrator"


class Caller:
    """An agent, and the tokens that it acts under. Its threads share one."""

    def __init__(self, agent: str = ORCHESTRATOR) -> None:
        self.agent = agent
        self.named = False  # by --as or the environment
        self.client: str | None = None  # the name of the coding agent that it runs under
        self.task: str | None = None  # the one meant when none is named
        self.given_token: int | None = None  # AGENTBUS_TOKEN
        self.given_for: str | None = None  # AGENTBUS_TASK: the only key that the token is for
        self.superseded: dict[str, int] = {}  # the task and old token of the worktree it is in
        self.held: dict[str, int] = {}  # leases taken through this object
        self.registered = 0  # 1 as an agent, 2 as one that polls
        self.recipients_checked: set[str] = set()

    def token_given(self, key: str, explicit: int | None = None) -> int | None:
        """The token that the caller was handed for `key`, if any."""
        if key in self.superseded:
            return self.superseded[key]
        if explicit is None and self.given_for in (None, key):
            return self.given_token
        return explicit

    def token_for(self, key: str, explicit: int | None = None) -> int | None:
        """The token to check: a lease that it took itself outranks one that it inherited."""
        if explicit is None and key in self.held and key not in self.superseded:
            return self.held[key]
        return self.token_given(key, explicit)


class Session:
    """For one thread's use."""

    _open = False

    def __init__(
        self,
        workspace: Workspace,
        caller: Caller,
        clock: Clock,
        warn: Callable[[str], None],
        *,
        create: bool = False,
        local: bool = False,
    ) -> None:
        """`local` is for the outbox, which stays in bus.db when the bus is on PostgreSQL."""
        self.workspace = workspace
        self.caller = caller
        self.clock = clock
        self.warn = warn
        self.settings = config = Settings(workspace.config, warn)
        self._local = local
        shared = opening.is_shared(config)
        self.is_local_outbox = local and shared
        """This is a host's own outbox, beside a shared bus."""
        self.store: Store = (
            opening.shared(config, clock, settings.database_uri(), create=create)
            if shared and not local
            else opening.local(workspace, config, clock, create=create or self.is_local_outbox)
        )
        self.export = Export(
            self.store,
            workspace,
            warn,
            live=config.get_quickly(LIVE_EXPORT),
            is_local_outbox=self.is_local_outbox,
        )
        self._open = True

    @property
    def agent(self) -> str:
        return self.caller.agent

    def for_another_thread(self, caller: Caller | None = None) -> Session:
        return Session(
            self.workspace, caller or self.caller, self.clock, self.warn, local=self._local
        )

    def host_lock(self, name: str, timeout: float, held_by: str) -> AbstractContextManager[object]:
        """For what is on this machine's disk."""
        from agentbus.store.host_locks import host_lock

        return host_lock(self.workspace, name, timeout, held_by)

    def close(self) -> None:
        if self._open:
            self._open = False
            self.export.close()
            self.store.close()

    def __del__(self) -> None:
        self.close()  # a thread that ends takes its session with it
