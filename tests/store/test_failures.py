import ctypes
import os
import resource
import signal
import sqlite3
import sys
from contextlib import closing
from types import SimpleNamespace

import psutil
import pytest

from agentbus import Bus, BusyError, UnavailableError
from agentbus.store import sqlite
from tests.support import finish

pytestmark = pytest.mark.engine("sqlite")

STOPPED_WRITER = """
import os, signal
from agentbus import Bus
bus = Bus.open()
with bus.session.store.transaction():
    print(flush=True)
    os.kill(os.getpid(), signal.SIGSTOP)
"""
TRY_TO_TAKE_THE_FILE = """
import sqlite3
db = sqlite3.connect(".worker-state/bus.db", timeout=0)
db.execute("PRAGMA journal_mode = DELETE")
"""


def obey_file_modes():
    """Root ignores them unless it gives up CAP_DAC_OVERRIDE."""
    if os.geteuid() == 0:
        capbset_drop, dac_override = 24, 1
        assert ctypes.CDLL(None).prctl(capbset_drop, dac_override) == 0


def databases(site):
    return list(site.root.parent.rglob("*.db"))


def test_a_read_only_folder_is_named_and_nothing_falls_back(site):
    site.run("send", "before")
    paths = [site.folder, *site.folder.rglob("*")]
    for path in paths:
        path.chmod(0o500 if path.is_dir() else 0o400)
    try:
        result = site.json("send", "hi", preexec_fn=obey_file_modes, code=5)
    finally:
        for path in paths:
            path.chmod(0o700)
    assert result.error["code"] == "read_only"
    assert len(databases(site)) == 1


def test_a_full_database_is_named_and_the_bus_goes_on_afterwards(site):
    bus = site.open()
    store = bus.session.store
    store.query("PRAGMA max_page_count = 1")  # the least that SQLite allows: its present size
    with pytest.raises(UnavailableError, match="is full"):
        bus.send_many([{"payload": "x" * 4000}] * 50)
    store.query("PRAGMA max_page_count = 100000")
    assert bus.send().seq == 1


@pytest.mark.parametrize("size", [4000, 200_000], ids=["rows", "blobs"])
def test_a_write_that_the_file_system_refuses_is_exit_5_and_stores_nothing(site, size):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    batch = (b'{"payload": "%b"}\n' % (b"x" * size)) * 50
    assert (
        "space" in site.run("send", "--batch", "-", stdin=batch, preexec_fn=limit_files, code=5).err
    )
    assert site.open().poll() == []


def test_a_stopped_writer_is_named_in_bounded_time_and_readers_go_on(site):
    site.run("send", "before")
    writer = site.python(STOPPED_WRITER)
    writer.stdout.readline()
    error = site.json("send", "hi", code=5).error
    assert error["code"] == "busy"
    assert str(writer.pid) in error["message"] or sys.platform != "linux"
    assert len(site.json("poll", "--as", "newcomer").lines) == 1
    writer.send_signal(signal.SIGKILL)
    assert site.json("send", "after").one["seq"] == 2


def test_another_programs_long_transaction_is_busy(site, monkeypatch):
    monkeypatch.setattr(sqlite, "BUSY_SECONDS", 0.05)
    bus = site.open()
    with closing(sqlite3.connect(site.folder / "bus.db")) as other:
        other.execute("BEGIN IMMEDIATE")
        with pytest.raises(BusyError):
            bus.send()
    assert bus.send().seq == 1


def test_a_corrupt_database_is_reported_and_kept(site):
    (site.folder / "bus.db").write_bytes(b"not a database" * 500)
    for command in (["init"], ["send", "hi"]):
        assert site.json(*command, code=5).error["code"] == "corrupt"
    assert (site.folder / "bus.db").read_bytes() == b"not a database" * 500


def test_a_database_deleted_under_a_process_takes_no_more_writes(site):
    bus = site.open()
    (site.folder / "bus.db").unlink()
    with pytest.raises(UnavailableError, match="deleted, replaced"):
        bus.send()


def test_no_operation_drops_the_locks_that_sqlite_holds(repo):
    bus = repo.open()
    bus.send("note", "x" * 5000)
    Bus.init(repo.folder).close()
    repo.approved("job")
    bus.merge("job")
    bus.snapshot(commit=True)
    bus.export()
    bus.status()
    # Leaving WAL mode needs the only lock on the file, which ours must still prevent.
    assert "database is locked" in finish(repo.python(TRY_TO_TAKE_THE_FILE)).err


@pytest.mark.parametrize(
    ("local", "shared"), [("ext4", "nfs4"), ("ext4", "fuse.vmhgfs-fuse"), ("apfs", "smbfs")]
)
def test_init_warns_of_a_shared_file_system(empty, monkeypatch, local, shared):
    for mounted, warned in ((f"{empty.root}-other", False), (empty.root, True)):
        mounts = [
            SimpleNamespace(mountpoint="/", fstype=local),
            SimpleNamespace(mountpoint=str(mounted), fstype=shared),
        ]
        monkeypatch.setattr(psutil, "disk_partitions", lambda all, mounts=mounts: mounts)
        Bus.init(on_warning=empty.warnings.append).close()
        assert bool(empty.warnings) == warned
    assert "WAL" in empty.warnings[0]
    assert "PostgreSQL" in empty.warnings[0]


@pytest.mark.parametrize(("durability", "synchronous"), [("normal", 1), ("full", 2)])
def test_every_connection_has_the_documented_pragmas(site, durability, synchronous):
    site.configure(f'durability = "{durability}"')
    store = site.open().session.store
    pragmas = ("busy_timeout", "foreign_keys", "journal_mode", "synchronous")
    assert [store.value(f"PRAGMA {each}") for each in pragmas] == [5000, 1, "wal", synchronous]
