import os
import signal
import socket
import stat

import pytest

from agentbus.system import slots
from agentbus.system.slots import Slots

FIRST = 31000


@pytest.fixture(autouse=True)
def host(tmp_path, monkeypatch):
    """The host's folder is the test's own, and no port counts as used unless a test says so."""
    monkeypatch.setattr(slots, "HOST_FOLDER", str(tmp_path / "host"))
    monkeypatch.setattr(slots, "_ports_are_free", lambda first: first not in busy)
    busy.clear()
    return tmp_path / "host"


busy = set()
ports_are_free = slots._ports_are_free


def number(bus="a", checkout=None):
    with Slots(bus, FIRST) as free:
        return free.take(checkout).number


def test_two_buses_share_no_slot_and_no_port_whatever_their_first_port():
    with Slots("a", FIRST) as a, Slots("b", FIRST - 10) as b:
        taken = [a.take(None), b.take(None), a.take(None)]
        assert [(e.number, e.port - FIRST) for e in taken] == [(1, 0), (3, 10), (4, 30)]
    assert number() == 1


def test_other_users_can_lock_the_same_folders_whatever_the_umask(host):
    before = os.umask(0o077)
    try:
        number()
    finally:
        os.umask(before)
    modes = [stat.S_IMODE(each.stat().st_mode) for each in (host, host / "slot-1")]
    assert modes == [0o1777, 0o755]


@pytest.mark.engine("sqlite")
def test_a_killed_process_frees_its_slot(empty, host):
    holder = empty.python(
        "import sys; from agentbus.system import slots; slots.HOST_FOLDER = sys.argv[1]; "
        "slots._ports_are_free = bool; "
        f"held = slots.Slots('b', {FIRST}); held.take(None); print(flush=True); input()",
        host,
    )
    holder.stdout.read(1)
    assert number() == 2
    holder.send_signal(signal.SIGKILL)
    holder.wait()
    assert number() == 1


def test_a_bus_keeps_its_slots_apart_without_the_hosts_folder(host):
    host.write_text("Not a folder.")
    with Slots("a", FIRST) as held:
        assert (held.take(None).number, number()) == (1, 2)
    assert number(bus="no/such/folder") == 1


def test_a_reservation_lasts_as_long_as_its_checkout(tmp_path):
    checkout = tmp_path / "checkout"
    checkout.mkdir()
    with Slots("a", FIRST) as held:
        held.reserve(held.take(str(checkout)), str(checkout))
    assert [number(), number("b"), number(checkout=str(checkout))] == [2, 2, 1]
    busy.add(FIRST)
    assert number(checkout=str(checkout)) == 2
    busy.clear()
    checkout.rmdir()
    assert number() == 1


def test_a_checkout_keeps_the_slot_on_which_its_set_up_left_a_server(tmp_path):
    with Slots("a", FIRST) as held:
        slot = held.take(str(tmp_path))
        busy.add(slot.port)
        held.reserve(slot, str(tmp_path))
    assert number(checkout=str(tmp_path)) == slot.number


def test_a_server_on_the_last_port_of_a_block_is_noticed():
    with socket.create_server(("127.0.0.1", 0)) as server:
        assert not ports_are_free(server.getsockname()[1] - 9)
