"""Refuse a check that would import another checkout, because it hides PYTHONPATH from Python.

agentbus redirects editable installs through PYTHONPATH. This module reads the check's text, and
starts a Python only if that text shows an option or an assignment that loses the variable.
"""

from __future__ import annotations

import glob
import os
import re
import shlex
import shutil
import subprocess
from collections.abc import Iterator, Mapping
from contextlib import suppress
from urllib.parse import unquote, urlsplit

from agentbus.bus.session import Session
from agentbus.errors import CheckFailedError
from agentbus.system import jsonio
from agentbus.system.python_startup.sitecustomize import Checkout
from agentbus.tasks.task import Task

_PYTHON = r"(?:python|pypy)[\d.]*t?"
_LOSES_PYTHONPATH = re.compile(
    rf"""
      (?:\b{_PYTHON}|\$[({{]?PYTHON[)}}]?)["']?
        (?:[ \t]+(?:-[WX][ \t]*\S+|-[bBdOPqRsuv]+))*[ \t]+-[bBdOPqRsuv]*[IE]
    | \benv(?:[ \t]+-u[ \t]*\w+)*
        [ \t]+(?:-i\b|-(?=\s)|--ignore-environment|(?:-u[ \t]*|--unset[= ])PYTHONPATH\b)
    | \bunset[ \t][\w \t-]*\bPYTHONPATH\b
    | \bPYTHONPATH=(?!\S*\$+[({{]?PYTHONPATH\b)[^\s;]*
    """,
    re.VERBOSE,
)
_SHELL_SCRIPT = re.compile(r"#!.*\b(ba|da|k|z)?sh\b")
_PRINT_PATH = "import sys; sys.stdout.write('\\0'.join(sys.path))"
_PROBE_SECONDS = 20
_MAX_SCRIPT_BYTES = 100_000


def require_redirected(
    session: Session, task: Task, path: str, check: str, env: Mapping[str, str]
) -> None:
    """Raise CheckFailedError if the check evidently imports another checkout than `path`.

    The check and the shell scripts that it names are read. A Makefile only causes a warning, since
    the line in question may belong to a target that the check does not make.
    """
    words = _words(check, env)
    scripts = (_start_of(os.path.join(path, word)) for word in words)
    texts = [
        text
        for word, text in zip(words, scripts, strict=True)
        if word.endswith(".sh") or _SHELL_SCRIPT.match(text)
    ]
    remedy = (
        "Let Python see the PYTHONPATH that the check is given, as in `PYTHONPATH=src:$PYTHONPATH`"
        " and without -I, -E or `env -i`. Or use a virtual environment that spawn.setup makes."
    )
    if problem := _problem("\n".join([check, *texts]), path, env):
        raise CheckFailedError(
            f"{task.name} was not merged: {problem}", f"{remedy} The task is still APPROVED."
        )
    if "make" in words and (problem := _problem(_start_of(f"{path}/Makefile"), path, env)):
        session.warn(f"the Makefile may defeat the check: {problem}. {remedy}")


def _problem(text: str, path: str, env: Mapping[str, str]) -> str | None:
    """Say how these commands would import another checkout, or return None if they would not."""
    text = re.sub(r"(?m)^\s*#.*", "", text)
    found = _LOSES_PYTHONPATH.search(text)
    if found is None:
        return None
    checkout = Checkout(path)
    for python in _interpreters(_words(text, env), path, env):
        for source in _installed_sources(python, env):
            if checkout.counterpart(source):
                return (
                    f"`{found[0]}` makes the check import {source} instead of the merged files, "
                    f"through an editable install of {python}"
                )
    return None


def _words(text: str, env: Mapping[str, str]) -> list[str]:
    """Split shell commands into words, and expand `~` and the variables in them."""
    lexer = shlex.shlex(text, posix=True, punctuation_chars=True)
    lexer.whitespace_split = True
    try:
        words = list(lexer)
    except ValueError:
        words = text.split()
    words += [part for word in words if " " in word for part in word.split()]  # As after `sh -c`.
    expanded = (re.sub(r"\$\{?(\w+)\}?", lambda name: env.get(name[1], ""), w) for w in words)
    return [os.path.expanduser(word) for word in expanded if "\0" not in word]


def _interpreters(words: list[str], path: str, env: Mapping[str, str]) -> list[str]:
    """Return the Pythons that these words start, or else the one on PATH."""
    folders = [os.path.dirname(word) for word in words if word.endswith("/activate")]
    if "uv" in words:
        folders.append(env.get("UV_PROJECT_ENVIRONMENT", ".venv") + "/bin")
    search = os.pathsep.join(os.path.join(path, each) for each in folders + os.get_exec_path(env))

    def program(word: str) -> str | None:
        word = word.rpartition("=")[2]
        return shutil.which(os.path.join(path, word) if "/" in word else word, path=search)

    found = []
    for each in filter(None, map(program, dict.fromkeys(words))):
        if re.fullmatch(_PYTHON, os.path.basename(each)):
            found.append(each)
        # A launcher names its Python in the first line, or in the second if the path is long.
        elif named := re.match(rf"#!(?:.*\n'''exec')?.*?([^\s'\"]*{_PYTHON})\b", _start_of(each)):
            found += filter(None, [program(named[1])])
    return list(dict.fromkeys(found or filter(None, map(program, ("python3", "python")))))


def _installed_sources(python: str, env: Mapping[str, str]) -> Iterator[str]:
    """Yield the folders that a Python imports from, and those of its editable installs."""
    try:
        listed = subprocess.run(
            [python, "-E", "-c", _PRINT_PATH],
            env=env,
            cwd="/",
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_PROBE_SECONDS,
        ).stdout
    except (OSError, subprocess.TimeoutExpired):
        return
    for folder in filter(os.path.isabs, os.fsdecode(listed).split("\0")):
        yield folder
        for name in glob.glob(f"{glob.escape(folder)}/*.dist-info/direct_url.json"):
            with suppress(ValueError, LookupError, TypeError):
                origin = jsonio.loads(_start_of(name).encode())
                if origin["dir_info"]["editable"]:
                    yield unquote(urlsplit(origin["url"]).path)


def _start_of(path: str) -> str:
    """Return the start of a regular file, or nothing if there is none."""
    with suppress(OSError):
        if os.path.isfile(path):
            with open(path, "rb") as file:
                return os.fsdecode(file.read(_MAX_SCRIPT_BYTES))
    return ""
