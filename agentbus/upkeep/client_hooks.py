"""Check, for `doctor`, the client tables in config.toml and the hooks that `setup` installed."""

from __future__ import annotations

import os
import shlex
import shutil
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from agentbus.bus.session import Session
from agentbus.clients import hooks, tables
from agentbus.clients.adapter import Adapter, read_settings
from agentbus.errors import InputError, some_of
from agentbus.system import shell
from agentbus.system.git import Git
from agentbus.tasks.git import worktrees
from agentbus.tasks.git.hook_layout import HookLayout
from agentbus.upkeep.recovery.findings import Finding, FindingStatus

_INSTALL = "Install it for your user, with `pipx install` or `uv tool install`."
_SHELL_SECONDS = 20


def find(session: Session) -> Iterator[Finding]:
    """Yield a finding for a wrong client table, and for hooks that cannot run or are out of date.

    A client that has no agentbus hooks in the project is not checked.
    """
    yield from _client_tables(session)
    git = worktrees.find_repository(session)
    if git:
        yield from _commit_guard(git)
    project = git.path if git else os.path.dirname(session.workspace.folder)
    for client, files in hooks.FILES.items():
        path = os.path.join(project, files[0])
        events = read_settings(Path(path)).get("hooks", {})
        try:
            ours = [hook for groups in events.values() for hook in hooks.ours_in(groups)]
            wanted = hooks.WANTED[client].items()
            lacking = [e for e, listed in wanted if hooks.missing_from(events.get(e, []), listed)]
        except (AttributeError, TypeError):
            continue  # The client itself says what is wrong with its file.
        if not ours:
            continue
        yield from _off_path(client, path, {str(hook["command"]) for hook in ours})
        if git and (uncommitted := _uncommitted(git, files)):
            problem = (
                f"a new worktree or clone lacks these uncommitted files: {some_of(uncommitted)}"
            )
            yield Finding(
                kind="hooks_uncommitted",
                subject=path,
                problem=problem,
                remedy="Commit these files.",
            )
        if untrusted := tables.ADAPTERS.get(client, Adapter()).check_trust(project):
            yield Finding(
                kind="hooks_untrusted",
                subject=path,
                problem=untrusted.message,
                remedy=untrusted.remedy,
            )
        if lacking:
            yield Finding(
                kind="hooks_outdated",
                subject=path,
                problem=f"it lacks hooks for {', '.join(lacking)}",
                remedy=f"Run `agentbus setup {client}` again.",
                status=FindingStatus.NOTICE,
            )


def _client_tables(session: Session) -> Iterator[Finding]:
    """Yield a finding for the first `[clients.NAME]` table that is wrong."""
    with suppress(InputError):  # Another check reports a config.toml that cannot be read.
        session.settings.unknown_keys()
        try:
            for name in session.settings.clients():
                tables.load(session.settings, name)
        except InputError as error:
            yield Finding(
                kind="bad_setting",
                subject=session.workspace.config,
                problem=error.message,
                remedy=error.hint,
            )


def _commit_guard(git: Git) -> Iterator[Finding]:
    """Yield a finding if `setup git` installed the commit guard, and git no longer runs it."""
    layout = HookLayout(git)
    if layout.guard_wanted and not layout.runs_guard():
        yield Finding(
            kind="guard_missing",
            subject=layout.hook,
            problem="the pre-commit hook does not run the commit guard",
            remedy="Run `agentbus setup git` again, or `agentbus setup git --remove`.",
        )


def _off_path(client: str, path: str, commands: set[str]) -> Iterator[Finding]:
    """Yield a finding if a client's hooks would not find `agentbus` on PATH.

    A client has the PATH of the shell that starts it, which is assumed to be the same as ours.
    """
    if not any(command.split()[0] == "agentbus" for command in commands):
        return
    if shutil.which("agentbus") is None:
        yield Finding(
            kind="hooks_off_path", subject=path, problem="agentbus is not on PATH", remedy=_INSTALL
        )
    elif client == "codex" and shutil.which("codex"):
        login = shlex.join([os.environ.get("SHELL") or "sh", "-lc", "command -v agentbus"])
        if shell.run(login, env=os.environ, timeout=_SHELL_SECONDS).failure:
            problem = "Codex runs commands in a login shell, whose PATH lacks agentbus"
            yield Finding(kind="hooks_off_path", subject=path, problem=problem, remedy=_INSTALL)


def _uncommitted(git: Git, files: tuple[str, ...]) -> list[str]:
    """Return the files whose lines about agentbus differ from those in the last commit."""

    def our_lines(text: str) -> list[str]:
        return [line.strip() for line in text.splitlines() if "agentbus" in line]

    found = []
    for name in files:
        path = Path(git.path, name).resolve()  # CLAUDE.md is often a link to AGENTS.md.
        with suppress(OSError):
            committed = git.attempt("show", f"HEAD:./{os.path.relpath(path, git.path)}").out
            if our_lines(path.read_text(errors="replace")) != our_lines(committed):
                found.append(name)
    return found
