import pytest

from agentbus import InputError


def texts(hits):
    return [each.message.payload["text"] for each in hits]


def test_search_ranks_filters_and_reaches_blobs_and_the_archive(site):
    bus = site.open()
    once, often, large = "the login page has many other words", "login login", "x " * 3000 + "login"
    bus.ack(bus.send_many([{"text": once}, {"text": large}])[-1].seq)
    bus.prune(0)
    assert not (site.folder / "search.db").exists()
    assert texts(bus.search("login")) == [once, large]
    bus.send("bug", {"text": often})
    hits = bus.search("LOGINS")
    assert texts(hits) == [often, once, large]
    assert [each.archived for each in hits] == [False, True, True] and "[login] page" in hits[
        1
    ].snippet
    assert texts(bus.search("login", type="bug")) == [often]
    (site.folder / "search.db").write_bytes(b"broken" * 1000)
    assert len(site.json("search", "login", "page").lines) == 1


@pytest.mark.engine("sqlite")
def test_nothing_in_a_search_is_syntax(site):
    bus = site.open()
    odd = ["foo-bar", "a:b", '"', "NOT", "c*", "(d", "it's", "検索"]
    bus.send_many({"text": f"has {each} inside"} for each in [*odd, "bar foo", "cat"])
    for each in odd:
        assert texts(bus.search(each)) == [f"has {each} inside"]


def test_a_thread_is_found_from_any_of_its_messages(site):
    a, b = site.open("a"), site.open("b")
    first = a.send("note", 1, to="b")
    a.send("note", "unrelated")
    second = b.reply(first.id, "two")
    b.ack(first.seq)
    a.prune(0)
    third = a.send("note", 3, in_reply_to=second.id)
    for start in (first.id, second.seq, third.id):
        assert [each.id for each in a.thread(start)] == [first.id, second.id, third.id]
    site.run("thread", "nothing", code=7)


def test_stats_give_the_time_in_each_state(site, clock):
    bus = site.open("w")
    bus.add("t", review=False)
    clock.advance(600)
    bus.next()
    clock.advance(1200)
    bus.done("t")
    stats = bus.stats().to_dict()
    assert [stats["states"][each]["total_s"] for each in ("QUEUED", "WORKING")] == [600, 1200]
    assert stats["completed_per_hour"] == 2
    assert "WORKING" in site.run("stats").out


def test_a_query_can_only_read(site):
    bus = site.open()
    bus.send_many([{}] * 3)
    assert site.json("query", "SELECT SUM(seq) AS n FROM messages WHERE type LIKE 'n%'").one == {
        "n": 6
    }
    for sql in (
        "DELETE FROM messages",
        "SELECT 1; DELETE FROM messages",
        "COMMIT; DELETE FROM messages",
        "WITH gone AS (DELETE FROM messages RETURNING 1) SELECT * FROM gone",
        "ATTACH 'made.db' AS other",
        "VACUUM INTO 'made.db'",
        "PRAGMA journal_mode = DELETE",
    ):
        with pytest.raises(InputError):
            bus.query(sql)
    assert bus.unacked() == 3 and not (site.root / "made.db").exists()
