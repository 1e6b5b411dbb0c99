"""Set the scene for a test with shell scripts, in which `$R` is the main checkout."""

import os
import subprocess

_FUNCTIONS = """
set -e
save() { git add -A; git commit -qm "${1:-Work}"; }
on_main() { (cd "$R"; eval "$1"; save "On main"); }
"""


def sh(repo, script, cwd=None):
    env = os.environ | {"R": str(repo.root)}
    done = subprocess.run(
        ["sh", "-c", _FUNCTIONS + script], cwd=cwd or repo.root, env=env, capture_output=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.decode().strip()


def supervised(repo, script, name="t", *, attempts=1):
    """Queue a task that needs no review, unless it exists, and let the script be its agent."""
    bus = repo.open()
    if name not in [row.task.name for row in bus.status()]:
        bus.add(name, "Do it.", review=False, max_attempts=attempts)
    command = ["sh", "-c", f"R='{repo.root}'; {_FUNCTIONS}{script}"]
    # The clock is fake, and would never reach the end of a backoff.
    repo.open("w").work(command, drain=True, on_task=lambda _: repo.clock.advance(5))
    return bus.show(name).task


def by_hand(repo, script, **options):
    """Spawn the task `t`, run the script in its worktree, and return the worker's bus."""
    task = repo.open().spawn("t", **{"review": False, **options})
    sh(repo, script, task.worktree)
    return repo.open(inside=task.worktree)


def hook(repo, name, body):
    path = repo.root / ".git" / "hooks" / name
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)


def commit_settings(repo, text):
    repo.configure(text)
    repo.git("commit", "-qam", "Configure")


def files_on(repo, branch="main"):
    listed = repo.git("ls-tree", "-r", "--name-only", branch).splitlines()
    return {name for name in listed if not name.startswith(".worker-state")} - {"shared.txt"}


def add_submodule(repo):
    """Give the project the submodule `lib`, and return the repository that it is cloned from."""
    origin = repo.root.parent / "lib"
    with open(os.environ["GIT_CONFIG_GLOBAL"], "a") as config:
        config.write('[protocol "file"]\nallow = always\n')
    sh(repo, f"git init -q -b main {origin}; cd {origin}; echo 1 > l; save")
    sh(repo, f"git submodule -q add {origin} lib; save")
    return origin
