import random

from agentbus.bus import inbox_counts


def test_tallied_counts_equal_plain_ones_wherever_the_cursor_stands(site, monkeypatch):
    monkeypatch.setattr(inbox_counts, "SPAN", 8)
    chance, bus = random.Random(1), site.open("a")
    for _ in range(25):
        sent = bus.send_many(
            {"to": chance.choice(["a", "b", None])} for _ in range(chance.randint(1, 20))
        )
        assert bus.unacked() == len(bus.poll(0))
        bus.ack(chance.randrange(sent[-1].seq))
        assert bus.unacked() == len(bus.poll(0))
    assert len(site.sql("SELECT * FROM bus_tallies")) > 20


def test_a_report_stores_the_tallies_too(site, monkeypatch):
    monkeypatch.setattr(inbox_counts, "SPAN", 8)
    bus = site.open()
    bus.send_many({"to": "a"} for _ in range(20))
    assert [box.unacked for box in bus.board().mailboxes if box.agent == "a"] == [20]
    assert site.sql("SELECT SUM(messages) FROM bus_tallies WHERE address = 'a'") == [(15,)]
