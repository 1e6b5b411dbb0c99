import json
from pathlib import Path

import pytest

from agentbus import Outbox
from tests.support import Site, git

sqlite_only = pytest.mark.engine("sqlite")


def line(id, seq=1, **more):
    fields = {"seq": seq, "id": id, "ts": "2026-01-10T14:00:00.000Z", "from": "a", "type": "note"}
    return json.dumps(fields | {"payload": {"text": f"é {id}"}} | more, ensure_ascii=False)


def in_segments(site):
    paths = (site.folder / "history").glob("*.jsonl")
    return sorted(
        json.loads(each)["id"] for path in paths for each in path.read_text().splitlines()
    )


@sqlite_only
@pytest.mark.parametrize("how", ["clone", "clean"])
def test_a_fresh_bus_reads_the_history_and_delivers_and_replays_none_of_it(repo, tmp_path, how):
    bus = repo.open()
    bus.send_many([{"text": "to all"}, {"text": "x" * 5000, "to": "w"}])
    bus.add("t")
    token = repo.open("w").next().token
    bus.submit_turn("open")
    with Outbox.open(repo.folder) as outbox:
        outbox.enqueue("POST", "/progress/", {})
    bus.snapshot(commit=True)
    old = repo.exported()
    if how == "clone":
        git(tmp_path, "clone", "-q", "project", "fresh")
    else:
        repo.git("clean", "-ffdxq")
    with Site(tmp_path / ("fresh" if how == "clone" else "project"), repo.clock) as fresh:
        fresh.run("init")
        fresh.run("init")
        log = fresh.json("log", "--limit", "0").lines
        assert [(each["seq"], each["id"]) for each in log] == [
            (each["seq"], each["id"]) for each in old
        ]
        bus = fresh.open("w")
        assert bus.poll() == fresh.open().poll() == list(bus.turns()) == []
        assert fresh.json("outbox", "list").lines == bus.snapshot().files == []
        assert bus.send().seq > old[-1]["seq"] and bus.claim("k").token > token
        assert [each.seq for each in bus.log(limit=2)] == [len(old), len(old) + 1]


@sqlite_only
def test_two_clones_histories_merge_and_hold_each_message_once(repo, tmp_path):
    first = repo.open()
    ids = [first.send().id]
    first.snapshot(commit=True)
    git(tmp_path, "clone", "-q", "project", "other")
    with Site(tmp_path / "other", repo.clock) as other:
        for bus in (first, other.init().open()):
            ids.append(bus.send().id)
            bus.snapshot(commit=True)
        first.import_history(other.export)  # before the pull brings the same message
        repo.git("pull", "-q", "--no-rebase", "--no-edit", str(other.root), "main")
        assert first.snapshot(commit=True).files == []
    assert in_segments(repo) == sorted(ids) == sorted(each.id for each in first.log())
    assert len({each.seq for each in first.log()}) == 3


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_a_file_is_taken_as_people_save_it(site, encoding):
    columns = {
        "id": "c",
        "ts_ms": 5,
        "from_agent": "p",
        "to_agent": "x",
        "type": "t",
        "payload": "[1]",
    }
    lines = [line("a"), "", "<<<<<<< HEAD", line("b"), "=======", line("a", 9), ">>>>>>> x"]
    Path("saved").write_bytes("\r\n".join([*lines, json.dumps(columns)]).encode(encoding))
    assert site.json("import", "saved").one == {"imported": 3, "duplicates": 1, "malformed": 0}
    assert [(each.seq, each.sender, each.payload) for each in site.open().log()] == [
        (1, "a", {"text": "é a"}),
        (2, "a", {"text": "é b"}),
        (3, "p", [1]),
    ]


def test_each_malformed_line_is_reported_by_number_and_the_rest_is_imported(site):
    bad = [
        "{",
        "[]",
        line(None),
        line("t", ts="noon"),
        line("d", payload=json.loads("[" * 300 + "]" * 300)),
    ]
    Path("mixed").write_bytes(
        "\n".join([line("a", 2**63), *bad]).encode() + b"\n\xff\n" + line("z").encode()
    )
    result = site.run("import", "mixed", code=2)
    assert [n for n in range(1, 9) if f"mixed, line {n}:" in result.err] == [2, 3, 4, 5, 6, 7]
    assert [(each.seq, each.id) for each in site.open().log()] == [(1, "a"), (2, "z")]


@sqlite_only
def test_an_inline_export_stands_alone(site, tmp_path, clock):
    bus = site.open()
    bus.ack(bus.send("note", "old" * 5000).seq)
    bus.prune(0)
    bus.send("note", "new" * 5000)
    site.run("export", "--to", "copy.jsonl", "--inline")
    site.run("export", "--to", site.export, code=2)
    with Site(tmp_path / "elsewhere", clock) as elsewhere:
        other = elsewhere.init().open()
        other.import_history(site.root / "copy.jsonl")
        assert [each.payload for each in other.log()] == ["old" * 5000, "new" * 5000]
