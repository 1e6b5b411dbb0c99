"""Set up a scratch repository with each hook tool, as that tool's manual says."""

import json
import os
import subprocess
from pathlib import Path

from tests.support import PROJECT

TOOLS = Path(os.environ.get("HOOK_TOOLS") or PROJECT / ".venv/hook-tools")
MODULES = TOOLS / "node_modules"
PRE_COMMIT = TOOLS / "python/bin/pre-commit"

# The link stands in for the download of `npm ci`. The command after it is the `prepare` script.
LINK_MODULES = f"ln -sfn '{MODULES}' node_modules"
HUSKY = f"{LINK_MODULES} && node node_modules/husky/bin.js"
HUSKY_8 = f"{LINK_MODULES} && node node_modules/husky-8/lib/bin.js install"
LEFTHOOK = f"{LINK_MODULES} && node_modules/.bin/lefthook install"


def sh(cwd, command):
    done = subprocess.run(command, shell=True, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def save(repo):
    repo.git("add", "--all")
    repo.git("commit", "-q", "--no-verify", "--allow-empty", "-m", "chore: set up")


def install(repo, command, files, *, in_worktrees=True):
    """Commit a tool's files and install its hooks. Also make `spawn.setup` install them."""
    for name, text in {".gitignore": "node_modules\n", **files}.items():
        path = repo.root / name
        path.parent.mkdir(exist_ok=True)
        path.write_text(text)
        path.chmod(0o755 if text.startswith("#!") else 0o644)
    if in_worktrees:
        repo.configure(f"spawn.setup = {json.dumps(command)}")
    save(repo)
    sh(repo.root, command)


def pre_commit_config(entry, language="system"):
    hook = {"id": "own", "name": "own", "entry": entry, "language": language}
    return {".pre-commit-config.yaml": json.dumps({"repos": [{"repo": "local", "hooks": [hook]}]})}
