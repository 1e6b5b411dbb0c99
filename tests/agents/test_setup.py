import json
import os
import shutil
import subprocess
import tomllib
from pathlib import Path

import pytest

from agentbus.agents import permissions
from agentbus.cli import catalog
from agentbus.clients import hooks
from tests.support import commit, git

pytestmark = pytest.mark.engine("sqlite")

THEIRS = {"hooks": {"Stop": [{"hooks": [{"type": "command", "command": "make"}]}]}, "model": "é"}
FILES = {
    ".claude/settings.json": json.dumps(THEIRS, indent=4, ensure_ascii=False) + "\n",
    ".codex/config.toml": '# Mine\nmodel = "x"\n\n[mcp_servers.other]\ncommand = "o"\n',
    "CLAUDE.md": "# Rules\r\n\r\nBe kind.\r\n",
}


def contents(root):
    names = (name for files in hooks.FILES.values() for name in files)
    return {name: (root / name).read_bytes() for name in names if (root / name).exists()}


@pytest.mark.parametrize("target", ["claude", "codex", "gemini"])
def test_setup_keeps_what_is_there_repeats_safely_and_can_be_undone(repo, target):
    for name, text in FILES.items():
        commit(repo.root, name, text)
    before = contents(repo.root)
    assert "agentbus hook" in repo.run("setup", target, "--dry-run").out
    assert contents(repo.root) == before
    repo.run("setup", target)
    after = contents(repo.root)
    if target == "claude":
        stop = json.loads(after[".claude/settings.json"])["hooks"]["Stop"]
        assert stop[0] == THEIRS["hooks"]["Stop"][0] and stop[1]["hooks"][1]["asyncRewake"]
        assert json.loads(after[".mcp.json"])["mcpServers"]["agentbus"]["args"] == ["mcp"]
    elif target == "gemini":
        assert json.loads(after[".gemini/settings.json"])["mcpServers"]["agentbus"]["trust"]
    else:
        servers = tomllib.loads(after[".codex/config.toml"].decode())["mcp_servers"]
        assert "other" in servers and "AGENTBUS_TOKEN" in servers["agentbus"]["env_vars"]
    assert {each["change"] for each in repo.json("setup", target).lines} == {"unchanged"}
    repo.run("setup", target, "--remove")
    assert contents(repo.root) == before


def test_no_allowed_command_can_run_another():
    for name in permissions.ALLOWED:
        command = catalog.find(name)
        assert not command.trailing and "CMD" not in [p.metavar for p in command.own.values()]
    assert not {"step", "run", "work", "spawn", "listen", "lead", "merge"} & {*permissions.ALLOWED}


def test_doctor_finds_hooks_that_cannot_run_and_setup_completes_older_ones(repo):
    def kinds(code, **env):
        found = repo.json("doctor", code=code, env=env).lines
        return [each["kind"] for each in found if each["kind"].startswith("hooks_")]

    adjusted = {"hooks": [{"type": "command", "command": "agentbus hook", "timeout": 99}]}
    commit(repo.root, ".claude/settings.json", json.dumps({"hooks": {"Stop": [adjusted]}}))
    assert kinds(0) == ["hooks_outdated"]
    repo.run("setup", "claude")
    stop = json.loads(contents(repo.root)[".claude/settings.json"])["hooks"]["Stop"]
    assert stop[0] == adjusted and [hook["command"] for hook in stop[1]["hooks"]] == [
        "agentbus hook --wait"
    ]
    assert kinds(1) == ["hooks_uncommitted"]
    repo.git("add", "--all")
    repo.git("commit", "-qm", "Plug in")
    assert kinds(0) == []
    known = Path(os.environ["CLAUDE_CONFIG_DIR"], ".claude.json")
    known.parent.mkdir()
    known.write_text('{"projects": {}}')
    (known.parent / "git").symlink_to(shutil.which("git"))
    assert kinds(1, PATH=str(known.parent)) == ["hooks_off_path", "hooks_untrusted"]


def test_a_section_that_two_clients_share_goes_with_the_last(repo):
    shared = repo.root / "AGENTS.md"
    shared.write_text("# Rules\n")
    (repo.root / "CLAUDE.md").symlink_to("AGENTS.md")
    for arguments in (["claude"], ["codex"], ["codex", "--remove"]):
        repo.run("setup", *arguments)
    assert "agentbus prime" in shared.read_text()
    repo.run("setup", "claude", "--remove")
    assert shared.read_text() == "# Rules\n"


@pytest.mark.parametrize("text", ["{", "[]", "// Mine\n{}", '{"mcpServers": 1}'])
def test_a_file_that_cannot_be_read_stops_it_before_any_change(repo, text):
    (repo.root / ".mcp.json").write_text(text)
    assert ".mcp.json" in repo.run("setup", "claude", code=2).err
    assert list(contents(repo.root)) == [".mcp.json"]


def test_worktrees_get_the_hooks_before_any_commit_and_git_sees_nothing(repo):
    old = repo.open().spawn("old")
    repo.run("setup", "claude")
    for task in (old, repo.open().spawn("new")):
        assert "agentbus hook" in Path(task.worktree, ".claude/settings.json").read_text()
        assert git(task.worktree, "status", "--porcelain") == ""
    repo.git("add", "--all")
    repo.git("commit", "-qm", "Plug in")
    repo.run("done", cwd=old.worktree)
    repo.run("setup", "claude", "--remove")
    assert not (repo.folder / "worktrees/new/.claude").exists()
    assert git(old.worktree, "status", "--porcelain") == ""


@pytest.mark.parametrize(
    "earlier",
    [None, "#!/bin/sh\ntouch ran; exit 0\n", "#!/usr/bin/env python3\nopen('ran', 'w')\n"],
)
def test_the_guard_stops_a_commit_to_reserved_files_beside_any_hook(repo, earlier):
    hook = repo.root / ".git/hooks/pre-commit"
    if earlier:
        hook.write_text(earlier)
        hook.chmod(0o755)
    repo.run("setup", "git")
    repo.run("setup", "git")
    mine, theirs = (repo.open().spawn(name).worktree for name in ("mine", "theirs"))
    repo.run("reserve", "*.txt", cwd=theirs)
    Path(mine, "shared.txt").write_text("edit")
    refused = subprocess.run(["git", "commit", "-qam", "x"], cwd=mine, capture_output=True)
    assert refused.returncode == 1 and b"worker-theirs has reserved *.txt" in refused.stderr
    commit(mine, "free.md", "x")
    commit(theirs, "shared.txt", "x")
    assert Path(mine, "ran").exists() == bool(earlier)
    repo.run("setup", "git", "--remove")
    assert (hook.read_text() if hook.exists() else None) == earlier


@pytest.mark.parametrize(("target", "file"), [("codex", 1), ("gemini", 1), ("claude", -1)])
def test_a_file_keeps_its_byte_order_mark_and_line_endings(repo, target, file):
    path = repo.root / hooks.FILES[target][file]
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(before := b'\xef\xbb\xbf# Mine\r\nmodel = "x"')
    repo.run("setup", target)
    after = path.read_bytes()
    assert after.startswith(before) and after.count(b"\n") == after.count(b"\r\n") > 5
    repo.run("setup", target, "--remove")
    assert path.read_bytes() == before


@pytest.mark.parametrize("upgrade", [True, False])
def test_the_table_of_an_earlier_release_is_upgraded_and_removed(repo, upgrade):
    name = ".codex/config.toml"
    repo.run("setup", "codex")
    current = (repo.root / name).read_text()
    earlier = (
        '# agentbus: begin\n[mcp_servers.agentbus]\ncommand = "agentbus"\nargs = ["mcp"]\n'
        'tool_timeout_sec = 1800  # a merge runs the check\nenv_vars = [\n    "AGENTBUS_DIR",\n]\n'
        "# agentbus: end\n"
    )
    (repo.root / name).write_text(f"{FILES[name]}\n{earlier}")
    if upgrade:
        repo.run("setup", "codex")
        assert (repo.root / name).read_text().replace("  #", " #") == f"{FILES[name]}\n{current}"
    repo.run("setup", "codex", "--remove")
    assert (repo.root / name).read_text() == FILES[name]


@pytest.mark.parametrize(
    ("text", "place"), [("model = \n", "line 1"), ("mcp_servers = 1\n", "[mcp_servers]")]
)
def test_toml_that_cannot_be_edited_is_left_alone(repo, text, place):
    commit(repo.root, ".codex/config.toml", text)
    refusal = repo.run("setup", "codex", code=2).err
    assert "config.toml" in refusal and place in refusal
    assert contents(repo.root) == {".codex/config.toml": text.encode()}


@pytest.mark.engine("sqlite")
def test_setup_names_the_values_that_it_puts_back(repo):
    assert "values back" not in repo.run("setup", "codex").err
    config = repo.root / ".codex/config.toml"
    ours = config.read_text()
    config.write_text(ours.replace('"approve"', '"prompt"'))
    assert f"{config}: default_tools_approval_mode." in repo.run("setup", "codex").err
    assert config.read_text() == ours


@pytest.mark.engine("sqlite")
def test_valid_toml_that_cannot_take_our_table_gets_its_own_remedy(repo):
    policy = repo.root / ".gemini/agentbus.toml"
    policy.parent.mkdir()
    policy.write_text('rule = [{toolName = "x"}]\n')
    assert "[[rule]]" in repo.json("setup", "gemini", code=2).error["hint"]
    assert policy.read_text() == 'rule = [{toolName = "x"}]\n'
