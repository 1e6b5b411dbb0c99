"""Define the context of every operation: who is calling, and one thread's connection."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial, wraps
from typing import Concatenate, ParamSpec

from agentbus import settings
from agentbus.bus.export import Export
from agentbus.clock import Clock
from agentbus.settings import LIVE_EXPORT, Settings
from agentbus.store import lock_loss, opening, side_effects
from agentbus.store.base import StillHeld, Store, T
from agentbus.workspace import Workspace

ORCHESTRATOR = "orchestrator"
P = ParamSpec("P")


class Caller:
    """A caller is an agent with the tokens that it acts under. Its threads share one Caller."""

    def __init__(self, agent: str = ORCHESTRATOR) -> None:
        self.agent = agent
        self.named = False  # True means that --as or the environment gave the name.
        # This is the name of the coding agent that the process runs under.
        self.client: str | None = None
        self.task: str | None = None  # A command acts on this task when it names none.
        self.given_token: int | None = None  # This is the value of AGENTBUS_TOKEN.
        # This is the value of AGENTBUS_TASK. If it is set, the given token is for that key only.
        self.given_for: str | None = None
        self.supervised = False  # True means that `work` or `run` has started this process.
        # This is the token of the review for which a supervisor has started this process.
        self.review: int | None = None
        self.supervises = False  # True means that this is the thread that merges for `work`.
        # If the process is in a worktree from before a takeover, this maps the task to its old
        # token.
        self.superseded: dict[str, int] = {}
        # This maps the key of each lease that this caller took to its token.
        self.held: dict[str, int] = {}
        # This is 1 once it is registered, and 2 once it is registered as polling.
        self.registered = 0
        self.recipients_checked: set[str] = set()

    def hold(self, key: str, token: int | None) -> None:
        """Note the token of a lease that the caller holds, or with None that it holds none."""
        side_effects.change(self.held, key, token)

    def take_back(self, task: str) -> None:
        """Note that the caller has a task again, although it stands in an earlier worktree."""
        side_effects.change(self.superseded, task, None)

    def token_given(self, key: str, explicit: int | None = None) -> int | None:
        """Return the token that the caller was given for `key`, or None.

        Precedence: a superseded worktree's token, then `explicit`, then AGENTBUS_TOKEN.
        """
        if key in self.superseded:
            return self.superseded[key]
        if explicit is None and self.given_for in (None, key):
            return self.given_token
        return explicit

    def token_for(self, key: str, explicit: int | None = None) -> int | None:
        """Return the token to check when the caller acts on `key`, or None.

        This is `token_given`, except that a lease which the caller took itself takes precedence
        over AGENTBUS_TOKEN.
        """
        if explicit is None and key in self.held and key not in self.superseded:
            return self.held[key]
        return self.token_given(key, explicit)


class Session:
    """A session joins a caller to a store, the settings and the export. One thread uses it."""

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
        """Open the bus's database. With `create`, create it if it is missing.

        With `local`, open bus.db even if the bus is on PostgreSQL. The outbox always stays there.
        """
        self.workspace = workspace
        self.caller = caller
        self.clock = clock
        self._warn = warn
        self.warn: Callable[[str], None] = partial(_warn_once, warn)
        self.settings = config = Settings(workspace.config, warn)
        self._local = local
        self._locks: list[tuple[str, StillHeld]] = []
        shared = opening.is_shared(config)
        self.is_local_outbox = local and shared
        """True means that the store is this host's outbox, and the bus is on PostgreSQL."""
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
        """Return a new session on the same database, for the same caller unless one is given."""
        return Session(
            self.workspace, caller or self.caller, self.clock, self._warn, local=self._local
        )

    def on_behalf_of(self, agent: str) -> Session:
        """Return a session that acts as another agent, on this session's connection and thread."""
        if agent == self.agent:
            return self
        other = object.__new__(Session)
        vars(other).update(vars(self), caller=Caller(agent), _open=False)
        return other

    def forget_lease(self, key: str) -> None:
        """Note, in the transaction that ends a lease, that the caller holds it no longer."""
        # The first keeps a heartbeat from reporting the lease as lost. The second is for a
        # heartbeat that has taken the lease up again before our commit.
        token = self.caller.held.get(key)
        self.caller.hold(key, None)

        def forget_again() -> None:
            if self.caller.held.get(key) == token:
                self.caller.hold(key, None)

        self.store.after_commit(forget_again)

    @contextmanager
    def lock(self, name: str, timeout: float, held_by: str) -> Iterator[None]:
        """Hold a lock of `Store.lock`, and have `require_locks` check it."""
        with self.store.lock(name, timeout, held_by) as held:
            self._locks.append((name, held))
            try:
                yield
            finally:
                self._locks.remove((name, held))

    def lost_lock(self) -> str | None:
        """Return the name of a lock that this session has lost inside its block, or None."""
        return next((name for name, held in self._locks[:] if not held()), None)

    def require_locks(self) -> None:
        """Raise an error if a lock is lost. Call this just before an act that a lock protects.

        It costs no round trip.
        """
        if name := self.lost_lock():
            raise lock_loss.lost(name)

    def host_lock(self, name: str, timeout: float, held_by: str) -> AbstractContextManager[object]:
        """Return a lock for files on this machine. Unlike `Store.lock`, it never spans hosts."""
        from agentbus.store.host_locks import host_lock

        return host_lock(self.workspace, name, timeout, held_by)

    def close(self) -> None:
        if self._open:
            self._open = False
            self.export.close()
            self.store.close()

    def __del__(self) -> None:
        self.close()  # This closes the session of a thread that has ended.


def transactional(
    function: Callable[Concatenate[Session, P], T],
) -> Callable[Concatenate[Session, P], T]:
    """Make a function run in a transaction, by the rules of `Store.transact`."""

    @wraps(function)
    def run(session: Session, /, *args: P.args, **kwargs: P.kwargs) -> T:
        return session.store.transact(lambda: function(session, *args, **kwargs))

    return run


def _warn_once(warn: Callable[[str], None], text: str) -> None:
    side_effects.once(partial(warn, text))
