"""Count the tokens and the money that a client has used."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from agentbus.record import PublicRecord, as_dict, field_names


class Usage(PublicRecord):
    """A Usage holds the model tokens and the cost that a client has reported."""

    input_tokens: int = 0
    """This count includes the cached tokens."""
    output_tokens: int = 0
    cached_tokens: int = 0
    cost_usd: float | None = None
    """The cost is None if the client reports none."""

    @property
    def tokens(self) -> int:
        """Return the sum of the input and output tokens."""
        return self.input_tokens + self.output_tokens

    @property
    def text(self) -> str:
        """Return a summary for people, such as "1,200 tokens, $0.35"."""
        digits = 2 if (self.cost_usd or 0) >= 0.1 else 4
        cost = "" if self.cost_usd is None else f", ${self.cost_usd:,.{digits}f}"
        return f"{self.tokens:,} tokens{cost}"

    @classmethod
    def checked(cls, read: object, written: object, cached: object, cost: object = None) -> Usage:
        """Make a Usage from another program's figures. An invalid figure counts as missing."""
        return cls(
            input_tokens=int(_number(read) or 0),
            output_tokens=int(_number(written) or 0),
            cached_tokens=int(_number(cached) or 0),
            cost_usd=_number(cost),
        )

    @classmethod
    def of(cls, fields: object) -> Usage:
        """Make a Usage from the dict that `to_dict` returns. Anything else gives an empty Usage."""
        if not isinstance(fields, dict):
            return cls()
        return cls.checked(*map(fields.get, field_names(cls)))

    def since(self, earlier: Usage) -> Usage:
        """Return how much this running total has grown since `earlier`."""
        return Usage(
            input_tokens=max(0, self.input_tokens - earlier.input_tokens),
            output_tokens=max(0, self.output_tokens - earlier.output_tokens),
            cached_tokens=max(0, self.cached_tokens - earlier.cached_tokens),
            cost_usd=self.cost_usd and round(max(0, self.cost_usd - (earlier.cost_usd or 0)), 6),
        )

    def to_dict(self) -> dict[str, Any]:
        return {"tokens": self.tokens, **as_dict(self)}


def total(parts: Iterable[Usage]) -> Usage:
    """Add up usages. The total cost is None if none of them has a cost."""
    listed = list(parts)
    costs = [each.cost_usd for each in listed if each.cost_usd is not None]
    return Usage(
        input_tokens=sum(each.input_tokens for each in listed),
        output_tokens=sum(each.output_tokens for each in listed),
        cached_tokens=sum(each.cached_tokens for each in listed),
        cost_usd=round(sum(costs), 6) if costs else None,
    )


def _number(value: object) -> float | None:
    return round(value, 6) if isinstance(value, int | float) and 0 <= value < 1e15 else None
