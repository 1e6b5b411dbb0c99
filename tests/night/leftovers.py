"""Find the processes, worktrees and branches that a night has left behind."""

import os
from contextlib import suppress

import psutil

from agentbus.tasks.git import superseded
from tests.night.project import MAIN


def processes(folder):
    """Return the processes that run in the night's folder, or name it in their command line."""
    inside, ours = f"{folder}{os.sep}", psutil.Process()
    spared = {ours, *ours.parents()}
    return [
        each
        for each in psutil.process_iter(["cwd", "cmdline"])
        if any(inside in (text or "") for text in (each.info["cwd"], *(each.info["cmdline"] or ())))
        if each not in spared
    ]


def end_processes(folder):
    for each in processes(folder):
        with suppress(psutil.Error):
            each.kill()


def in_git(project):
    """Yield a text for each worktree, temporary checkout or branch that is left."""
    for host in project.hosts:
        listed = host.site.git("worktree", "list", "--porcelain").splitlines()
        paths = {line.partition(" ")[2] for line in listed if line.startswith("worktree ")}
        paths |= {str(each) for each in (host.site.folder / "worktrees").glob("[!.]*")}
        yield from (f"the worktree {each}" for each in sorted(paths - {str(host.site.root)}))
        if changed := host.site.git("status", "--porcelain"):
            yield f"changes in the main checkout of {host.name}: {changed}"
    yield from (f"the folder {each}" for each in (project.folder / "tmp").glob("agentbus-*"))
    for site in {project.origin, *(host.site for host in project.hosts)}:
        refs = site.git("for-each-ref", "--format=%(refname)", "refs/heads", "refs/agentbus")
        for ref in refs.split():
            if not ref.startswith((f"refs/heads/{MAIN}", superseded.REFS)):
                yield f"{ref} in {site.root.name}"
