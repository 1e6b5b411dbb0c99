import os
import shlex
import shutil
from pathlib import Path

import pytest

from agentbus import Bus, UnavailableError
from agentbus.upkeep import doctor
from tests.support import commit, finish

sqlite_only = pytest.mark.engine("sqlite")


def problems(site, *flags, code):
    found = site.json("doctor", *flags, code=code).lines
    assert all(each["remedy"] for each in found)
    return sorted((each["kind"], each["status"]) for each in found if each["status"] != "notice")


def test_a_restore_keeps_what_it_replaces_and_repeats_no_number(site):
    bus = site.open()
    bus.send("note", "x" * 5000, id="before")
    bus.add("t")
    site.run("backup", "copy")
    site.run("backup", "copy", code=2)
    later, token = bus.send(id="after"), bus.claim("k").token
    bus.cancel("t")
    replaced = Path(site.json("restore", "copy").one["replaced"])
    assert b"after" in b"".join(each.read_bytes() for each in replaced.glob("bus.db*"))
    restored = site.open()
    assert [(each.id, each.payload) for each in restored.poll()] == [("before", "x" * 5000)]
    assert restored.show("t").task.state == "QUEUED"
    assert "after" in [each.id for each in restored.log()]
    assert restored.send().seq > later.seq and restored.claim("k").token > token
    assert len({each["seq"] for each in site.exported()}) == len(site.exported())


def test_after_a_restore_no_task_is_done_twice(repo):
    bus = repo.open()
    bus.add("merged", review=False)
    bus.add("reviewed")
    bus.add("dependent", after=["merged"], review=False)
    bus.pause("dependent")
    bus.backup(repo.root.parent / "copy")
    for _ in range(2):
        repo.run("run", "--", "sh", "-c", 'echo x >> "$AGENTBUS_TASK"')
    bus.add("newer")
    said = repo.run("restore", repo.root.parent / "copy").err
    assert all(part in said for part in ("COMPLETED: merged", "reviewed (IN_REVIEW)", "log: newer"))

    restored = repo.open("w")
    assert restored.next() is None
    restored.resume("dependent")
    assert restored.next().name == "dependent"
    assert restored.show("merged").task.state == "COMPLETED"
    restored.resume("reviewed")
    assert repo.open("v").next().name == "reviewed"


def test_a_restore_does_not_bring_back_an_approval_that_was_withdrawn(repo):
    bus, copy = repo.open(), repo.root.parent / "copy"
    for name in ("cancelled", "returned", "still"):
        repo.approved(name)
    bus.backup(copy)
    bus.cancel("cancelled")
    bus.request_changes("returned", "No")
    assert "cancelled (CANCELLED), returned (WORKING)" in repo.run("restore", copy).err
    assert [each["task"] for each in repo.json("merge", "--all").lines] == ["still"]


@sqlite_only
def test_a_stacked_task_stays_merged_with_its_base(repo):
    bus, copy = repo.open(), repo.root.parent / "copy"
    bus.spawn("base")
    bus.add("top", into="feat/base", review=False)
    bus.backup(copy)
    commit(repo.root, "other.txt", "so that the base is rebased")
    for name in ("top", "base"):
        repo.run("run", name, "--", "touch", name)
    bus.approve("base")
    bus.merge("base")
    repo.run("restore", copy)
    assert {repo.open().show(name).task.state for name in ("top", "base")} == {"COMPLETED"}


@sqlite_only
def test_with_the_log_lost_too_git_keeps_a_merged_task_from_running(repo):
    repo.open().add("t", review=False)
    repo.run("backup", repo.root.parent / "copy")
    repo.run("run", "--", "touch", "file")
    shutil.rmtree(repo.folder)
    assert "t (merged in git)" in repo.run("restore", repo.root.parent / "copy").err
    assert repo.open("w").next() is None


@sqlite_only
def test_a_restore_does_not_believe_in_a_merge_that_git_has_lost(repo):
    repo.approved("t")
    repo.open().backup(repo.root.parent / "copy")
    repo.open().merge("t")
    repo.git("reset", "--hard", "HEAD^")
    assert "without their branch" in repo.run("restore", repo.root.parent / "copy").err
    assert repo.open().show("t").task.state == "APPROVED"
    assert "Its branch is gone too" in repo.run("doctor", code=1).out


@sqlite_only
def test_a_damaged_backup_changes_nothing_and_a_restore_cuts_off_old_processes(site):
    bus = site.open()
    ref = bus.send("note", "x" * 5000).payload_ref
    for name in ("good", "bad"):
        bus.backup(name)
    Path("bad/blobs", ref).write_text("changed")
    assert ref in site.run("restore", "bad", code=2).err
    bus.send()
    site.run("restore", "good")
    with pytest.raises(UnavailableError):
        bus.send()
    restored = site.open()
    restored.send(id="new")
    bus.close()
    assert site.json("poll").lines[-1]["id"] == "new"


def test_a_healthy_bus_has_no_problem(repo):
    repo.approved("t")
    repo.open().merge("t")
    repo.open().send("note", "x" * 5000)
    repo.open().snapshot()
    assert problems(repo, code=0) == []


@sqlite_only
@pytest.mark.parametrize(
    ("text", "kind"),
    [('merge.chek = "false"', "unknown_setting"), ('[service]\ngit.remote = "o"', "bad_setting")],
)
def test_a_setting_that_has_no_effect_is_a_problem(site, text, kind):
    site.configure(text)
    assert problems(site, code=1) == [(kind, "manual")]


@sqlite_only
def test_each_finding_has_its_remedy_and_the_safe_ones_are_fixed(site, monkeypatch):
    bus = site.open()
    damaged, missing = (
        site.folder / "blobs" / bus.send("note", n * 5000).payload_ref for n in "ab"
    )
    damaged.write_text("x")
    missing.unlink()
    secret = "ghp_" + "a1B2" * 9
    bus.send("note", {"text": f"use {secret}"})
    os.chmod(site.folder / "bus.db", 0o644)
    site.insert("junk", to="@journal")
    manual = [
        (kind, "manual") for kind in ("blob_corrupt", "blob_missing", "malformed_event", "secret")
    ]
    assert problems(site, code=1) == sorted([*manual, ("file_mode", "repairable")])
    said = site.run("doctor", "--fix", code=1).out
    assert "bus.jsonl:3" in said and secret not in said
    assert problems(site, code=1) == manual
    monkeypatch.setattr(doctor, "LARGE_WAL_BYTES", 1000)
    assert "large_wal" in [each.kind for each in Bus.doctor(site.folder, fix=True)]
    assert (site.folder / "bus.db-wal").stat().st_size == 0
    site.sql("UPDATE meta SET value = '99' WHERE key = 'schema_version'")
    assert problems(site, "--fix", code=1) == [("schema_too_new", "manual")]


@sqlite_only
@pytest.mark.parametrize("start", [0, 8192])
def test_a_corrupt_database_is_kept_and_the_log_is_rebuilt(site, start):
    first = site.json("send", "one").one
    site.run("snapshot")
    second, token = site.json("send", "two").one, site.json("claim", "k").one["token"]
    database = site.folder / "bus.db"
    broken = database.read_bytes()[:start] + b"rubbish" * 20_000
    database.write_bytes(broken)
    assert problems(site, code=1) == [("corrupt", "repairable")]
    assert database.read_bytes() == broken
    assert "Not recovered" in site.run("doctor", "--fix").out
    assert [each.read_bytes() for each in site.folder.glob("corrupt-*/bus.db")] == [broken]
    assert site.json("log").lines == [first, second]
    bus = site.open()
    assert bus.poll() == [] and bus.send().seq > second["seq"] and bus.claim("k").token > token


@sqlite_only
def test_an_emptied_database_is_not_taken_for_a_new_one(site):
    site.run("send", "one")
    (site.folder / "bus.db").write_bytes(b"")
    assert site.json("send", "two", code=5).error["code"] == "corrupt"
    assert problems(site, "--fix", code=0) == [("corrupt", "repaired")]
    assert site.json("send", "two").one["seq"] == 2


@sqlite_only
def test_a_secret_in_the_archive_is_found_before_a_snapshot_and_a_lost_archive_is_noticed(site):
    bus = site.open()
    bus.ack(bus.send("note", {"password": "hunter2hunter2"}).seq)
    bus.prune(0)
    assert problems(site, code=1) == [("secret", "manual")]
    (site.folder / "archive.db").unlink()
    assert problems(site, code=1) == [("archive_missing", "manual")]


@pytest.fixture
def pruned(site):
    """A bus whose one message is in the history, in a backup, and in the archive."""
    bus = site.open()
    bus.ack(bus.send("note", "needle").seq)
    bus.snapshot()
    bus.prune(0)
    assert bus.backup("copy").last_seq == 1
    bus.close()
    return site


@sqlite_only
@pytest.mark.parametrize("lose", [Path.unlink, lambda path: path.write_bytes(b"")])
def test_what_leaves_out_a_lost_archive_says_so_until_the_remedy_is_followed(pruned, lose):
    pruned.run("search", "needle")
    lose(pruned.folder / "archive.db")
    for command in ("search needle", "export --to all", "backup again", "snapshot", "prune"):
        assert "leaves out what was pruned" in pruned.run(*command.split()).err
    remedy = pruned.json("doctor", code=1).lines[-1]["remedy"]
    pruned.run(*shlex.split(remedy.split("`")[1])[1:])
    found = pruned.json("search", "needle")
    assert (found.one["payload"], found.err) == ("needle", "")


def test_a_restore_sets_a_damaged_archive_aside(pruned):
    (pruned.folder / "archive.db").write_text("junk")
    assert problems(pruned, code=1) == [("corrupt", "manual")]
    pruned.run("restore", "copy")
    assert [each.read_text() for each in pruned.folder.glob("corrupt-*/archive.db")] == ["junk"]
    assert pruned.json("search", "needle").one["payload"] == "needle"


DYING_MID_WRITE = """
import os, sqlite3
archive = sqlite3.connect(".worker-state/archive.db")
archive.execute("PRAGMA cache_size = 1")
archive.execute("DELETE FROM messages")
archive.execute("CREATE TABLE filler AS SELECT zeroblob(1000000)")
os._exit(9)
"""


@sqlite_only
@pytest.mark.parametrize(
    "command", [["doctor"], ["restore", "copy"], ["query", "SELECT * FROM archive.messages"]]
)
def test_an_archive_whose_writer_was_killed_is_rolled_back(pruned, command):
    finish(pruned.python(DYING_MID_WRITE))
    assert (pruned.folder / "archive.db-journal").exists()
    pruned.run(*command)
    assert pruned.json("search", "needle").one["payload"] == "needle"
    assert not list(pruned.folder.glob("corrupt-*"))


def test_a_message_that_a_later_restore_brings_back_shows_once(site):
    site.run("backup", "before")
    site.run("send", "x")
    site.run("backup", "after")
    for name in ("before", "after"):
        site.run("restore", name)
    assert len(site.json("log").lines) == site.json("stats").one["messages"] == 1


@sqlite_only
def test_init_says_that_a_database_was_lost_and_repeats_no_token(site):
    site.run("send", "one")
    token = site.json("claim", "k").one["token"]
    (site.folder / "bus.db").unlink()
    assert "bus.db is new" in site.run("init").err
    assert site.json("claim", "k").one["token"] > token
    assert site.run("init").err == ""


@sqlite_only
@pytest.mark.parametrize("logged", [False, True])
def test_no_token_repeats_however_often_the_database_is_lost(site, logged):
    def claim():
        with Bus.init(site.folder, "w", on_warning=site.warnings.append) as bus:
            if logged:
                bus.add("t")
                bus.next()  # a task's token is in the log
            return bus.claim("k").token

    tokens, database = [claim()], site.folder / "bus.db"
    assert tokens == [1 + logged]
    for left in (None, None, b"rubbish" * 20_000, b"", None):
        if left is None:
            database.unlink()
        else:
            database.write_bytes(left)
            site.run("doctor", "--fix")
        if logged:  # which must then do without the note of the last skip
            shutil.rmtree(site.folder / "run")
        tokens.append(claim())
    assert tokens == sorted(set(tokens))
    assert sum("bus.db is new" in each for each in site.warnings) == 3
