"""Hold the state of one run of a command: its global options, its output and its bus."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import TYPE_CHECKING

from agentbus.cli.output import Output

if TYPE_CHECKING:
    from agentbus.api import Bus
    from agentbus.api.outbox import Outbox


class Call(Output):
    """Every command function gets a Call as its first argument."""

    def __init__(self, agent: str | None, folder: str | None, as_json: bool) -> None:
        super().__init__(as_json)
        self.agent = agent
        self.folder = folder
        self.exit_code = 0

    @cached_property
    def bus(self) -> Bus:
        """Return the bus, and open it on first use.

        Read any file that the user names before using this. The file might be bus.db, and closing
        it would release this process's SQLite locks.
        """
        from agentbus.api import Bus

        return Bus.open(self.folder, self.agent, on_warning=self.warn)

    @cached_property
    def outbox(self) -> Outbox:
        """Return the outbox, and open it on first use."""
        from agentbus.api.outbox import Outbox

        return Outbox.open(self.folder, self.agent, on_warning=self.warn)

    def close(self) -> None:
        """Close the bus and the outbox, if they were opened."""
        for name in ("bus", "outbox"):
            if name in self.__dict__:
                self.__dict__[name].close()


def unwind_on_termination() -> None:
    """Treat SIGTERM and SIGHUP like Ctrl-C, so that children are stopped and locks released."""
    import signal

    for number in (signal.SIGTERM, signal.SIGHUP):
        # A signal that is ignored, as SIGHUP is under nohup, stays ignored.
        if signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, signal.default_int_handler)


@contextmanager
def until_stopped() -> Iterator[None]:
    """Treat Ctrl-C, SIGTERM and SIGHUP as success, for a command that runs until it is stopped."""
    unwind_on_termination()
    with suppress(KeyboardInterrupt):
        yield
