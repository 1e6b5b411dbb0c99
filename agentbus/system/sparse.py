"""Keep a folder inside a sparse checkout."""

from __future__ import annotations

import os
import re
from contextlib import suppress

from agentbus.system.git import Git


def pattern_of(checkout: str, path: str) -> str:
    """Return the pattern, in the syntax of .gitignore, that matches `path` and nothing else."""
    return "/" + re.sub(r"([\\*?\[])", r"\\\1", os.path.relpath(path, checkout))


def leaves_out(git: Git, folder: str) -> bool:
    """Return whether the checkout is sparse, and its patterns do not name `folder`."""
    own = os.path.join(git.path, ".git")
    if os.path.isdir(own) and not os.path.exists(os.path.join(own, "info", "sparse-checkout")):
        return False
    if git.attempt("config", "--bool", "core.sparseCheckout").out != "true":
        return False
    with suppress(OSError), open(git.internal_path("info/sparse-checkout"), "rb") as file:
        lines = os.fsdecode(file.read()).splitlines()
        pattern = pattern_of(git.path, folder)
        while pattern:
            if f"{pattern}/" in lines and f"!{pattern}/*/" not in lines:
                return False
            pattern = pattern.rpartition("/")[0]
        return True
    return False


def include(git: Git, folder: str) -> None:
    """Add `folder` to a sparse checkout that leaves it out, which brings back its tracked files."""
    if not leaves_out(git, folder):
        return
    if git.attempt("config", "--bool", "core.sparseCheckoutCone").out == "true":
        git.run("sparse-checkout", "add", os.path.relpath(folder, git.path))
    else:
        git.run("sparse-checkout", "add", pattern_of(git.path, folder) + "/")
