import os
import socket
import sqlite3
from contextlib import closing

import psycopg
import pytest

from agentbus import Bus, Outbox, UnavailableError
from agentbus.store import migrations
from tests.support import eventually, finish, is_running

postgres_only = pytest.mark.engine("postgres")
PASSWORD = "hunter2secret"


def connect():
    options = f"-c search_path={os.environ['AGENTBUS_DB_SCHEMA']}"
    return psycopg.connect(os.environ["AGENTBUS_DB_URI"], options=options)


@postgres_only
def test_both_engines_have_the_same_tables(site):
    kinds = {"INTEGER": "bigint", "TEXT": "text", "REAL": "double precision"}
    with closing(sqlite3.connect(site.folder / "bus.db")) as db:
        ours = db.execute(
            "SELECT t.name, c.name, c.type, c.[notnull] OR c.pk FROM sqlite_master AS t, "
            "pragma_table_info(t.name) AS c WHERE t.type = 'table' AND t.name NOT IN "
            "('sqlite_sequence', 'bus_outbox', 'bus_hub_seen') ORDER BY t.name, c.cid"
        ).fetchall()
        indexes = db.execute(
            "SELECT name FROM sqlite_master WHERE type = 'index' AND sql IS NOT NULL "
            "AND tbl_name <> 'bus_outbox'"
        ).fetchall()
    theirs = site.sql(
        "SELECT table_name, column_name, data_type, is_nullable = 'NO' "
        "FROM information_schema.columns WHERE table_schema = current_schema() "
        "AND table_name NOT IN ('bus_blobs', 'bus_ended_tokens') "
        "ORDER BY table_name, ordinal_position"
    )
    assert theirs == [(table, name, kinds[kind], bool(full)) for table, name, kind, full in ours]
    assert set(indexes) < set(site.sql("SELECT indexname FROM pg_indexes"))
    assert len(migrations.files("postgres")) == migrations.latest()


@postgres_only
def test_a_plain_sql_writer_that_commits_late_is_not_skipped(site):
    insert = "INSERT INTO messages (id, ts_ms, from_agent, type) VALUES ('slow', 1, 'p', 'note')"
    with connect() as slow:
        slow.execute(insert)
        quick = site.start("send", "x", "--id", "quick")
        eventually(lambda: site.sql("SELECT 1 FROM pg_locks WHERE NOT granted"))
        assert site.sql("SELECT id FROM messages") == []
    assert finish(quick).code == 0
    assert [each.id for each in site.open().poll()] == ["slow", "quick"]


@postgres_only
def test_next_passes_over_a_row_that_is_locked(site):
    site.open().add_many([{"task": "locked"}, {"task": "free"}])
    with connect() as other:
        other.execute("SELECT 1 FROM bus_tasks WHERE task_id = 'locked' FOR UPDATE")
        assert site.open("w").next().name == "free"


@postgres_only
@pytest.mark.parametrize("seconds", [600, -600])
def test_a_host_whose_clock_is_off_changes_nothing(site, seconds):
    source = (
        "import sys, time; real = time.time_ns; "
        f"time.time_ns = lambda: real() + {seconds} * 10**9; "
        "from agentbus.cli.main import main; "
        "print([main(each.split()) for each in ('claim theirs', 'claim ours', 'heartbeat')])"
    )
    site.run("claim", "theirs")
    assert finish(site.python(source)).out.endswith("[3, 0, 0]\n")
    site.run("claim", "ours", code=3)
    assert site.json("agents").one["age_s"] < 60


@postgres_only
def test_a_supervisor_on_another_host_is_judged_by_age_and_can_be_killed(clones):
    first, second = clones
    first.run("add", "t", "--no-worktree")
    worker = second.start("work", "--drain", "--", "sleep", "600", env={"AGENTBUS_HOST": "far"})
    bus = first.open()
    eventually(lambda: any(each.state == "assistant_started" for each in bus.turns()))
    assert [each.status for each in bus.recover(repair=True)] == ["live"]
    assert [(each.host, each.working) for each in bus.fleet().hosts] == [("far", 1)]
    bus.kill("t")
    assert "t is FAILED" in finish(worker).out


def test_a_follower_takes_over_when_the_leader_dies(site):
    lead = ("lead", "role", "--", "sh", "-c", "echo $$; exec sleep 600")
    leader = site.start(*lead)
    command = int(leader.stdout.readline())
    follower = site.start(*lead)
    site.run("lead", "role", "--wait", "0", "--", "true", code=8)
    site.run("lead", "other", "--", "sh", "-c", "exit 9", code=9)
    leader.kill()
    assert is_running(int(follower.stdout.readline()))
    eventually(lambda: not is_running(command))


def test_fleet_counts_and_the_lists_page(site, clock):
    site.open().add_many({"task": f"t{n}", "key": "k" if n % 2 else None} for n in range(5))
    site.open("old").heartbeat()
    clock.advance(120)
    site.open("new").next()
    bus = site.open()
    totals = bus.fleet()
    assert (totals.tasks["QUEUED"], totals.tasks["WORKING"]) == (4, 1)
    assert (
        totals.liveness == totals.hosts[0].liveness == {"OK": 1, "WARN": 0, "STALE": 1, "DEAD": 0}
    )
    assert [each.agent for each in bus.agents(liveness="stale")] == ["old"]
    assert [each.agent for each in bus.agents(limit=1, offset=1)] == ["old"]
    page = site.json("status", "--state", "queued", "--limit", "2", "--offset", "1")
    assert [each["task"] for each in page.lines] == ["t2", "t3"] and "--offset 3" in page.err
    assert [each.task.name for each in bus.status(key="k")] == ["t1", "t3"]
    assert "4 QUEUED" in site.run("fleet").out


@pytest.mark.engine("sqlite")
def test_migrate_copies_the_bus_whole_and_leaves_no_way_back_by_accident(
    repo, database_uri, schema, monkeypatch
):
    bus, worker = repo.open(), repo.open("w")
    bus.send("note", "x" * 5000, to="w")
    bus.add_many([{"task": "t"}, {"task": "u", "after": "t"}])
    task = worker.next()
    worker.step("s", lambda: 42)
    bus.ack(2)
    last_token = bus.claim("k").release().token
    repo.sql("INSERT INTO messages (id, ts_ms, from_agent, type) VALUES ('odd', 'x', x'00', 'n')")
    with Outbox.open(repo.folder) as outbox:
        envelope = outbox.enqueue("POST", "/progress/", {"summary": "stays"})
    before = [each for each in bus.log(limit=0) if each.to != "@outbox"]
    unacked = bus.unacked()

    counts = repo.json("migrate", "--to", database_uri).one["counts"]
    assert (counts["messages"], counts["bus_blobs"]) == (len(before), 2)
    with pytest.raises(UnavailableError, match="migrated"):
        bus.send()
    assert repo.json("poll", code=5).error["code"] == "no_uri"
    repo.run("migrate", "--to", database_uri, code=3)

    monkeypatch.delenv("AGENTBUS_DB_SCHEMA")
    monkeypatch.setenv("STATE_DB_URI", database_uri)
    bus, worker = repo.open(), repo.open("w")
    assert list(bus.log(limit=0))[:-1] == before[:-1]
    assert bus.unacked() == unacked
    assert worker.step("s", lambda: 0) == 42
    assert worker.done("t", token=task.token).state == "IN_REVIEW"
    assert bus.claim("k").token > last_token and bus.send().seq > before[-1].seq + 1
    assert repo.json("outbox", "list").one["id"] == envelope.id
    assert (repo.folder / "outbox.jsonl").read_text() == ""


@postgres_only
def test_only_init_creates_a_bus_and_schemas_keep_buses_apart(site, monkeypatch):
    monkeypatch.setenv("AGENTBUS_DB_SCHEMA", "never_made")
    site.run("send", "x", code=7)
    monkeypatch.setenv("AGENTBUS_DB_SCHEMA", 'x"; DROP')
    site.run("send", "x", code=2)


@pytest.mark.engine("sqlite")
def test_an_unreachable_server_is_exit_5_and_the_password_shows_nowhere(site):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        place = f"127.0.0.1:{closed.getsockname()[1]}/db"
        for uri, code in (
            (f"postgresql://u:{PASSWORD}@{place}", 5),
            (f"postgresql://u@{place}?password={PASSWORD}", 5),
            (f"postgresql://u:x@{PASSWORD}@{place}", 2),
            (f"postgresql://u:{PASSWORD}%zz@{place}", 2),
            (f"mysql://u:{PASSWORD}@{place}", 2),
        ):
            assert (
                PASSWORD not in site.run("send", "x", env={"AGENTBUS_DB_URI": uri}, code=code).err
            )
        assert PASSWORD not in site.run("migrate", f"postgresql://u:{PASSWORD}@{place}", code=2).err
    assert not site.holds(PASSWORD)
    assert list(Bus.open(site.folder).log()) == []


@pytest.mark.engine("sqlite")
def test_a_missing_extra_gives_the_install_line(site):
    source = (
        "import sys; sys.modules['psycopg'] = None; "
        "from agentbus.cli.main import main; sys.exit(main(['poll']))"
    )
    result = finish(site.python(source, env={"AGENTBUS_DB_URI": "postgresql:///unused"}))
    assert result.code == 5 and "pip install '.[postgres]'" in result.err
