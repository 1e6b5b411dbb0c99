"""Fill text into the words of a user's command, and keep that text from being run as code."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence

from agentbus.errors import InputError

_PLACEHOLDER = re.compile(r"\{(\w+)\}")
_SHELLS = ("sh", "bash", "dash", "zsh", "ksh", "ash", "fish", "csh", "tcsh")


def filled(argv: Sequence[str], values: Mapping[str, str]) -> list[str]:
    """Return the words with their placeholders filled in. Other text in braces stays as it is."""
    return [_PLACEHOLDER.sub(lambda hit: values.get(hit[1], hit[0]), word) for word in argv]


def refuse_as_code(argv: Sequence[str], placeholder: str, remedy: str) -> None:
    """Refuse a command that would run the placeholder's text as a program or a script."""
    if any(placeholder in script for script in (argv[0], *shell_scripts(argv))):
        raise InputError(
            f"{placeholder} would be run as code", f"In a shell script, {remedy} instead."
        )


def shell_scripts(argv: Sequence[str]) -> list[str]:
    """Return the word that follows `-c` for each shell in the command."""
    scripts, in_shell, due = [], False, False
    for word in argv:
        if due and not word.startswith("-"):
            scripts.append(word)
            in_shell = due = False
        elif in_shell and re.fullmatch("-[a-zA-Z]*c[a-zA-Z]*", word):
            due = True
        in_shell = in_shell or os.path.basename(word) in _SHELLS
    return scripts
