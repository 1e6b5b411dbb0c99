import pytest

from agentbus import LeaseLostError, NotFoundError, RefusedError
from tests.support import PATIENCE, eventually


@pytest.mark.parametrize("name", ["agent-{}", "one-name"])
def test_of_many_processes_that_claim_one_key_one_wins(site, name):
    results = site.together(["claim", "key", "--as", name.format(n)] for n in range(16))
    assert sorted(result.code for result in results) == [0] + [3] * 15


def test_tokens_grow_across_releases(site):
    bus, tokens = site.open(), []
    for _ in range(3):
        tokens.append(bus.claim("key").token)
        bus.release("key")
    assert tokens == sorted(set(tokens))
    assert bus.claims() == []


def test_an_expired_lease_is_lost_only_when_someone_takes_it(site, clock):
    first, second = site.open("a"), site.open("b")
    token = first.claim("key", "10s").token
    clock.advance(3600)
    assert first.renew("key").token == token
    clock.advance(9)
    with pytest.raises(RefusedError, match="held by a"):
        second.claim("key")
    clock.advance(1)
    assert second.claim("key").token > token
    for act in (first.renew, first.release):
        with pytest.raises(LeaseLostError):
            act("key")


def test_an_old_token_is_refused_even_under_the_same_name(site, clock):
    old = site.open("a").claim("key").token
    clock.advance(61)
    new = site.open("a").claim("key").token
    for verb in ("renew", "release"):
        assert site.json(verb, "key", "--as", "a", "--token", old, code=3).error["code"] == (
            "stale_token"
        )
        site.run(verb, "key", "--as", "a", env={"AGENTBUS_TOKEN": str(old)}, code=3)
    site.run("heartbeat", "--as", "a", env={"AGENTBUS_TOKEN": str(old)}, code=3)
    assert site.json("renew", "key", "--as", "a", "--token", new).one["token"] == new


def test_only_the_holder_renews_or_releases(site):
    site.open("a").claim("key")
    with pytest.raises(LeaseLostError):
        site.open("b").release("key")
    with pytest.raises(NotFoundError):
        site.open("b").renew("other")


def test_a_claim_block_renews_and_then_releases(site, clock):
    bus = site.open()
    with bus.claim("key", "30ms"):
        clock.advance(100)
        eventually(lambda: not bus.claims()[0].expired)
    assert bus.claims() == []


def test_a_claim_block_tells_its_owner_of_a_loss_and_spares_the_new_holder(site):
    bus, told = site.open(), []
    with pytest.raises(LeaseLostError), bus.claim("key", "30ms", on_lost=told.append) as claim:
        site.sql("UPDATE task_claims SET claimed_by = 'thief'")
        assert claim.lost.wait(PATIENCE)
    assert told == ["key"]
    assert [lease.holder for lease in bus.claims()] == ["thief"]
