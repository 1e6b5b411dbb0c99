"""Work on a task as Claude Code would, or review it as Codex would, but with no model.

Run it as `python -S -I agent.py NOTES ...`. It prints what the real clients have printed, learns
from its prompt what to put right, and notes what it has met in NOTES/journal.
"""

import json
import os
import socket
import sys
import time

REQUEST = "Add the line that says revised."
GO_AHEAD = "the last task may start"
_MARKERS = ("<<<<<<<", "=======", ">>>>>>>")
_RELAY_SECONDS = 5
_PARTNER_SECONDS = 60
_UNTIDY_SECONDS = "1200"


class Agent:
    def __init__(self, notes, task):
        self.notes, self.task = notes, task
        self.item = json.loads(read(f"{notes}/items/{task}"))
        self.traits, self.prompt = self.item["traits"], sys.stdin.read()
        self.file = f"work/{task}"

    def work(self):
        self.hit_limit_once("limited", "claude")
        while "last" in self.traits and not os.path.exists(f"{self.notes}/{GO_AHEAD}"):
            time.sleep(0.05)
        time.sleep(self.item["seconds"])
        if not os.path.exists(self.file):
            if "bad" in self.traits:
                write(f"bad-{self.task}", "broken\n")
            found = [name for name in self.item["after"] if os.path.exists(f"work/{name}")]
            write(self.file, "".join([f"{self.task}\n", *(f"built on {e}\n" for e in found)]))
        if REQUEST in self.prompt and "revised" not in read(self.file):
            write(self.file, read(self.file) + "revised\n")
            self.note("request for changes")
        if f"bad-{self.task} is broken" in self.prompt and os.path.exists(f"bad-{self.task}"):
            os.remove(f"bad-{self.task}")
            self.note("failed check")
        if self.item["shared"]:
            self.add_name_to(self.item["shared"])
            self.wait_for_partner()
        if "untidy" in self.traits:
            quiet = [(os.POSIX_SPAWN_OPEN, each, os.devnull, os.O_RDWR, 0) for each in range(3)]
            os.posix_spawnp("sleep", ["sleep", _UNTIDY_SECONDS], os.environ, file_actions=quiet)
            self.note("stray process")
        self.report_progress()
        print(read(f"{self.notes}/claude passed"), end="")

    def review(self):
        self.hit_limit_once("limited in review", "codex")
        time.sleep(self.item["seconds"] / 2)
        answer = {"verdict": "approve", "comments": "It does what was asked."}
        if "revised" in self.traits and "revised" not in read(self.file):
            answer = {"verdict": "request-changes", "comments": REQUEST}
        self.report_progress()
        for event in map(json.loads, read(f"{self.notes}/codex passed").splitlines()):
            if event.get("item", {}).get("type") == "agent_message":
                event["item"]["text"] = json.dumps(answer)
            print(json.dumps(event))

    def hit_limit_once(self, trait, client):
        mark = f"{self.notes}/items/{self.task} was {trait}"
        if trait in self.traits and not os.path.exists(mark):
            write(mark, "")
            self.note(f"usage limit of {client}")
            print(read(f"{self.notes}/{client} limited"), end="")
            sys.exit(1)

    def add_name_to(self, path):
        """Add the task's name once, and resolve a conflict by keeping both sides."""
        lines = read(path).splitlines()
        kept = [line for line in lines if not line.startswith(_MARKERS)]
        if kept != lines:
            self.note("conflict")
        write(path, "".join(f"{line}\n" for line in dict.fromkeys([*kept, self.task])))

    def wait_for_partner(self):
        """Wait a while for the other task to edit the shared file too, so that they conflict."""
        folder = f"{self.notes}/{self.item['shared']}"
        write(f"{folder}/{self.task}", "")
        until = time.monotonic() + _PARTNER_SECONDS
        while len(os.listdir(folder)) < 2 and time.monotonic() < until:
            time.sleep(0.05)

    def report_progress(self):
        """Write to the hub through the relay. Only a write that was answered is noted."""
        key = f"{self.task} {os.urandom(8).hex()}"
        body, port = json.dumps({"n": key}), int(os.environ["API_BASE"].rpartition(":")[2])
        request = (
            f"POST /progress/ HTTP/1.1\r\nHost: 127.0.0.1:{port}\r\nConnection: close\r\n"
            f"Content-Type: application/json\r\nContent-Length: {len(body)}\r\n\r\n{body}"
        )
        try:
            with socket.socket() as relay:  # An HTTP library would triple this script's time.
                relay.settimeout(_RELAY_SECONDS)
                relay.connect(("127.0.0.1", port))
                relay.sendall(request.encode())
                status = relay.makefile("rb").readline().partition(b" ")[2][:3]
        except OSError:
            return
        if status.startswith(b"2"):
            self.note("receipt" if status == b"202" else "answer", key)

    def note(self, kind, fact=None):
        with open(f"{self.notes}/journal", "a") as journal:
            journal.write(json.dumps([kind, fact or self.task]) + "\n")


def read(path):
    try:
        with open(path, encoding="utf-8") as file:
            return file.read()
    except FileNotFoundError:
        return ""


def write(path, text):
    """Replace a file in one step, since a kill may come at any moment."""
    os.makedirs(os.path.dirname(path) or ".", exist_ok=True)
    with open(draft := f"{sys.argv[1]}/draft.{os.getpid()}", "w") as file:
        file.write(text)
    os.replace(draft, path)


if __name__ == "__main__" and "AGENTBUS_TASK" in os.environ:  # Otherwise it is only being checked.
    agent = Agent(sys.argv[1], os.environ["AGENTBUS_TASK"])
    agent.review() if "AGENTBUS_ROUND" in os.environ else agent.work()
