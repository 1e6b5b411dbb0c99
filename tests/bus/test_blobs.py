import hashlib
import os
import tracemalloc

import pytest

from agentbus import InputError, NotFoundError, UnavailableError
from agentbus.bus.sending import INLINE_BYTES
from tests.support import finish

LARGE = "x" * 5000


def test_a_payload_past_the_inline_limit_goes_to_a_blob(site):
    bus = site.open()
    fits, spills = "x" * (INLINE_BYTES - 2), "x" * (INLINE_BYTES - 1)
    assert bus.send("note", fits).payload_ref is None
    ref = bus.send("note", spills).payload_ref
    assert ref == "sha256-" + hashlib.sha256(f'"{spills}"'.encode()).hexdigest()
    assert [message.payload for message in bus.poll()] == [fits, spills]
    assert (site.exported()[1]["payload"], site.exported()[1]["payload_ref"]) == (None, ref)


def test_bytes_round_trip_through_the_commands(site):
    data = bytes(range(256))
    ref = site.json("blob", "put", "-", stdin=data).one["ref"]
    assert site.start("blob", "get", ref).stdout.read() == data


@pytest.mark.engine("postgres")
def test_storing_a_blob_allocates_less_than_three_times_its_size(site):
    bus, data = site.open(), bytes(range(256)) * 16_000
    tracemalloc.start()
    try:
        ref = bus.put_blob(data)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 3 * len(data)
    assert bus.get_blob(ref) == data


def test_a_bad_or_unknown_ref_is_refused(site):
    with pytest.raises(InputError):
        site.open().get_blob("../bus.db")
    with pytest.raises(NotFoundError):
        site.open().get_blob("sha256-" + "0" * 64)


def test_a_damaged_or_missing_blob_does_not_stop_delivery(site):
    bus = site.open()
    ref = bus.send("note", LARGE).payload_ref
    path = site.folder / "blobs" / ref
    if path.exists():
        path.write_text('"changed"')
    else:
        site.sql("UPDATE bus_blobs SET data = ?", b'"changed"')
    assert bus.poll()[0][-3:] == (None, ref, "blob_corrupt")
    with pytest.raises(UnavailableError):
        bus.get_blob(ref)
    path.unlink() if path.exists() else site.sql("DELETE FROM bus_blobs")
    assert bus.poll()[0].payload_error == "blob_missing"


@pytest.mark.engine("sqlite")
def test_the_blob_is_synced_and_named_before_its_row_exists(site, monkeypatch):
    bus, seen, fsync = site.open(), [], os.fsync

    def observe(descriptor):
        seen.append((len(os.listdir(site.folder / "blobs")), site.sql("SELECT id FROM messages")))
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", observe)
    bus.send("note", LARGE)
    assert seen == [(0, []), (1, [])]  # the file under its temporary name, then the folder


@pytest.mark.engine("sqlite")
def test_a_writer_killed_before_the_rename_leaves_no_row_and_no_blob(site):
    source = (
        "import os; from agentbus import Bus; bus = Bus.open(); "
        f"os.replace = lambda *_: os.kill(os.getpid(), 9); bus.send('note', {LARGE!r})"
    )
    assert finish(site.python(source)).code == -9
    assert os.listdir(site.folder / "blobs") == site.sql("SELECT id FROM messages") == []
