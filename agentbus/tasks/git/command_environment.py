"""Build the environment of a command, so that it uses the code of the checkout that it runs in."""

from __future__ import annotations

import os
from contextlib import suppress

from agentbus.bus.session import Session
from agentbus.errors import some_of
from agentbus.system.git import Git, environment
from agentbus.system.python_startup import sitecustomize
from agentbus.system.python_startup.sitecustomize import Checkout
from agentbus.tasks import supervisor_rows
from agentbus.tasks.task import Task
from agentbus.workspace import host_name

# Each of these holds one path, or several with colons between them.
_SEARCH_PATHS = (
    *("PATH", "PYTHONPATH", "MYPYPATH", "NODE_PATH", "RUBYLIB", "PERL5LIB", "PERLLIB", "CLASSPATH"),
    *("GOPATH", "CPATH", "C_INCLUDE_PATH", "CPLUS_INCLUDE_PATH", "LIBRARY_PATH", "PKG_CONFIG_PATH"),
    *("LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH"),
)
# Each of these names the project that a tool works on, wherever the tool is started.
_PROJECT_PATHS = ("BUNDLE_GEMFILE", "GOWORK", "PIPENV_PIPFILE", "UV_PROJECT", "UV_WORKING_DIR")
# These inject code or options into shells and test runners. Each matches the start of NAME=VALUE.
_OPTIONS = (
    *("BASH_ENV=", "ENV=", "BASH_FUNC_", "SHELLOPTS=", "BASHOPTS=", "CDPATH=", "ZDOTDIR="),
    *("LD_PRELOAD=", "DYLD_INSERT_LIBRARIES=", "MAKEFLAGS=", "GNUMAKEFLAGS=", "MAKEFILES="),
    *("PYTEST_ADDOPTS=", "PYTEST_PLUGINS=", "PYTHONOPTIMIZE=", "TOXENV=", "TOX_SKIP_ENV="),
    *("NODE_OPTIONS=", "NPM_CONFIG_SCRIPT_SHELL=", "NPM_CONFIG_NODE_OPTIONS="),
    *("NPM_CONFIG_IF_PRESENT=", "NPM_CONFIG_IGNORE_SCRIPTS=", "RUBYOPT=", "SPEC_OPTS="),
    *("PERL5OPT=", "GOFLAGS=", "MAVEN_ARGS=", "SKIP="),
)
_OURS = ("AGENTBUS_", "STATE_DB_", "STATEHUB_")


def for_worktree(env: dict[str, str], worktree: str) -> dict[str, str]:
    """Return an environment in which Python prefers a worktree's modules to the main checkout's.

    If the project is agentbus itself, nothing changes, because the worker's `agentbus done` must
    not run the worker's own edits.
    """
    checkout = Checkout(worktree, strict=False)
    if checkout.counterpart(__file__):
        return env
    return _with_redirected_imports(env, checkout)


def for_merge(session: Session, task: Task, path: str) -> dict[str, str]:
    """Return the environment of `spawn.setup` and the check in a merge's temporary checkout."""
    checkout, env = Checkout(path), _without_workers_changes(session, task)
    for name, value in list(env.items()):
        if name in _SEARCH_PATHS:
            env[name] = os.pathsep.join(_search_path(session, checkout, name, value))
        elif name.startswith(_OURS) or not os.path.isabs(value):
            continue
        elif name in _PROJECT_PATHS:
            env[name] = checkout.counterpart(value) or value
        elif _task_worktree_of(session, checkout, value):
            del env[name]  # VIRTUAL_ENV is an example.
    return _with_redirected_imports(env, checkout) | {"PWD": path}


def _with_redirected_imports(env: dict[str, str], checkout: Checkout) -> dict[str, str]:
    """Put our sitecustomize first on PYTHONPATH, and let it select only this checkout."""
    entries = [sitecustomize.FOLDER, checkout.marker()]
    for entry in env["PYTHONPATH"].split(os.pathsep) if env.get("PYTHONPATH") else ():
        selected = sitecustomize.selected_by(entry)
        if entry not in entries and not (selected and selected.repository == checkout.repository):
            entries.append(entry)
    return env | {"PYTHONPATH": os.pathsep.join(entries)}


def _search_path(session: Session, checkout: Checkout, name: str, value: str) -> list[str]:
    """Return the entries of a search path, with those in other checkouts moved to this one."""
    entries, last = [], []
    for entry in value.split(os.pathsep):
        if not os.path.isabs(entry) or entry.startswith(sitecustomize.FOLDER):
            entries.append(entry)
        elif worktree := _task_worktree_of(session, checkout, entry):
            # It goes last, so that the task's files cannot stand in for an installed tool.
            last.append(checkout.path + os.path.realpath(entry).removeprefix(worktree))
        elif ours := checkout.counterpart(entry):
            entries += [ours, entry] if _holds_tools(checkout, name, entry) else [ours]
        else:
            entries.append(entry)
    return entries + last


def _holds_tools(checkout: Checkout, name: str, entry: str) -> bool:
    """Return whether an entry is a folder of installed tools, which a merge would otherwise lack.

    Those are the folders that git ignores, apart from node_modules, which a task can change.
    """
    path = os.path.realpath(entry)
    owner = checkout.owner(path)
    if owner is None or name == "PYTHONPATH" or "node_modules" in path[len(owner) :].split(os.sep):
        return False
    return Git(owner).attempt("check-ignore", "--quiet", "--", path).ok


def _task_worktree_of(session: Session, checkout: Checkout, path: str) -> str | None:
    """Return the task's worktree that holds a path, or None if no task's worktree does."""
    owner = checkout.owner(os.path.realpath(path))
    if owner is None or owner == checkout.path:
        return None
    expected = session.workspace.worktree(os.path.basename(owner))
    return owner if owner == os.path.realpath(expected) else None


def _without_workers_changes(session: Session, task: Task) -> dict[str, str]:
    """Return our environment, without what a worker that runs `done` may have put into it.

    Below a supervisor, that is the supervisor's environment. Otherwise there is nothing to compare
    with, so a worker loses the variables that are known to change what a check does.
    """
    env = environment()
    supervisors = supervisor_rows.select(session.store, "host = ?", (host_name(),))
    pids = {each.pid for each in supervisors if not supervisor_rows.is_gone(session, each)}
    if os.getpid() in pids:
        return env
    if pids and (original := _environment_of_ancestor(pids)):
        kept = {name: value for name, value in env.items() if name.startswith(_OURS)}
        # Inside a git hook, the supervisor has variables that tie git to one checkout.
        return {n: v for n, v in original.items() if n in env or not n.startswith("GIT_")} | kept
    if not (session.caller.supervised or session.agent == task.worker):
        return env
    dropped = sorted(name for name in env if f"{name.upper()}=".startswith(_OPTIONS))
    if dropped:
        session.warn(
            f"the merge runs its commands without the worker's {some_of(dropped)}. "
            "If the check needs a variable, set it in merge.check."
        )
    return {name: value for name, value in env.items() if name not in dropped}


def _environment_of_ancestor(pids: set[int]) -> dict[str, str] | None:
    """Return the environment of our outermost ancestor among these processes, or None.

    The system shows only the environment that a process started with, and a program that uses the
    library may have changed its own since. So we read that of the watchdog, which the ancestor
    started together with the command.
    """
    import psutil

    with suppress(psutil.Error, OSError):
        for ancestor in reversed(psutil.Process().parents()):
            for child in ancestor.children() if ancestor.pid in pids else ():
                with suppress(psutil.Error, OSError):
                    if any(word.startswith("agentbus-guard-") for word in child.cmdline()[3:4]):
                        return child.environ()
    return None
