from concurrent.futures import ThreadPoolExecutor

import pytest

from agentbus import InputError, WaitTimeoutError
from tests.support import PATIENCE


def seqs(messages):
    return [message.seq for message in messages]


def test_an_inbox_merges_direct_mail_and_broadcasts_in_order(site):
    site.open("a").send_many([{"to": "b"}, {}, {"to": "c"}, {"to": "b"}, {}])
    assert seqs(site.open("b").poll()) == [1, 2, 4, 5]
    assert seqs(site.open("b").poll(limit=3)) == [1, 2, 4]
    assert seqs(site.open("newcomer").poll()) == [2, 5]


def test_only_ack_moves_the_cursor_and_never_back(site):
    bus = site.open("b")
    bus.send_many([{}, {}, {}])
    assert seqs(bus.poll()) == seqs(bus.poll()) == [1, 2, 3]
    assert (bus.ack(2), bus.ack(1)) == (2, 2)
    assert (seqs(bus.poll()), bus.unacked()) == ([3], 1)
    with pytest.raises(InputError, match="newest message is 3"):
        bus.ack(4)


def test_an_empty_poll_is_a_timeout_only_when_it_waited(site):
    assert site.json("poll") == (0, "", "")
    assert site.json("poll", "--wait", "10ms", code=8).out == ""


def test_a_list_that_is_cut_short_says_so(site):
    site.open().send_many([{}, {}, {}])
    for command, expected in (("poll", [1, 2]), ("log", [2, 3])):
        cut = site.json(command, "--limit", "2")
        assert [line["seq"] for line in cut.lines] == expected
        assert "--limit" in cut.err
        assert site.json(command, "--limit", "3").err == ""
        assert len(site.json(command, "--limit", "0").lines) == 3


def test_ask_gets_its_reply_and_leaves_the_cursor_alone(site):
    asker, expert = site.open("asker"), site.open("expert")
    expert.send("note", "earlier mail", to="asker")
    with ThreadPoolExecutor() as pool:
        asking = pool.submit(asker.ask, "Port?", to="expert", wait=PATIENCE)
        (question,) = expert.poll(wait=PATIENCE)
        site.run("reply", question.id, "8080", "--as", "expert")
        answer = asking.result()
    assert (answer.payload, answer.to) == ({"text": "8080"}, "asker")
    assert (answer.in_reply_to, answer.correlation_id) == (question.id, question.correlation_id)
    assert seqs(asker.poll()) == [1, 3]


def test_a_question_that_timed_out_can_be_awaited_again_without_asking_twice(site):
    asker = site.open("asker")
    with pytest.raises(WaitTimeoutError) as caught:
        asker.ask("Port?", to="expert", wait=0)
    site.open("expert").reply(1, "8080")
    assert asker.ask("Port?", to="expert", wait=0, id=caught.value.details["id"]).seq == 2


def test_the_log_filters(site, clock):
    site.open("a").send("x", to="b", correlation_id="c")
    clock.advance(120)
    bus = site.open("b")
    bus.send("y")
    for wanted in ({"type": "x"}, {"sender": "a"}, {"to": "b"}, {"correlation_id": "c"}):
        assert seqs(bus.log(**wanted)) == [1]
    assert seqs(bus.log(since="1m")) == [2]
    assert seqs(bus.log(since="2020-01-01T00:00:00Z")) == [1, 2]


def test_tail_follows_and_ends_cleanly(site):
    bus = site.open()
    bus.send("kept", 1)
    tail = site.start("tail", "--type", "kept")
    assert b"#1 " in tail.stdout.readline()
    bus.send_many([{"type": "hidden"}, {"type": "kept"}])
    assert b"#3 " in tail.stdout.readline()
    tail.terminate()
    assert tail.wait(PATIENCE) == 0


def test_a_slip_in_ones_own_name_gets_a_suggestion(site):
    site.open().spawn("auth")
    assert "Did you mean 'worker-auth'?" in site.run("poll", "--as", "worker-aut").err
    assert site.run("poll", "--as", "worker-auth2").err == ""


def test_reply_to_takes_a_seq_and_text_can_come_from_stdin(site):
    question = site.open().send()
    answer = site.json("send", "-", "--reply-to", "1", stdin=b"8080\n").one
    assert (answer["in_reply_to"], answer["payload"]) == (question.id, {"text": "8080"})
