"""Find the headings and the checkboxes of a Markdown text."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterable

from markdown_it import MarkdownIt

from agentbus.errors import InputError
from agentbus.record import Record

MAX_LINES = 200_000

_FRONT_MATTER = re.compile(r"\A---[ \t]*\n(?=\s*[\w-]+:)(?:(?![-*+] \[).*\n)*?---[ \t]*$", re.M)
# A comment that begins inside a line cannot reach into the next item, heading or paragraph.
_CODE_OR_COMMENT = re.compile(
    r"^[ \t]*+(?P<fence>`{3,}+(?![^\n]*`)|~{3,}+).*?(?:^[ \t]*+(?P=fence)|\Z)|`[^`\n]*+`"
    r"|^(?P<indent>[ \t]*+)<!--(?:.*?(?P<block>-->)|.*)"
    r"|<!--(?:(?!-->|\n[ \t]*+(?:[-*+#] |#|\d+[.)] |\n)).)*+(?P<inline>-->)?",
    re.S | re.M,
)
# This also matches what people type for a checkbox, such as `-[ ]`, `- []` or a bare `[ ]`.
_CHECKBOX = re.compile(
    r"(?P<indent>\s*+)(?:(?P<number>\d{1,9})[.)]|[-*+\u2022\u2013])?\s*+"
    r"\[(?P<mark>\s*+[xX\u2713\u2714~/>?!-]?\s*+)\](?:\s++|$|(?=[^\W\d_]))(?P<text>.*)"
)


class Block(Record):
    """A block is a heading or a checkbox, with all that is under it. Lines count from 0."""

    start: int
    end: int
    text: str
    level: int = 0
    """This is the level of a heading."""
    body_start: int = 0
    mark: str = ""
    """This is what is between the brackets of a checkbox."""
    number: str = ""
    """This is the number of a checkbox in a numbered list."""


def _without_comment(hit: re.Match[str]) -> str:
    if hit["block"] or hit["inline"]:
        return (hit["indent"] or "") + "\n" * hit[0].count("\n")
    return hit[0]


class Outline:
    """An outline has a text's lines without its comments, its headings, and its checkboxes."""

    def __init__(self, text: str) -> None:
        if text.count("\n") > MAX_LINES:
            raise InputError(
                f"the plan has more than {MAX_LINES:,} lines", "Split it.", code="too_large"
            )
        text = re.sub("[\xa0\u202f]", " ", text)  # Editors put in spaces that do not break.
        text = _FRONT_MATTER.sub(lambda hit: "\n" * hit[0].count("\n"), text)
        text = _CODE_OR_COMMENT.sub(_without_comment, text)
        self.lines = text.split("\n")
        self.headings: list[Block] = []
        self.boxes: list[Block] = []
        """These are the checkboxes that are not inside another one."""
        self.marks: dict[int, str] = {}
        """This maps the line of each checkbox, nested or not, to its mark."""
        self.code: set[int] = set()
        self.warnings: list[str] = []
        self._parse()

    def text(self, lines: Iterable[int]) -> str:
        """Return these lines without their common indentation, rules and repeated empty lines."""
        kept = (
            self.lines[n].rstrip()
            for n in lines
            if n in self.code or not re.fullmatch(r"-{3,}\s*", self.lines[n])
        )
        return re.sub(r"\n{3,}", "\n\n", textwrap.dedent("\n".join(kept))).strip("\n")

    def _parse(self) -> None:
        hits = [_CHECKBOX.fullmatch(line) for line in self.lines]
        tidy = [
            f"{hit['indent']}- [ ] x" if hit else line
            for hit, line in zip(hits, self.lines, strict=True)
        ]
        # An indented list is not code here, and a tag such as <details> hides nothing.
        parser = MarkdownIt("commonmark").disable(["inline", "code", "html_block", "reference"])
        tokens, headings = parser.parse("\n".join(tidy)), []
        for index, token in enumerate(tokens):
            start, end = token.map or (0, 0)
            if token.type == "fence":
                self.code.update(range(start, end))
                closed = token.content.count("\n") < end - start - 1
                if not closed and any(hits[start:end]):
                    self.warnings.append(
                        f"line {start + 1}: this code fence is never closed, so the checkboxes "
                        "below it are not tasks."
                    )
            elif token.type == "heading_open" and token.level == 0:
                headings.append((start, end, int(token.tag[1]), tokens[index + 1].content))
            elif token.type == "list_item_open" and (hit := hits[start]):
                mark = self.marks[start] = hit["mark"].strip().lower()
                if not self.boxes or self.boxes[-1].end <= start:
                    number, text = hit["number"] or "", hit["text"].strip()
                    self.boxes.append(
                        Block(start=start, end=end, text=text, mark=mark, number=number)
                    )
        self.warnings += [
            f"line {n + 1}: a checkbox in a quotation is not a task."
            for n, line in enumerate(self.lines)
            if n not in self.code and re.match(r">[> ]*[-*+] \[ \]", line)
        ][:1]
        ends = [len(self.lines)] * 7
        for start, body_start, level, text in reversed(headings):
            self.headings.append(
                Block(start=start, end=ends[level], text=text, level=level, body_start=body_start)
            )
            ends[level:] = [start] * (7 - level)
        self.headings.reverse()
