"""Turn the setting `merge.open_request` into the words of a command. No shell ever runs them."""

from __future__ import annotations

import os
import re
import shlex
from collections.abc import Mapping
from itertools import pairwise

from agentbus.errors import InputError, suggestion
from agentbus.system import arguments
from agentbus.system.commit_text import TASK_TRAILER
from agentbus.tasks.task import BranchTask

_PLACEHOLDERS = ("title", "body", "body_file", "branch", "target", "task")
_DEFAULT_FLAGS = {
    "--title": "{title}",
    "--body": "{body}",
    "--head": "{branch}",
    "--base": "{target}",
}
_GH_FLAGS = {"-t": "--title", "-b": "--body", "-F": "--body", "-H": "--head", "-B": "--base"}
_INTERPRETER = re.compile(r"(python|pypy|perl|ruby|node|php)[\d.]*")
_QUOTED = re.compile(r"""\\.|'[^']*'|"(?:\\.|[^"\\])*\"""", re.DOTALL)
# GitLab takes 255 characters in a title, and GitHub takes 65,536 in a body.
_TITLE_BYTES = 250
_BODY_BYTES = 60_000


def parse(command: str, source: str) -> list[str]:
    """Return the command's words, with the default flags if it has no placeholder.

    Raise InputError for a command that cannot work. `source` says where it was set.
    """
    command = command.replace("\\\n", "")
    try:
        words = shlex.split(command)
    except ValueError as error:
        raise InputError(
            f"{source} cannot be split into words: {str(error).lower()}",
            "Quote its words as you would in a shell.",
        ) from None
    if not words or not words[0] or "\0" in command:
        raise InputError(
            f"the strategy pull-request needs a command in {source}",
            'Set it to one that opens a pull request, such as "gh pr create".',
        )
    _refuse_shell_syntax(command, words, source)
    _refuse_text_as_code(words)
    for name in re.findall(r"(?<!\$)\{(\w+)\}", command):
        if name not in _PLACEHOLDERS and (closest := suggestion(name, _PLACEHOLDERS)):
            raise InputError(f"{{{name}}} in {source} is not a placeholder", closest.strip())
    if any(f"{{{name}}}" in word for name in _PLACEHOLDERS for word in words):
        return words
    given = _flags_in(words)
    return words + [
        word for pair in _DEFAULT_FLAGS.items() if pair[0] not in given for word in pair
    ]


def values(task: BranchTask, body_file: str) -> dict[str, str]:
    """Return the text of each placeholder. The title and the body fit the limits of the forges."""
    description = task.description.replace("\0", "").strip()
    first_line = " ".join(description.partition("\n")[0].split())
    title = re.sub(r"[\x00-\x1f\x7f-\x9f]", "", first_line).strip() or task.name
    body = f"{_cut(description, _BODY_BYTES)}\n\n{TASK_TRAILER}: {task.name}".lstrip()
    texts = (_cut(title, _TITLE_BYTES), body, body_file, task.branch, task.target, task.name)
    return dict(zip(_PLACEHOLDERS, texts, strict=True))


def filled(words: list[str], texts: Mapping[str, str]) -> list[str]:
    """Return the words with their placeholders filled in.

    Text that starts with a dash could be taken for an option. So it gets a space in front, unless
    it follows an option as that option's value.
    """
    argv = arguments.filled(words, texts)
    for index, (before, word) in enumerate(pairwise(words), start=1):
        is_value = before.startswith("-") and "=" not in before
        if argv[index].startswith("-") and not (word.startswith("-") or is_value):
            argv[index] = f" {argv[index]}"
    return argv


def _refuse_shell_syntax(command: str, words: list[str], source: str) -> None:
    """Refuse operators and variables, which the program would get as plain arguments."""
    found = re.search(r"[|&;<>`]+|\$[\w({]\w*", _QUOTED.sub("_", command))
    if not (found or arguments.shell_scripts(words)):
        double_quoted = "".join(each for each in _QUOTED.findall(command) if each[0] == '"')
        found = re.search(r"(?<!\\)\$[A-Za-z_({]\w*", double_quoted)
    if found := found or re.match(r"\w+=", words[0]):
        raise InputError(
            f"{source} has `{found[0]}`, but no shell runs this command",
            "Use placeholders such as {title}, or put the command into a script that reads "
            "variables such as AGENTBUS_TITLE.",
        )


def _refuse_text_as_code(words: list[str]) -> None:
    inline_programs = [
        word
        for index, (flag, word) in enumerate(pairwise(words))
        if re.fullmatch("-[a-zA-Z]*[ceE]|-[pr]|--eval|--print", flag)
        and _is_interpreter_option(words[:index])
    ]
    for name in _PLACEHOLDERS:
        placeholder, variable = f"{{{name}}}", f"AGENTBUS_{name.upper()}"
        arguments.refuse_as_code(words, placeholder, f'write "${variable}"')
        if any(placeholder in each for each in inline_programs):
            raise InputError(
                f"{placeholder} would be run as code", f"Read the variable {variable} instead."
            )


def _is_interpreter_option(before: list[str]) -> bool:
    """Return whether an option that follows these words belongs to an interpreter."""
    program = next((word for word in reversed(before) if not word.startswith("-")), "")
    return bool(_INTERPRETER.fullmatch(os.path.basename(program)))


def _flags_in(words: list[str]) -> set[str]:
    """Return the flags that the command has, under the names of the default flags."""
    given = {word.partition("=")[0].removesuffix("-file") for word in words[1:]}
    if "gh" in map(os.path.basename, words):
        given.update(_GH_FLAGS.get(word[:2], "") for word in words)
    return given


def _cut(text: str, most_bytes: int) -> str:
    data = text.encode(errors="replace")
    if len(data) <= most_bytes:
        return data.decode()
    return data[: most_bytes - 3].decode(errors="ignore") + "..."
