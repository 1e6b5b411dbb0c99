"""Keep a transaction that is repeated from having its effects outside the database twice."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar

Action = Callable[[], object]


class SideEffects:
    """This collects the effects of one run of a transaction, while its `with` block lasts."""

    def __init__(self) -> None:
        self.postponed: list[Action] = []
        self.undoing: list[Action] = []

    def __enter__(self) -> None:
        self._reset = _current.set(self)

    def __exit__(self, *exception: object) -> None:
        _current.reset(self._reset)

    def undo(self) -> None:
        """Take back the changes, because the run has not committed."""
        while self.undoing:
            self.undoing.pop()()

    def release(self) -> None:
        """Run the postponed actions, because this was the last run."""
        while self.postponed:
            self.postponed.pop(0)()


_current: ContextVar[SideEffects | None] = ContextVar("side_effects", default=None)


def once(action: Action) -> None:
    """Run `action` now or, in a transaction that may be repeated, after its last run."""
    if effects := _current.get():
        effects.postponed.append(action)
    else:
        action()


def on_undo(action: Action) -> None:
    """Run `action` if the present run of a transaction that may be repeated does not commit."""
    if effects := _current.get():
        effects.undoing.append(action)


def change(tokens: dict[str, int], key: str, value: int | None) -> None:
    """Set a key, or remove it if `value` is None. A run that does not commit undoes this."""
    before = tokens.get(key)
    _put(tokens, key, value)
    if before != value:
        on_undo(lambda: _put(tokens, key, before))


def _put(tokens: dict[str, int], key: str, value: int | None) -> None:
    if value is None:
        tokens.pop(key, None)
    else:
        tokens[key] = value
