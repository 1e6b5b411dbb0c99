"""Write the messages of the commits that agentbus makes, within the limits of commit linters."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence

TASK_TRAILER = "Agentbus-Task"
"""The merge commit or the squashed commit of a task ends with this key and the task's name."""

_SUBJECT_COLUMNS = 72
_BODY_COLUMNS = 100
_BODY_CHARACTERS = 2000
_CREDIT = re.compile(r"(?im)^(co-authored-by|signed-off-by): *(\S.*<.*>)[ \r]*$")


def subject(template: str, task: str, action: str, detail: str = "") -> str:
    """Fill in the setting `commit.message`. The summary has as much of `detail` as fits."""

    def filled(summary: str) -> str:
        values = {"summary": summary, "task": task}
        return re.sub(r"\{(summary|task)\}", lambda hit: values[hit[1]], template).strip()

    room = _SUBJECT_COLUMNS - len(filled(f"{action}: ").partition("\n")[0]) - 1
    words = " ".join(detail.strip().partition("\n")[0].split())
    shown = "".join(filter(str.isprintable, words))[: max(room, 0)].rstrip(" .")
    return filled(f"{action}: {shown}" if shown else action)


def of_merge(first_line: str, task: str, description: str, trailers: Sequence[str] = ()) -> str:
    """Return the whole message of the commit that merges a task."""
    # Linters count in UTF-16, where one character can take two places.
    lines = [
        textwrap.fill(line, _SUBJECT_COLUMNS if line.isascii() else _BODY_COLUMNS // 2)
        if len(line.encode("utf-16-le")) > 2 * _BODY_COLUMNS
        else line
        for line in description[:_BODY_CHARACTERS].splitlines()
    ]
    parts = (first_line, "\n".join(lines).strip())
    return "\n\n".join([*filter(None, parts), "\n".join([*trailers, f"{TASK_TRAILER}: {task}"])])


def of_squash(first_line: str, task: str, description: str, trailers: Sequence[str]) -> str:
    """Return the whole message of a task's squashed commit. Its body never repeats the subject."""
    start, _, rest = description.strip().partition("\n")
    body = rest if start.rstrip(" .") in first_line else description
    return of_merge(first_line, task, _CREDIT.sub("", body), trailers)


def credits(authors: Sequence[str], messages: Sequence[str]) -> list[str]:
    """Return the trailers that keep the co-authors and the sign-offs of squashed commits.

    The first of the `authors` is the author of the new commit, and so needs no trailer.
    """
    found = [("Co-authored-by", each) for each in authors]
    found += [(key.capitalize(), who) for each in messages for key, who in _CREDIT.findall(each)]
    own = found[0] if authors else None
    return [f"{key}: {who}" for key, who in dict.fromkeys(found) if (key, who) != own]
