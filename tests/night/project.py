"""Set up the night's repositories and hosts, and play the person who commits to main by hand."""

import json
import os
import random
import sys
from collections import defaultdict
from contextlib import ExitStack
from typing import NamedTuple

from agentbus import Clock
from tests.chaos import batches
from tests.clients.replaying import recorded
from tests.night import agent, plan
from tests.support import Site, commit, eventually, git

MAIN = "main"
RED_FILE = "bad-main"
_OUTPUTS = {
    "claude passed": ("claude", "passed"),
    "claude limited": ("claude", "usage_limit"),
    "codex passed": ("codex", "passed"),
    "codex limited": ("codex", "rate_limit"),
}
# A night has more kills than a year of real ones, and each costs an attempt or a round.
_SETTINGS = """
task.max_attempts = 30
review.max_rounds = 15
task.backoff = "{pause}s"
task.limit_backoff = "{pause}s"
outbox.backoff = "200ms"
outbox.max_backoff = "1s"
merge.check = {check}
merge.strategy = "{strategy}"
git.remote = "{remote}"

[clients.worker]
like = "claude"
command = {worker}

[clients.reviewer]
like = "codex"
command = {reviewer}
"""


class Host(NamedTuple):
    name: str
    site: Site
    env: dict
    relay_port: int


class Project(ExitStack):
    """With `uris`, each of them is a host with a clone of one bare remote. Else there is one host.

    `origin` is the repository whose main counts.
    """

    def __init__(self, folder, items, uris, reserve_port):
        super().__init__()
        self.folder, self.items, self.notes = folder, items, folder / "notes"
        self.plan = folder / "plan.md"
        self.by_hand = set()
        """The person has moved main between each of these pairs of commits."""
        self._is_shared = bool(uris)
        (folder / "tmp").mkdir(parents=True)
        self.hosts = [
            self._host(name, uri, reserve_port())
            for name, uri in zip(("near", "far"), uris or [None], strict=False)
        ]
        self.origin = self._site("origin.git") if uris else self.hosts[0].site
        self._own_clone = self._site("person") if uris else self.origin

    def _site(self, name):
        return self.enter_context(Site(self.folder / name, Clock()))

    def _host(self, name, uri, relay_port):
        env = {
            "AGENTBUS_HOST": name,
            "API_BASE": f"http://127.0.0.1:{relay_port}",
            "TMPDIR": str(self.folder / "tmp"),
            **({"AGENTBUS_DB_URI": uri} if uri else {}),
        }
        return Host(name, self._site(name), os.environ | env, relay_port)

    def create(self, size, seed, run):
        """Write the plan, and make the repositories. `run` runs a command of agentbus on a host."""
        self.plan.write_text(plan.markdown(self.items))
        self._write_notes(size, seed)
        first, *others = self.hosts
        first.site.git("init", "-q", "-b", MAIN)
        for path in {item.shared for item in self.items if item.shared}:
            (first.site.root / "shared").mkdir(exist_ok=True)
            (first.site.root / path).write_text("")
        run(first, "init")
        first.site.configure(self._settings(size, seed))
        first.site.git("add", "--all")
        first.site.git("commit", "-q", "-m", "Start")
        if self._is_shared:
            self.origin.git("init", "-q", "--bare", "-b", MAIN)
            self.origin.git("config", "core.logAllRefUpdates", "true")
            first.site.git("remote", "add", "origin", self.origin.root)
            first.site.git("push", "-q", "-u", "origin", MAIN)
            for site in (self._own_clone, *(host.site for host in others)):
                site.git("clone", "-q", self.origin.root, ".")

    def _write_notes(self, size, seed):
        chance = random.Random(f"agents {seed}")
        (self.notes / "items").mkdir(parents=True)
        (self.notes / "journal").touch()
        for item in self.items:
            fields = item._asdict() | {"seconds": chance.random() * size.agent_seconds}
            (self.notes / "items" / item.name).write_text(json.dumps(fields))
        for name, (client, case) in _OUTPUTS.items():
            (self.notes / name).write_text(recorded(client)[case]["out"])

    def _settings(self, size, seed):
        script = [sys.executable, "-S", "-I", agent.__file__, str(self.notes)]
        check = f"sleep {size.check_seconds} && {batches.write_check(self.origin)}"
        return _SETTINGS.format(
            pause=size.lease / 10,
            check=json.dumps(check),
            strategy=strategy_of(seed),
            remote="origin" * self._is_shared,
            worker=json.dumps([*script, "-p", "--output-format", "stream-json", "--verbose"]),
            reviewer=json.dumps([*script, "exec", "--json"]),
        )

    def tasks_on_main(self):
        return len(self.origin.git("ls-tree", "--name-only", MAIN, "work/").split())

    def noted(self):
        """Return what the agents have noted so far, by kind."""
        *lines, _unfinished = (self.notes / "journal").read_text().split("\n")
        found = defaultdict(list)
        for kind, fact in map(json.loads, lines):
            found[kind].append(fact)
        return found

    def let_the_last_task_start(self):
        (self.notes / agent.GO_AHEAD).touch()

    def break_main(self):
        eventually(lambda: self._commit_by_hand(batches.BROKEN, "Break the check"))

    def mend_main(self):
        eventually(lambda: self._commit_by_hand("mended", "Mend the check"))

    def _commit_by_hand(self, text, subject):
        """Return False if a merge was in the way, as it may be for a person."""
        clone = self._own_clone.root
        try:
            if self._is_shared:
                git(clone, "fetch", "-q")
                git(clone, "reset", "-q", "--hard", f"origin/{MAIN}")
                commit(clone, RED_FILE, text, subject)
                git(clone, "push", "-q")
            else:
                (clone / RED_FILE).write_text(text)
                git(clone, "add", RED_FILE)
                git(clone, "commit", "-q", "-m", subject, "--only", RED_FILE)
        except AssertionError:
            return False
        made, parent = git(clone, "log", "-1", "--format=%H %P", "--", RED_FILE).split()
        self.by_hand.add((parent, made))
        return True


def strategy_of(seed):
    return batches.STRATEGIES[(seed - 1) % len(batches.STRATEGIES)]
