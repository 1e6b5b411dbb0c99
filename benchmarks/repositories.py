"""Create a git repository with a bus, and run commands in it."""

from __future__ import annotations

import json
import os
import subprocess
from pathlib import Path

from benchmarks.startup import AGENTBUS

_FILES_PER_FOLDER = 100
# The user's own git settings, such as hooks and signing, are left out on both sides.
_GIT_ENV = {
    "GIT_CONFIG_GLOBAL": os.devnull,
    "GIT_CONFIG_NOSYSTEM": "1",
    **{f"GIT_{role}_NAME": "bench" for role in ("AUTHOR", "COMMITTER")},
    **{f"GIT_{role}_EMAIL": "bench@example.invalid" for role in ("AUTHOR", "COMMITTER")},
}


def repository(folder: Path, check: str, files: int = 1) -> Path:
    """Create a repository with a bus as `init` sets it up, and with this check."""
    root = folder / "repository"
    root.mkdir(parents=True)
    (root / "README").write_text("A project.\n")
    for n in range(1, files):
        path = root / f"folder-{n // _FILES_PER_FOLDER}" / f"file-{n}.txt"
        path.parent.mkdir(exist_ok=True)
        path.write_text(f"This is a line of file {n}.\n" * 30)
    run(root, "git", "init", "-q", "-b", "main")
    run(root, "git", "config", "gc.auto", "0")  # It would run in the background of one side.
    run(root, AGENTBUS, "init")
    with open(root / ".worker-state" / "config.toml", "a") as config:
        config.write(f"merge.check = {json.dumps(check)}\n")
    run(root, "git", "add", "--all")
    run(root, "git", "commit", "-qm", "Start")
    run(root, "git", "gc", "-q")  # A clone has its objects in a pack too.
    return root


def run(cwd: Path, *argv: str, stdin: str = "") -> str:
    """Run a command that must succeed, and return its output."""
    env = os.environ | _GIT_ENV
    done = subprocess.run(argv, cwd=cwd, env=env, input=stdin, capture_output=True, text=True)
    assert done.returncode == 0, done
    return done.stdout.strip()
