import json

import pytest

from agentbus import InputError, NotFoundError
from tests.support import PATIENCE, eventually, is_running


def picky(handled, refused):
    def handle(message):
        if message.payload in refused:
            raise ValueError("cannot digest it")
        handled.append(message.payload)

    return handle


def test_a_message_that_always_fails_is_set_aside_and_later_mail_flows(site, clock):
    bus, handled = site.open("a"), []
    bus.send_many([{"payload": each} for each in ("first", "poison", "last")])
    bus.listen(picky(handled, ["poison"]), max_attempts=4, backoff="2s", idle=0)
    assert (handled, clock.slept, bus.poll()) == (["first", "last"], [2, 4, 8], [])
    letter = site.json("dead-letters", "list").one
    assert (letter["seq"], letter["agent"], letter["attempts"]) == (2, "a", 4)
    assert "cannot digest it" in letter["error"]

    site.run("dead-letters", "retry", letter["id"])
    bus.listen(picky(handled, []), idle=0)
    assert (handled[2:], bus.poll(), bus.dead_letters()) == (["poison"], [], [])


def test_a_dropped_dead_letter_stays_in_the_log(site):
    bus = site.open("a")
    bus.send("note", 1)
    bus.listen(picky([], [1]), max_attempts=1, idle=0)
    bus.drop_dead_letter(1)
    assert (bus.dead_letters(), bus.poll(), len(list(bus.log()))) == ([], [], 1)
    with pytest.raises(NotFoundError):
        bus.retry_dead_letter(1)


def test_acking_later_mail_does_not_drop_a_retried_letter_unseen(site):
    bus = site.open("a")
    bus.send("note", 1)
    bus.listen(picky([], [1]), max_attempts=1, idle=0)
    bus.send("note", 2)
    bus.retry_dead_letter(1)
    bus.ack(2)
    assert [message.seq for message in bus.poll()] == [1]
    bus.ack(1)
    assert bus.poll() == []


def test_a_shell_handler_gets_the_message_and_acts_as_the_listener(site):
    sent = site.open().send("note", "$(touch injected)", to="a")
    site.run("listen", "--as", "a", "--idle", "0", "--exec", "cat > got; echo $AGENTBUS_AGENT >who")
    assert json.loads((site.root / "got").read_text()) == sent.to_dict()
    assert (site.root / "who").read_text() == "a\n"
    assert site.open("a").poll() == []


def test_a_listener_that_is_stopped_mid_message_has_not_acked_it(site):
    site.open().send()
    listener = site.start("listen", "--exec", "echo $$; exec sleep 100")
    handler = int(listener.stdout.readline())
    assert site.json("listen", "--exec", "true", code=3).error["code"] == "already_listening"
    listener.terminate()
    assert listener.wait(PATIENCE) == 0
    eventually(lambda: not is_running(handler))
    assert len(site.open().poll()) == 1


def test_a_handler_past_its_timeout_counts_as_failed(site):
    bus = site.open()
    bus.send()
    bus.listen("sleep 100", timeout="50ms", max_attempts=1, idle=0)
    assert "ran past its limit" in bus.dead_letters()[0].error


def test_a_mistyped_handler_is_refused_before_it_kills_the_inbox(site):
    bus = site.open()
    bus.send()
    with pytest.raises(InputError, match="not a command"):
        bus.listen("./no-such-handler --flag", idle=0)
    assert len(bus.poll()) == 1
