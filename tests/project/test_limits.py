"""Input past a documented limit is refused, within 512 MB of address space."""

import resource
from pathlib import Path

import pytest

from tests.support import AGENTBUS, finish

pytestmark = pytest.mark.engine("sqlite")

DEEP = "[" * 100_000 + "]" * 100_000
PAST_A_LIMIT = [
    ("send", "--file", "/dev/zero"),
    ("send", "--batch", "/dev/zero"),
    ("send", "--file", "wide.json"),
    ("send", "--file", "deep.json"),
    ("send", "x", "--to", "a" * 257),
    ("blob", "put", "/dev/zero"),
    ("add", "--batch", "/dev/zero"),
    ("add", "--batch", "deep.json"),
    ("add", "--plan", "/dev/zero"),
    ("add", "--plan", "deep.json"),
    ("add", "t" * 81),
    ("add", "t", "--priority", "1000000001"),
    ("work", "--concurrency", "257", "--", "true"),
    ("turn", "submit", "--file", "/dev/zero"),
    ("turn", "submit", "x", "--id", "t" * 201),
    ("ack", str(2**63)),
    ("import", "endless.jsonl"),
    ("import", "deep.json"),
    ("outbox", "import", "/dev/zero"),
    ("outbox", "enqueue", "POST", "/progress/", "--body", f'"{"x" * 70_000}"'),
    ("reserve", "*a" * 129),
    ("search", *"w" * 65),
    ("claim", "k", "--lease", "36501d"),
]


def capped():
    resource.setrlimit(resource.RLIMIT_AS, (512 << 20, 512 << 20))


@pytest.mark.parametrize("command", PAST_A_LIMIT, ids=lambda command: " ".join(command)[:40])
def test_input_past_a_limit_is_refused(site, command):
    Path("deep.json").write_text(DEEP)
    if "wide.json" in command:
        Path("wide.json").write_text(f"[{'0,' * (33 << 20)}0]")
    with open("endless.jsonl", "wb") as sparse:
        sparse.write(b'{"id": "')
        sparse.truncate(600 << 20)
    assert site.json(*command, code=2, preexec_fn=capped).error["hint"]
    assert site.exported() == []


def test_an_outsize_config_is_refused(site):
    site.configure("#" * (2 << 20))
    assert site.json("status", code=2, preexec_fn=capped).error["code"] == "too_large"


def test_setup_refuses_an_outsize_file(repo):
    Path("CLAUDE.md").symlink_to("endless")
    with open("endless", "wb") as sparse:
        sparse.truncate(600 << 20)
    assert repo.json("setup", "claude", code=2, preexec_fn=capped).error["code"] == "too_large"


def test_a_hook_drops_an_endless_event(site):
    with open("/dev/zero") as endless:
        hook = site.launch([*AGENTBUS, "hook"], stdin=endless, preexec_fn=capped)
    result = finish(hook)
    assert (result.code, result.out) == (0, "")
    assert "larger than 64 MiB" in result.err


def test_a_large_payload_is_sent_and_read_under_the_cap(site):
    Path("large.json").write_text(f'"{"a" * (40 << 20)}"')
    site.run("send", "--file", "large.json", preexec_fn=capped)
    assert len(site.json("poll", preexec_fn=capped).one["payload"]) == 40 << 20
