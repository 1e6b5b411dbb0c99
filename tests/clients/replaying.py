"""What the real clients printed for `make record-clients`, and a `claude` that replays it."""

import json
from functools import cache
from pathlib import Path

PROGRAM = """#!/bin/sh
here=$(dirname "$0")
test "$1" = auth && echo '{"loggedIn": true}' && exit
test -z "$AGENTBUS_TASK" && echo Input must be provided through stdin >&2 && exit 1
n=1
until mkdir "$here/run$n" 2> /dev/null; do n=$((n + 1)); done
printf '%s\\n' "$@" > "$here/run$n/arguments"
cat > "$here/run$n/prompt"
show() { cat "$here/$1.out"; }
play() { show $1; cat "$here/$1.err" >&2; exit "$(cat "$here/$1.status")"; }
wait_for() { until test -e "$here/$1"; do sleep 0.02; done; }
test -e "$here/step$n" || n=last
. "$here/step$n"
"""


@cache
def recorded(client):
    lines = (Path(__file__).parent / "recorded" / f"{client}.jsonl").read_text().splitlines()
    return {run["case"]: run for run in map(json.loads, lines)}


class Replayed:
    def __init__(self, folder):
        self.folder = folder
        folder.mkdir()
        (folder / "claude").write_text(PROGRAM)
        (folder / "claude").chmod(0o755)
        for case, run in recorded("claude").items():
            for part in ("out", "err", "status"):
                (folder / f"{case}.{part}").write_text(str(run[part]))

    def will(self, *scripts):
        """One shell script for each run. The last one serves all later runs too."""
        for name, script in (*enumerate(scripts, 1), ("last", scripts[-1])):
            (self.folder / f"step{name}").write_text(script)

    def signal(self, name):
        (self.folder / name).touch()

    @property
    def runs(self):
        return len(list(self.folder.glob("run*")))

    def arguments(self, run):
        return (self.folder / f"run{run}" / "arguments").read_text().splitlines()

    def prompt(self, run):
        return (self.folder / f"run{run}" / "prompt").read_text()
