"""What a check has found, and whether agentbus can put it right."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from agentbus.errors import AgentBusError
from agentbus.record import PublicRecord, as_dict, replace

REPAIRABLE, REPAIRED, MANUAL, LIVE = "repairable", "repaired", "manual", "live"
NOTICE = "notice"


class Finding(PublicRecord):
    kind: str
    subject: str
    problem: str
    remedy: str
    status: str = MANUAL
    """`repairable`, `repaired`, `manual`, `live` for what is under way, or a mere `notice`."""
    repair: Callable[[], object] | None = None
    """Looks again before it changes anything, so it is safe to run late, or twice."""

    def to_dict(self) -> dict[str, Any]:
        fields = as_dict(self)
        del fields["repair"]
        return fields | {"repairable": self.repair is not None}


def repairable(
    kind: str, subject: str, problem: str, remedy: str, repair: Callable[[], object]
) -> Finding:
    return Finding(
        kind=kind, subject=subject, problem=problem, remedy=remedy, status=REPAIRABLE, repair=repair
    )


def repair_all(findings: Iterable[Finding]) -> Iterator[Finding]:
    for finding in findings:
        try:
            if finding.repair:
                finding.repair()
                finding = replace(finding, status=REPAIRED)
        except AgentBusError as error:
            remedy = f"The repair failed: {error.message}. {error.hint}"
            finding = replace(finding, status=MANUAL, remedy=remedy)
        yield finding
