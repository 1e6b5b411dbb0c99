"""Write .worker-state.example/ from a real run."""

from __future__ import annotations

import shutil
import tempfile
from pathlib import Path

from agentbus import Bus
from agentbus.system.git import Git

EXAMPLE = Path(__file__).parent.parent / ".worker-state.example"


def write(destination: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch).resolve()
        _run(root)
        shutil.rmtree(destination, ignore_errors=True)
        left_out = shutil.ignore_patterns("bus.db*", "run", "worktrees", "keep-*")
        shutil.copytree(root / ".worker-state", destination, ignore=left_out)
    for path in (destination / "workers").iterdir():
        path.write_text(path.read_text().replace(str(root), "/path/to/project"))
    # Under its own name it would hide most of the example from git.
    (destination / ".gitignore").rename(destination / "gitignore")


def _run(root: Path) -> None:
    git = Git(str(root))
    git.run("init", "--quiet", "--initial-branch=main")
    git.run("commit", "--quiet", "--allow-empty", "-m", "Start", env=git.identity)
    with Bus.init(root / ".worker-state", "orchestrator") as bus:
        worktree = Git(bus.spawn("auth", "Add login", into="main").worktree or "")
        with Bus.open(bus.folder, "worker-auth") as worker:
            worker.start("auth")
            worktree.run("commit", "--quiet", "--allow-empty", "-m", "Add login", env=git.identity)
            report = {"passed": [f"test_login_{number}" for number in range(260)]}
            worker.send("test_report", report, to="orchestrator", correlation_id="auth")
            worker.done("auth")
        bus.approve("auth")
        bus.merge("auth")
        bus.snapshot()
        bus.spawn("docs", "Describe the login", into="main")


if __name__ == "__main__":
    write(EXAMPLE)
