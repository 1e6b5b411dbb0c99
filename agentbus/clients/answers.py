"""Define the structured answer in which a reviewing client gives its verdict, and read it."""

from __future__ import annotations

import json
import re
from contextlib import suppress

from agentbus.clients.reports import OutputReader
from agentbus.record import Record

_APPROVE, _REQUEST_CHANGES = "approve", "request-changes"
# Codex fits its notes of progress to the schema too, and those must not have to claim a verdict.
_UNDECIDED = "undecided"
_LONGEST_COMMENTS = 100_000

SCHEMA = json.dumps(
    {
        "type": "object",
        "properties": {
            "verdict": {"type": "string", "enum": [_APPROVE, _REQUEST_CHANGES, _UNDECIDED]},
            "comments": {"type": "string"},
        },
        "required": ["verdict", "comments"],
        "additionalProperties": False,
    }
)


class Answer(Record):
    """An answer is a reviewer's verdict, with its comments."""

    approves: bool
    comments: str


def verdict_of(reader: OutputReader) -> Answer | None:
    """Return the verdict that a client has ended with, or None if it has given none.

    The object must be the whole last message. One that stands in other text may be a quotation.
    """
    fields = reader.structured
    if fields is None and not reader.acted_last:
        text = reader.last_message.strip()
        fenced = re.fullmatch(r"(?s)```(?:json)?\s*(.*)```", text)
        with suppress(ValueError, RecursionError):
            fields = json.loads(fenced[1] if fenced else text)
    if not isinstance(fields, dict) or not isinstance(comments := fields.get("comments", ""), str):
        return None
    comments = comments[:_LONGEST_COMMENTS].replace("\0", "").encode(errors="replace").decode()
    verdict = fields.get("verdict")
    if verdict == _APPROVE or (verdict == _REQUEST_CHANGES and comments.strip()):
        return Answer(approves=verdict == _APPROVE, comments=comments.strip())
    return None
