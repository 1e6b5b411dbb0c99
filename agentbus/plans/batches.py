"""Read the file of `add --batch`, which is JSON Lines or a JSON array."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from agentbus.errors import InputError
from agentbus.plans.formats.entries import unwrapped
from agentbus.system import jsonio
from agentbus.tasks.queue.add import TaskSpec, checked_specs


def read(text: str, source: str, defaults: Mapping[str, Any]) -> list[TaskSpec]:
    """Return the checked tasks of a batch. Errors call it `source`."""
    try:
        bare = unwrapped(text)
        if jsonio.is_lines(bare) or not bare.strip():
            numbered = list(jsonio.parse_lines(bare, source))
        else:
            numbered = [(1, jsonio.parse_document(bare, source))]
        if len(numbered) == 1 and isinstance(array := numbered[0][1], list):
            return checked_specs(enumerate(array, 1), f"{source}, item", defaults)
        return checked_specs(numbered, f"{source}, line", defaults)
    except InputError:
        from agentbus.plans.reading import is_plan

        if is_plan(text):
            raise InputError(
                f"{source} is a plan, and not a batch of tasks",
                "Give it to --plan.",
                code="is_plan",
            ) from None
        raise
