import json
import os

import pytest

from tests.support import commit, eventually, finish, git

KILLED_WRITER = """
import os, sys
from agentbus import Bus
from agentbus.bus.export import Export

def die(self, data):
    os.write(self._file, data[: int(len(data) * float(sys.argv[1]))])
    os.kill(os.getpid(), 9)

bus = Bus.open()
Export._append = die
bus.send_many([{"payload": n} for n in range(3)])
"""
FOREIGN = b'{"seq":1,"id":"from-another-bus"}\n'


def test_a_message_is_in_the_file_when_its_send_returns(site):
    bus = site.open()
    bus.send("note", 0)
    with open(site.export) as following:
        following.readline()
        for n in range(1, 4):
            site.run("send", "--payload", n) if n % 2 else bus.send("note", n)
            assert json.loads(following.read())["payload"] == n


@pytest.mark.parametrize("written", [0, 0.1, 0.5, 0.999, 1])
def test_any_command_mends_what_a_killed_writer_left(site, written):
    site.run("send", "before")
    inode = site.export.stat().st_ino
    assert finish(site.fork("-c", KILLED_WRITER, written)).code == -9
    site.run("agents")
    assert len(site.exported()) == 4
    site.assert_export_equals_table()
    assert site.export.stat().st_ino == inode  # so `tail -f` goes on


def test_a_send_succeeds_with_a_warning_when_the_file_cannot_be_written(site):
    site.export.unlink()
    site.export.mkdir()
    assert "bus.jsonl" in site.run("send", "kept").err
    site.run("export", code=5)
    site.export.rmdir()
    site.run("send", "next")
    assert [line["payload"]["text"] for line in site.exported()] == ["kept", "next"]


DAMAGE = {
    "emptied": lambda lines: [],
    "an older copy": lambda lines: lines[:1],
    "a line removed": lambda lines: [lines[0], lines[2]],
    "doubled": lambda lines: lines + lines,
    "reordered": lambda lines: lines[::-1],
    "zeros after a power cut": lambda lines: [*lines[:2], b"\0" * 50],
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
@pytest.mark.parametrize("replaced", [False, True])
def test_an_open_bus_heals_a_damaged_file(site, damage, replaced):
    bus = site.open()
    bus.send_many([{}, {}, {}])
    lines = site.export.read_bytes().splitlines(keepends=True)
    if replaced:
        site.export.unlink()
    site.export.write_bytes(b"".join(damage(lines)))
    os.utime(site.export, (1, 1))  # an edit within the tick of the last write cannot be seen
    bus.send()
    site.assert_export_equals_table()


def test_a_deleted_file_comes_back_whole(site):
    bus = site.open()
    bus.send()
    site.export.unlink()
    bus.send()
    assert len(site.exported()) == 2


@pytest.mark.parametrize("kept", [0, 1, 3])
def test_lines_that_the_database_has_never_seen_are_kept(site, kept):
    site.open().send_many([{}, {}, {}])
    ours = site.export.read_bytes().splitlines(keepends=True)
    site.export.unlink()
    site.export.write_bytes(b"".join([FOREIGN, *ours[3 - kept :]]))
    site.run("export")
    assert site.export.read_bytes() == b"".join([FOREIGN, *ours])


def test_follow_covers_plain_sql_writers(site):
    follower = site.start("export", "--follow")
    follower.stdout.readline()
    site.insert("plain")
    position = "SELECT last_seq FROM export_state UNION SELECT last_seq FROM bus_exports"
    eventually(lambda: (1,) in site.sql(position))
    site.assert_export_equals_table()


def test_git_is_undisturbed_while_agents_talk(repo, tmp_path):
    git(tmp_path, "clone", "-q", str(repo.root), "other")
    commit(tmp_path / "other", "theirs.txt", "theirs")
    repo.git("branch", "before-the-bus", "HEAD~1")
    bus = repo.open()
    for step in (
        ("switch", "-q", "before-the-bus"),
        ("stash", "-q", "--include-untracked"),
        ("switch", "-q", "main"),
        ("pull", "-q", "--rebase", str(tmp_path / "other"), "main"),
    ):
        bus.send("note", "x" * 5000)
        assert repo.git("status", "--porcelain") == ""
        repo.git(*step)
    assert [message.payload_error for message in repo.open().poll()] == [None] * 4
    repo.assert_export_equals_table()


def test_an_edited_payload_is_put_right(site):
    site.open().send_many([{"payload": 1}, {"payload": 2}])
    site.export.write_bytes(site.export.read_bytes().replace(b'"payload":1,', b'"payload":70,'))
    site.run("export")
    assert [line["payload"] for line in site.exported()] == [1, 2]
