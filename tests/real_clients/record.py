"""Record what each client prints, for the parsers' tests: `make record-clients`."""

import json
import os
import re
import sys

from agentbus.clients import tables
from agentbus.settings import Settings
from agentbus.system.arguments import filled
from tests.real_clients.machine import CLIENTS, Machine
from tests.real_clients.model import Refusal, Shell, Write
from tests.support import PROJECT

FOLDER = PROJECT / "tests/clients/recorded"
PLAIN = {"claude": "claude -p", "codex": "codex exec", "gemini": "gemini"}
ONE_DOCUMENT = {"claude": "claude -p --output-format json", "gemini": "gemini -o json"}
WITHOUT_GRANTS = {
    "claude": "claude -p --output-format stream-json --verbose",
    "codex": "codex exec --json",
    "gemini": "gemini -o stream-json",
}
REFUSALS = {
    "claude": ("rate_limit", "overloaded", "spend_limit"),
    "codex": ("rate_limit", "overloaded"),
    "gemini": ("bad_key",),
}
# It is the agent that says this, and so it must count for nothing.
LAST_WORDS = "API Error: 429 You've hit your usage limit. Not logged in."


def runs(machine, name):
    client = tables.load(Settings(str(machine.state / "config.toml"), print), name)
    os.environ["HOME"] = str(machine.home)
    grants = client.adapter.permission_args(
        client.allowed_tools, str(machine.root), str(machine.repo)
    )
    values = {"state": str(machine.state), "worktree": str(machine.repo)}
    command = filled([*client.command, *(grants if name != "codex" else ())], values)

    def run(argv, *steps, refusal=None, seconds="120"):
        machine.model.refusal = refusal and Refusal(refusal)
        prompt = machine.model.script("case", *steps)
        done = machine.sh(["timeout", seconds, *argv], code=None, stdin=prompt)
        return {"argv": argv, "status": done.code, "out": done.out, "err": done.err}

    def resuming(id):
        return [*command, *filled(client.resume_args, {"conversation": id})]

    yield "passed", (first := run(command, Shell("echo tested"), Write("made", "x"), LAST_WORDS))
    yield "resumed", run(resuming(re.search('"(?:session|thread)_id":"(.*?)"', first["out"])[1]))
    yield "unknown_conversation", run(resuming("01234567-0123-4567-8123-0123456789ab"))
    yield "denied", run(WITHOUT_GRANTS[name].split(), Write(f"{machine.home}/no", "x"))
    yield "bad_flag", run([*command, "--no-such-flag"])
    for refusal in ("usage_limit", "logged_out", "no_credit", "bad_request", *REFUSALS[name]):
        yield refusal, run(command, refusal=refusal)
        yield f"text_{refusal}", run(PLAIN[name].split(), refusal=refusal)
    yield "text_passed", run(PLAIN[name].split(), LAST_WORDS)
    if name in ONE_DOCUMENT:
        yield "document_passed", run(ONE_DOCUMENT[name].split(), LAST_WORDS)
        yield "document_usage_limit", run(ONE_DOCUMENT[name].split(), refusal="usage_limit")
    if name == "gemini":
        yield "stopped_while_retrying", run(command, refusal="overloaded", seconds="30")


def record(name):
    with Machine() as machine:
        if name == "gemini":
            machine.trust(name)
        lines = [json.dumps({"case": case, **run}) for case, run in runs(machine, name)]
    text = "".join(f"{line}\n" for line in lines)
    text = text.replace(str(machine.root), "/scratch")
    text = text.replace(re.sub(r"[\W_]", "-", str(machine.root)), "-scratch")
    text = re.sub(r"/[\w./-]*/node_modules/", "/node_modules/", text)
    FOLDER.mkdir(parents=True, exist_ok=True)
    (FOLDER / f"{name}.jsonl").write_text(text)


for each in sys.argv[1:] or CLIENTS:
    record(each)
