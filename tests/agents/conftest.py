import json
import os
import sys

import pytest

from tests.support import Result

# A stand-in for a client's process, which runs each line that it is given through a shell.
CLIENT = """
import json, subprocess, sys
for line in sys.stdin:
    command, stdin, cwd = json.loads(line)
    done = subprocess.run(command, shell=True, input=stdin, cwd=cwd, capture_output=True, text=True)
    print(json.dumps([done.returncode, done.stdout, done.stderr]), flush=True)
"""


class Client:
    def __init__(self, site, session, cwd=None, env=None, program=None, words=()):
        python = site.root.parent / program if program else sys.executable
        if program and not python.exists():
            python.symlink_to(os.path.realpath(sys.executable))
        self.process = site.launch([python, "-c", CLIENT, *words], env=env)
        self.session, self.cwd = session, str(cwd or site.root)

    def begin(self, command, stdin=""):
        self.process.stdin.write(json.dumps([command, stdin, self.cwd]).encode() + b"\n")
        self.process.stdin.flush()

    def end(self):
        return Result(*json.loads(self.process.stdout.readline()))

    def shell(self, command, stdin=""):
        self.begin(command, stdin)
        return self.end()

    def event(self, name, **more):
        return json.dumps(
            {"session_id": self.session, "cwd": self.cwd, "hook_event_name": name, **more}
        )

    def hook(self, name="PostToolUse", **more):
        """What reaches the model."""
        result = self.shell("agentbus hook; exit $?", self.event(name, **more))
        assert (result.code, result.err) == (0, "")
        if not result.out:
            return ""
        if name == "Stop":
            assert list(result.one) == ["decision", "reason"] and result.one["decision"] == "block"
            return result.one["reason"]
        assert result.one["hookSpecificOutput"]["hookEventName"] == name
        return result.one["hookSpecificOutput"]["additionalContext"]

    @property
    def name(self):
        return self.shell("agentbus prime --json").one["agent"]


@pytest.fixture(autouse=True)
def _installed(monkeypatch):
    monkeypatch.setenv("PATH", os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"])


@pytest.fixture
def client(empty):
    def start(session="s1", cwd=None, name=None, **options):
        return Client(empty, session, cwd, name and {"AGENTBUS_AGENT": name}, **options)

    return start
