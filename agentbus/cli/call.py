"""One run of a command: its global options, its output and its bus."""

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
    def __init__(self, agent: str | None, folder: str | None, as_json: bool) -> None:
        super().__init__(as_json)
        self.agent = agent
        self.folder = folder
        self.exit_code = 0

    @cached_property
    def bus(self) -> Bus:
        """Opened on first use. Read users' files before that: one of them may be bus.db."""
        from agentbus.api import Bus

        return Bus.open(self.folder, self.agent, on_warning=self.warn)

    @cached_property
    def outbox(self) -> Outbox:
        from agentbus.api.outbox import Outbox

        return Outbox.open(self.folder, self.agent, on_warning=self.warn)

    def close(self) -> None:
        for name in ("bus", "outbox"):
            if name in self.__dict__:
                self.__dict__[name].close()


def unwind_on_termination() -> None:
    """Treat SIGTERM and SIGHUP like Ctrl-C, so that children are stopped and locks let go."""
    import signal

    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) == signal.SIG_DFL:  # not under nohup
            signal.signal(number, signal.default_int_handler)


@contextmanager
def until_stopped() -> Iterator[None]:
    """For commands that run for ever: being stopped is how they succeed."""
    unwind_on_termination()
    with suppress(KeyboardInterrupt):
        yield
