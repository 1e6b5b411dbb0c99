"""Define the findings that `recover` and `doctor` report, and run their repairs."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from enum import StrEnum
from typing import Any

from agentbus.errors import AgentBusError
from agentbus.record import PublicRecord, as_dict, replace


class FindingStatus(StrEnum):
    """A finding's status says who, if anybody, has to act on it."""

    REPAIRABLE = "repairable"
    """agentbus can repair the problem safely, and does so when it is asked to."""
    REPAIRED = "repaired"
    """agentbus has just repaired the problem."""
    MANUAL = "manual"
    """A person must apply the remedy, because no automatic repair is safe or the repair failed."""
    LIVE = "live"
    """The work is unfinished because a running process is still doing it."""
    NOTICE = "notice"
    """The finding is only information, and does not count as a problem."""


class Finding(PublicRecord):
    """A finding describes one problem and its remedy."""

    kind: str
    """This is a fixed code for the type of problem, such as `orphaned_task`."""
    subject: str
    """This names what has the problem, such as a task, a turn or a file."""
    problem: str
    remedy: str
    status: FindingStatus = FindingStatus.MANUAL
    repair: Callable[[], object] | None = None
    """This function repairs the problem. It checks again first, so it can run late or twice."""

    def to_dict(self) -> dict[str, Any]:
        fields = as_dict(self)
        del fields["repair"]
        return fields | {"status": str(self.status), "repairable": self.repair is not None}


def repairable(
    kind: str, subject: str, problem: str, remedy: str, repair: Callable[[], object]
) -> Finding:
    """Return a finding that agentbus can repair by calling `repair`."""
    return Finding(
        kind=kind,
        subject=subject,
        problem=problem,
        remedy=remedy,
        status=FindingStatus.REPAIRABLE,
        repair=repair,
    )


def repair_all(findings: Iterable[Finding]) -> Iterator[Finding]:
    """Run the repair of each finding that has one, and yield all findings with their new status.

    A finding whose repair fails becomes MANUAL, and its remedy gives the error.
    """
    for finding in findings:
        try:
            if finding.repair:
                finding.repair()
                finding = replace(finding, status=FindingStatus.REPAIRED)
        except AgentBusError as error:
            remedy = f"The repair failed: {error.message}. {error.hint}"
            finding = replace(finding, status=FindingStatus.MANUAL, remedy=remedy)
        yield finding
