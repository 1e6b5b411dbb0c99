"""Give each running command a number and a block of ports that no other on this host has.

A slot is held through kernel locks, so any crash frees it. The locks are on empty folders, because
a folder can be locked by every user and on a read-only file system, and systemd's clean-up of /tmp
spares a locked one. The filelock package locks only files that it can write to.

A checkout can also reserve a slot, with a symbolic link beside the locks. Other checkouts avoid
that slot for as long as the checkout exists. Uniqueness never depends on a reservation.
"""

from __future__ import annotations

import errno
import fcntl
import os
import re
import socket
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from agentbus.errors import BusyError
from agentbus.record import Record

HOST_FOLDER = "/tmp/agentbus-slots"
"""This ignores TMPDIR, which differs between users and between shells."""
PORTS_PER_SLOT = 10
_EPHEMERAL_PORTS_START = 32768  # This is Linux's default. Those of macOS start higher.
_RESERVABLE = 100  # Beyond this many slots, small numbers matter more than reservations.
_FOLDER_ONLY = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
_IS_LINUX = os.uname().sysname == "Linux"
_RESERVATION = re.compile(r"(reserved|serving)-([0-9]{1,4})-[0-9a-f]+")


class Slot(Record):
    """A slot has a number from 1, and the first of its ports."""

    number: int
    port: int

    @property
    def variables(self) -> dict[str, str]:
        """Return the variables that tell a command its slot."""
        return {"AGENTBUS_SLOT": str(self.number), "AGENTBUS_PORT": str(self.port)}


class _Reservation(Record):
    folder: int
    name: str
    number: int
    checkout: str


class Slots(ExitStack):
    """This class hands out slots until it is closed.

    Every lock is taken both in the host's folder and in `own_folder`. So a sandbox that has a
    private or read-only /tmp still sees the slots of its own bus.
    """

    def __init__(self, own_folder: str, first_port: int) -> None:
        super().__init__()
        self._first_port = first_port
        self._folders: list[int] = []
        for path, mode in ((HOST_FOLDER, 0o1777), (own_folder, 0o755)):
            with suppress(OSError):
                self._folders.append(self.enter_context(_opened(path, mode)))

    def take(self, checkout: str | None) -> Slot:
        """Lock and return the checkout's reserved slot if that is free, or else the lowest one."""
        count = (_EPHEMERAL_PORTS_START - self._first_port) // PORTS_PER_SLOT
        for each in self._reservations():
            # A server that the checkout's set-up has left running is no reason to move away.
            probe = not each.name.startswith("serving")
            ours = each.checkout == checkout and 1 <= each.number <= count
            if ours and (slot := self._try(each.number, probe=probe)):
                return slot
        for last, polite in ((min(count, _RESERVABLE), True), (count, False)):
            avoided = {each.number for each in self._reservations() if polite}
            for number in range(1, last + 1):
                if number not in avoided and (slot := self._try(number, polite=polite)):
                    return slot
        raise BusyError(
            f"no {PORTS_PER_SLOT} ports in a row are free from {self._first_port} up",
            "Stop some tasks or servers, or lower task.first_port.",
        )

    def reserved_by(self, checkout: str | None) -> int | None:
        """Return the number of the slot that a checkout has reserved, or None."""
        return next((e.number for e in self._reservations() if e.checkout == checkout), None)

    def reserve(self, slot: Slot, checkout: str) -> None:
        """Reserve a slot that we hold for a checkout, in place of its earlier one."""
        for each in self._reservations():
            if each.checkout == checkout:
                with suppress(OSError):
                    os.unlink(each.name, dir_fd=each.folder)
        kind = "reserved" if _ports_are_free(slot.port) else "serving"
        name = f"{kind}-{slot.number}-{zlib.crc32(os.fsencode(checkout)):x}"
        for folder in self._folders:
            with suppress(OSError):
                os.symlink(checkout, name, dir_fd=folder)

    def _try(self, number: int, *, probe: bool = True, polite: bool = False) -> Slot | None:
        """Lock and return one slot, or return None if it is not free."""
        port = self._first_port + (number - 1) * PORTS_PER_SLOT
        with ExitStack() as locks:
            # The ports have a lock of their own, since buses may differ in their first port.
            for folder in self._folders:
                for name in (f"slot-{number}", f"port-{port}"):
                    try:
                        descriptor = locks.enter_context(_opened(name, 0o755, folder))
                        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    except BlockingIOError:
                        return None
                    except OSError:
                        continue  # Work goes on with the locks that can be had here.
            # Its last holder may have reserved it a moment ago.
            if polite and any(each.number == number for each in self._reservations()):
                return None
            if probe and not _ports_are_free(port):
                return None
            self.enter_context(locks.pop_all())
        return Slot(number=number, port=port)

    def _reservations(self) -> list[_Reservation]:
        """Return the reservations of the checkouts that exist, and delete those of the others."""
        found = []
        for folder in reversed(self._folders):
            for match in filter(None, map(_RESERVATION.fullmatch, os.listdir(folder))):
                with suppress(OSError):
                    name, number = match[0], int(match[2])
                    path = os.readlink(name, dir_fd=folder)
                    if os.path.isdir(path):
                        found.append(
                            _Reservation(folder=folder, name=name, number=number, checkout=path)
                        )
                    else:
                        os.unlink(name, dir_fd=folder)
        return found


@contextmanager
def _opened(path: str, mode: int, parent: int | None = None) -> Iterator[int]:
    """Open a folder, and create it if need be. The umask does not apply to `mode`."""
    made = False
    with suppress(OSError):
        os.mkdir(path, mode, dir_fd=parent)
        made = True
    descriptor = os.open(path, _FOLDER_ONLY, dir_fd=parent)
    try:
        if made:
            os.fchmod(descriptor, mode)
        yield descriptor
    finally:
        os.close(descriptor)


def _ports_are_free(first: int) -> bool:
    """Return whether a server could listen on each port of a slot. Return True when in doubt."""
    for port in range(first, first + PORTS_PER_SLOT):
        for family, address in ((socket.AF_INET, "127.0.0.1"), (socket.AF_INET6, "::1")):
            try:
                with socket.socket(family) as probe:
                    # On Linux, this overlooks only the closed connections of an earlier server.
                    # Elsewhere it would also overlook a server that listens on all addresses.
                    probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, _IS_LINUX)
                    probe.bind((address, port))
            except OSError as error:
                if error.errno == errno.EADDRINUSE:
                    return False
    return True
