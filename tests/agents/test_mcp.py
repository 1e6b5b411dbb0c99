import asyncio
import json
import os

import pytest
from mcp import Client, StdioServerParameters

from tests.support import commit, eventually


def session(site, script, cwd=None, **env):
    """Run `script` with the SDK's own client on a server over stdio."""

    async def run():
        server = StdioServerParameters(
            command="agentbus", args=["mcp"], cwd=cwd or site.root, env=os.environ | env
        )
        async with Client(server) as client:

            async def call(tool, error=False, **arguments):
                result = await client.call_tool(tool, arguments)
                text = result.content[0].text
                assert result.is_error == error, text
                return json.loads(text) if text.startswith("{") else text

            call.client = client
            await script(call)

    asyncio.run(run())


def test_a_task_goes_from_start_to_done_and_the_tools_stay_small(repo):
    task, owner = repo.open().spawn("t", "Do it"), repo.open()
    owner.reserve("docs/**")

    async def script(call):
        listed = await call.client.list_tools()
        assert len(listed.tools) <= 10 and len(listed.model_dump_json(exclude_none=True)) < 6000
        eventually(owner.agents)  # before any call
        assert (await call("task", action="start"))["description"] == "Do it"
        await call("reserve", patterns=["src/**"])
        assert "orchestrator has reserved" in await call("reserve", True, patterns=["docs/a"])
        assert (await call("status"))["you"] == "worker-t"
        commit(task.worktree, "f", "x")
        assert (await call("task", action="done"))["state"] == "IN_REVIEW"
        assert "own task" in await call("task", True, action="approve", task="t")
        assert (await call("unreserve"))["released"] == ["src/**"]

    session(repo, script, task.worktree)


@pytest.mark.engine("sqlite")
def test_the_inbox_waits_stays_under_its_cap_and_nothing_unseen_is_acked(site):
    other = site.open("other")

    async def script(call):
        me = (await call("status"))["you"]
        assert me not in ("orchestrator", "other")
        # This process is the parent of both, and so their client.
        assert site.json("prime", cold=True).one["agent"] == me
        waiting = asyncio.create_task(call("inbox", wait=50))
        await call("send", text="ready", to="other")
        first = other.send("note", {"text": "a" * 1_000_000 + "end"}, to=me)
        assert '"more_characters":998003' in await waiting
        assert '"text":"end"' in await call("inbox", seq=first.seq, offset=1_000_000)
        last = other.send_many([{"to": me, "text": "x" * 500}] * 9999)[-1]
        shown = await call("inbox")
        assert len(shown) < 17_000 and "10,000 are unacked" in shown
        assert "not been shown" in await call("ack", True, seq=last.seq)
        await call("ack", seq=json.loads(shown.split("\n")[-2])["seq"])
        assert site.open(me).unacked() == 10_000 - (len(shown.split("\n")) - 2)

    session(site, script)


@pytest.mark.engine("sqlite")
def test_one_server_keeps_the_sessions_of_codex_apart(site):
    async def script(call):
        async def name_of(id):
            result = await call.client.call_tool("status", {}, meta={"threadId": id})
            return json.loads(result.content[0].text)["you"]

        first, second = await name_of("s1"), await name_of("s2")
        assert first != second and await name_of("s1") == first

    session(site, script)


def test_a_write_through_an_outage_is_told_apart_and_lands_later(site, hub):
    async def script(call):
        def write(**body):
            return call("hub_write", method="POST", path="/progress/", body=body)

        assert (await write(n=1))["result"] == "committed"
        hub.fail_writes(409)
        assert (await write(n=2))["result"] == "conflict"
        hub.stop()
        assert (await write(n=3))["result"] == "queued"
        assert (await call("status"))["hub_writes"]["pending"] == 1
        hub.start()
        eventually(lambda: site.json("outbox", "status").one["pending"] == 0)

    session(site, script, AGENTBUS_UPSTREAM=hub.url, AGENTBUS_TOKEN="${AGENTBUS_TOKEN:-}")
    assert [each["n"] for each in hub.records] == [1, 3]


def test_the_inbox_shows_a_retried_dead_letter(site):
    async def script(call):
        bus = site.open((await call("status"))["you"])
        sent = bus.send("note", {"text": "poison"}, to=bus.agent)
        bus.listen(lambda _: 1 / 0, max_attempts=1, idle=0)
        bus.retry_dead_letter(sent.seq)
        assert "poison" in await call("inbox")
        await call("ack", seq=sent.seq)
        assert "No messages" in await call("inbox")

    session(site, script)
