"""Run the commands of docs/tutorial.md, and write their real output into the page.

In a `console` block, a line that starts with `$ ` is a command, and the lines below it are its
output. An `sh` block is one command that prints nothing.
"""

from __future__ import annotations

import os
import re
import subprocess
import sys
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

PAGE = Path(__file__).parent.parent / "docs" / "tutorial.md"

_BLOCK = re.compile(r"^```(console|sh)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
_COMMAND_AND_OUTPUT = re.compile(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", re.MULTILINE)
_END_OF_OUTPUT = "--- end of output ---\n"
_FOLDER_ON_THE_PAGE = "/home/you"
_TIMEOUT_SECONDS = 80
_MASKS = {
    "DATE": r"\d{4}-\d\d-\d\dT[\d:.]+Z",
    "TIME": r"\d\d:\d\d:\d\d|\b[A-Z][a-z]{2} \d+ \d\d:\d\d",
    "AGE": r"\b(\d+[ms])+\b",
    "HASH": r"\b[0-9a-f]{7,40}\b",
    " ": r" +",  # The width of a table's column depends on the ages in it.
}


@dataclass(frozen=True, kw_only=True)
class Step:
    """A step is one command of the page, with its output."""

    command: str
    output: str
    span: tuple[int, int] | None
    """This is where the output stands in the page. An `sh` block has no place for output."""


def steps_of(page: str) -> list[Step]:
    """Return the page's commands in order, each with the output that the page shows."""
    steps = []
    for block in _BLOCK.finditer(page):
        if block[1] == "sh":
            steps.append(Step(command=block[2], output="", span=None))
        else:
            found = _COMMAND_AND_OUTPUT.finditer(page, *block.span(2))
            steps += [Step(command=each[1], output=each[2], span=each.span(2)) for each in found]
    return steps


def run(steps: list[Step], folder: Path) -> list[Step]:
    """Run the steps in one shell that starts in `folder`, and return them with their real output.

    Raise RuntimeError if a command fails.
    """
    folder = folder.resolve()
    script = "".join(f"{step.command}\nprintf %s '{_END_OF_OUTPUT}'\n" for step in steps)
    shell = subprocess.run(
        ["sh", "-ec", script],
        cwd=folder,
        env=_environment(folder),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=_TIMEOUT_SECONDS,
    )
    printed = re.sub(r"(?m) +$", "", shell.stdout.replace(str(folder), _FOLDER_ON_THE_PAGE))
    *outputs, rest = printed.split(_END_OF_OUTPUT)
    if shell.returncode:
        raise RuntimeError(f"`{steps[len(outputs)].command}` exited {shell.returncode}:\n{rest}")
    return [replace(step, output=output) for step, output in zip(steps, outputs, strict=True)]


def transcript(steps: list[Step]) -> str:
    """Return the commands and their output as one text, masking what differs between runs."""
    return "".join(f"$ {step.command}\n{_masked(step.output)}" for step in steps)


def rewrite() -> None:
    """Write the real output into the page, unless the two differ only in what is masked."""
    page = PAGE.read_text()
    shown = steps_of(page)
    with tempfile.TemporaryDirectory() as folder:
        real = run(shown, Path(folder))
    if transcript(real) == transcript(shown):
        return
    # Every output is replaced, so that a commit has the same hash throughout the page.
    for step in reversed(real):
        if step.span:
            page = page[: step.span[0]] + step.output + page[step.span[1] :]
    PAGE.write_text(page)


def _masked(output: str) -> str:
    for mask, pattern in _MASKS.items():
        output = re.sub(pattern, mask, output)
    return output


def _environment(home: Path) -> dict[str, str]:
    """Return variables that leave out the developer's own bus, git settings and coding client."""
    return {
        "PATH": os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"],
        "HOME": str(home),
        "TZ": "UTC",
        "GIT_CONFIG_NOSYSTEM": "1",
        "GIT_AUTHOR_NAME": "You",
        "GIT_AUTHOR_EMAIL": "you@example.invalid",
        "GIT_COMMITTER_NAME": "You",
        "GIT_COMMITTER_EMAIL": "you@example.invalid",
    }


if __name__ == "__main__":
    rewrite()
