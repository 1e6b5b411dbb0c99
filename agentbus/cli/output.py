"""Write results to stdout, and notes, warnings and errors to stderr."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from typing import Any, TextIO

from agentbus.clock import Progress
from agentbus.errors import AgentBusError
from agentbus.system import jsonio

# This matches control characters, line separators, text direction marks and undecodable bytes.
_UNSAFE = "[\x00-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069\ud800-\udfff]"


def inline(text: str) -> str:
    """Escape the control characters and line breaks in a user's text.

    The result cannot control a terminal, or pose as another line of output.
    """
    if text.isprintable():
        return text
    return re.sub(_UNSAFE, lambda hit: hit[0].encode("unicode_escape").decode(), text)


def block(text: str) -> str:
    """Escape the control characters in a user's text, but keep its line breaks."""
    return "\n".join(inline(line.expandtabs()) for line in text.rstrip("\n").split("\n"))


class Output:
    """An Output prints either text for people or, with `--json`, JSON Lines."""

    def __init__(self, as_json: bool) -> None:
        self.as_json = as_json

    def text(self, text: str) -> None:
        self.raw(block(text).encode() + b"\n")

    def json(self, fields: Mapping[str, object]) -> None:
        self.raw(jsonio.dump_line(fields))

    def result(self, fields: Mapping[str, object], text: str) -> None:
        """Print `fields` with `--json`, and otherwise `text`."""
        if self.as_json:
            self.json(fields)
        else:
            self.text(text)

    def raw(self, data: bytes) -> None:
        """Write bytes to stdout without escaping them."""
        _write(sys.stdout, data)

    def note(self, text: str) -> None:
        self._to_stderr("note", text.strip())

    def warn(self, text: str) -> None:
        self._to_stderr("warning", text.strip())

    @contextmanager
    def progress(self, title: str) -> Iterator[Progress]:
        """Yield a function that updates a progress bar. The bar is shown only on a terminal."""
        if self.as_json or not (sys.stderr and sys.stderr.isatty()):
            yield lambda done, total: None
            return

        @cache
        # Create the bar on first use, because most runs take less time than importing rich.
        def bar() -> Any:
            from rich import console, progress

            made = progress.Progress(console=console.Console(stderr=True), transient=True)
            return partial(made.update, stack.enter_context(made).add_task(title))

        with ExitStack() as stack:
            yield lambda done, total: bar()(completed=done, total=total)

    def error(self, error: AgentBusError) -> None:
        """Print an error and its hint to stderr, with any database password hidden."""
        # A usage error quotes the arguments, and one of them may be a URI with a password.
        message = re.sub(r"(postgres\w*:/+[^:\s]*:)\S*@", r"\1***@", inline(error.message))
        hint = inline(error.hint)
        if self.as_json:
            data = jsonio.dump_line(
                {"error": {**error.to_dict(), "message": message, "hint": hint}}
            )
        else:
            output = str(error.details.get("output") or "")
            lines = [block(output)] if output.strip() else []
            data = "\n".join([*lines, f"error: {message}", f"hint: {hint}\n"]).encode()
        with suppress(OSError):
            _write(sys.stderr, data)

    def _to_stderr(self, kind: str, text: str) -> None:
        text = inline(text)
        data = jsonio.dump_line({kind: text}) if self.as_json else f"{kind}: {text}\n".encode()
        # A closed stderr must not fail a command whose work is already committed.
        with suppress(OSError):
            _write(sys.stderr, data)


def _write(stream: TextIO | None, data: bytes) -> None:
    """Write bytes, so that the locale has no effect, and flush them for a reader that waits."""
    if stream is not None:
        stream.buffer.write(data)
        stream.buffer.flush()
