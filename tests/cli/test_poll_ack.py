import shlex
import sys

import pytest

from agentbus import InputError
from tests.support import AGENTBUS, PATIENCE, eventually, finish


@pytest.fixture
def reader(site):
    site.open().send_many([{"to": "reader", "text": word} for word in ("one", "two", "three")])
    return site.open("reader")


def seqs(messages):
    return [each.seq for each in messages]


def test_it_acks_and_then_polls_and_the_cursor_never_goes_back(reader):
    assert seqs(reader.poll(ack=0)) == [1, 2, 3]
    assert seqs(reader.poll(1, ack=2)) == [3]
    assert seqs(reader.poll(ack=1)) == [3]
    assert reader.poll(ack=3) == []


def test_zero_serves_the_first_round_on_an_empty_bus(site):
    assert site.run("poll", "--ack", "0") == (0, "", "")


@pytest.mark.parametrize("seq", ["4", "x", str(2**63)])
def test_a_refused_ack_has_the_error_of_ack_and_prints_no_message(site, reader, seq):
    alone = site.json("ack", seq, "--as", "reader", code=2).error
    refused = site.json("poll", "--ack", seq, "--as", "reader", code=2)
    assert refused.error == alone | {"message": alone["message"].replace("SEQ:", "--ack:")}
    assert (refused.out, reader.unacked()) == ("", 3)


def test_a_bad_argument_is_refused_before_the_ack(site, reader):
    for wrong in (["--wait", "soon"], ["--limit", "-1"], ["extra"]):
        site.run("poll", "--as", "reader", "--ack", "2", *wrong, code=2)
    for wrong in ({"wait": "soon"}, {"limit": -1}, {"limit": "1"}, {"ack": -1}, {"ack": "2"}):
        with pytest.raises(InputError):
            reader.poll(**{"ack": 2} | wrong)
    assert reader.unacked() == 3


def test_the_ack_is_committed_before_the_wait(site, reader):
    waiting = site.start("poll", "--as", "reader", "--ack", "3", "--wait", PATIENCE, "--json")
    eventually(lambda: reader.unacked() == 0)
    site.open().send(to="reader")
    assert finish(waiting).one["seq"] == 4


def test_the_ack_holds_when_the_wait_times_out(site, reader):
    site.run("poll", "--as", "reader", "--ack", "3", "--wait", "0.05", code=8)
    assert reader.unacked() == 0


def test_it_clears_a_retried_dead_letter_as_ack_does(reader):
    reader.listen(lambda _: 1 / 0, max_attempts=1, idle=0)
    reader.retry_dead_letter(2)
    assert seqs(reader.poll(ack=3)) == [2]
    assert reader.poll(ack=2) == []


def test_a_cut_list_says_how_to_go_on(site, reader):
    assert "--ack 2" in site.run("poll", "--as", "reader", "--limit", "2").err


def test_a_shell_loop_reads_each_message_once(site, reader):
    loop = f"""
    seq=0
    while line=$({shlex.join(AGENTBUS)} poll --as reader --ack "$seq" --limit 1 --wait 0.05); do
        echo "${{line##* }}"
        seq=${{line%% *}}; seq=${{seq#?}}
    done
    """
    assert finish(site.launch(["sh", "-c", loop])).out.split() == ["one", "two", "three"]
    assert reader.unacked() == 0


def test_it_loads_no_more_modules_than_a_plain_poll(site, reader):
    def loaded(*more):
        argv = [sys.executable, "-X", "importtime", "-m", "agentbus", "poll", "--as", "reader"]
        report = finish(site.launch([*argv, *more])).err
        return {line.split("|")[-1].strip() for line in report.splitlines()}

    assert "agentbus.bus.inbox" in (plain := loaded())
    assert loaded("--ack", "1") <= plain
